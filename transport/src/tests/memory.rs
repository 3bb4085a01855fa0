//! What guests can make a member hold.

use super::*;

/// A guest's connection with no endpoint behind it, so it neither reads nor calls again.
async fn raw_guest(world: &World, party: usize, member: &mut Node) -> (Guest, Box<dyn Stream>) {
    let (_, mut stream) = world.parties[party]
        .1
        .dial(&world.addresses[0])
        .await
        .unwrap();
    let greeter = hello::Greeter::new(
        world.cluster.clone(),
        history::none(),
        Some("permit".into()),
    );
    hello::send(&mut stream, &greeter.hello()).await.unwrap();
    hello::receive(&mut stream).await.unwrap();
    let joined = member.until(|event| match event {
        Event::Joined(guest, ..) => Some(guest),
        _ => None,
    });
    (joined.await, stream)
}

#[tokio::test]
async fn unread_frames_are_bounded_for_each_key_and_in_all() {
    let mut world = World::memory(1);
    (world.limits.key_memory, world.limits.guest_memory) = (14 << 20, 18 << 20);
    let mut member = world.member(0).await;
    let mut guests = Vec::new();
    for party in [5, 5, 5, 5, 6, 7] {
        guests.push(raw_guest(&world, party, &mut member).await);
    }
    let frame = Bytes::from(vec![0; 4 << 20]);
    let is_open = |(guest, _): &(Guest, _)| {
        member
            .endpoint
            .lock()
            .unwrap()
            .has_room(Link::Guest(*guest))
    };
    let open_after = |more: &[(Guest, _)]| {
        for (guest, _) in more {
            member.send(Link::Guest(*guest), frame.clone());
        }
        Vec::from_iter(guests.iter().map(is_open))
    };
    assert_eq!(
        open_after(&guests[..5]),
        [true, true, true, false, true, true]
    );
    assert_eq!(
        open_after(&guests[5..]),
        [true, true, false, false, true, true]
    );
}

#[tokio::test]
async fn half_sent_frames_count_against_their_key() {
    let mut world = World::memory(1);
    world.limits.key_memory = 3 << 20;
    let mut member = world.member(0).await;
    let (payload, mut guests) = (vec![0; 1 << 20], Vec::new());
    for party in [6, 5, 5, 5, 5, 5, 5] {
        guests.push(raw_guest(&world, party, &mut member).await.1);
    }
    let header = [&(payload.len() as u32).to_le_bytes()[..], &[DATA.0]].concat();
    let most = [&header, &payload[1..]].concat();
    for stream in &mut guests {
        stream.write_all(&most).await.ok();
    }
    let mut finished = Vec::new();
    for stream in &mut guests {
        finished.push(stream.write_all(&[0]).await.is_ok());
    }
    assert!(finished[0] && finished[1], "{finished:?}");
    assert!(
        finished.iter().filter(|it| **it).count() <= 5,
        "{finished:?}"
    );
    assert_eq!(member.frame().await.1, payload);
}
