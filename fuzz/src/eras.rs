//! Targets for what a change of era brings: amendments, activations and followers.

use std::{
    cell::RefCell,
    rc::Rc,
    sync::{Arc, LazyLock},
};

use smr_engine::{
    Era, ReplicaId, Round,
    crypto::Signer,
    era::{Activation, Amendment, Chain, Learned},
    store::Store,
};
use smr_sim::{App, Cells, Crash, Draft, Envelope, Fate, Role, Scenario, World, ms};

use crate::cluster::{split_frames, write};

/// The node of the follower that replaces the last voter.
const NEWCOMER: usize = 4;

/// A cluster with a follower, and the draft that makes that a voter.
fn warm(newcomer: Role) -> (World<Cells>, Draft) {
    let mut scenario = Scenario::quiet(0, 4);
    (scenario.clients, scenario.has_eras) = (1, true);
    let mut world = World::new(scenario, App::cells());
    let mut draft = world.draft();
    draft.voters[3] = world.add_follower(newcomer);
    write(&mut world);
    (world, draft)
}

/// The one change that was ever signed.
struct Truth {
    before: Chain,
    activation: Arc<Activation>,
    administrators: Vec<Arc<dyn Signer>>,
}

static TRUTH: LazyLock<Truth> = LazyLock::new(|| {
    let (mut world, draft) = warm(Role::Correct);
    world.change(&draft).unwrap();
    Truth {
        before: world.chain.up_to(Era(0)),
        activation: world.chain.activation(Era(1)).unwrap().clone(),
        administrators: world.administrators.clone(),
    }
});

/// An amendment as a stranger sends it, and then as if the administrators had signed it.
pub fn amendment(bytes: &[u8]) {
    let Ok(mut amendment) = Amendment::decode(bytes) else {
        return;
    };
    assert_eq!(
        Amendment::decode(&amendment.encode()).as_ref(),
        Ok(&amendment)
    );
    let (parent, checker) = (TRUTH.before.last(), &*TRUTH.administrators[0]);
    if amendment.verify(&parent.charter, checker).is_ok() {
        assert_eq!(amendment.charter, TRUTH.activation.amendment.charter);
    }
    amendment.signatures.clear();
    (TRUTH.administrators.iter()).for_each(|key| amendment.sign(&**key));
    if amendment.verify(&parent.charter, checker).is_ok() {
        parent.followed_by(amendment.charter, Round(1)).unwrap();
    }
}

pub fn amendments() -> Vec<Vec<u8>> {
    let same_voters = Amendment::new(TRUTH.before.last().charter.next(), Vec::new());
    [&TRUTH.activation.amendment, &same_voters]
        .map(|amendment| amendment.encode().into())
        .into()
}

/// An activation from any caller. Only the true charter and state may get into a chain.
pub fn activation(bytes: &[u8]) {
    let mut chain = TRUTH.before.clone();
    let learned = chain.learn(bytes, &*TRUTH.administrators[0]);
    let named = |it: &Activation| (it.amendment.charter.clone(), it.opening.checkpoint);
    assert_eq!(
        chain.activation(Era(1)).map(|it| named(it)),
        (learned == Ok(Learned::New)).then(|| named(&TRUTH.activation))
    );
}

pub fn activations() -> Vec<Vec<u8>> {
    vec![TRUTH.activation.encode().into()]
}

/// Frames of a Byzantine follower, while the era is closed and waits for its endorsements.
pub fn follower(bytes: &[u8]) {
    let frames = split_frames(bytes);
    if frames.is_empty() {
        return;
    }
    let (mut world, draft) = warm(Role::Byzantine);
    world.nodes[0].hold_jobs = true;
    world.begin_change(&draft).unwrap();
    world.crash(NEWCOMER, Crash::Process);
    world.run_for(ms(20)).unwrap();
    for (i, frame) in frames.into_iter().enumerate().take(16) {
        for to in [i % 4, (i + 1) % 4] {
            let (from, bytes) = (NEWCOMER, frame.encode());
            world.deliver(Envelope { from, to, bytes });
        }
        world.run_for(ms(1)).unwrap();
    }
    world.release_jobs(0);
    write(&mut world);
    assert_eq!(world.era(), Era(1));
}

/// What a follower sends until it becomes a voter.
pub fn follower_frames() -> Vec<Vec<u8>> {
    let ((mut world, draft), seen) = (warm(Role::Byzantine), Rc::new(RefCell::new(Vec::new())));
    let sink = seen.clone();
    world.intercept(move |envelope| {
        if (envelope.from, envelope.to) == (NEWCOMER, 0) {
            sink.borrow_mut().push(envelope.bytes.to_vec());
        }
        Fate::Deliver
    });
    write(&mut world);
    world.run_for(ms(1000)).unwrap();
    world.change(&draft).unwrap();
    seen.take()
}

/// A replica's stored activations. The first byte says which copies the rest replaces, and whether
/// as the whole file or under a good checksum.
pub fn activation_files(bytes: &[u8]) {
    const NAME: &str = "activation-000001";
    let Some((how, content)) = bytes.split_first() else {
        return;
    };
    let (mut world, draft) = warm(Role::Correct);
    world.change(&draft).unwrap();
    world.crash(0, Crash::Process);
    world.nodes[0].role = Role::Corrupted;
    let node = &world.nodes[0];
    let shelf = &node.site.as_ref().unwrap().shelf;
    for (disk, bit) in [(shelf, 1), (&node.disk, 2)] {
        if how & bit != 0 && how & 4 != 0 {
            let (cluster, key) = (world.keys.members.cluster, &*node.setup.signer);
            let store = Store::new(disk.clone(), cluster, ReplicaId::default(), key);
            (store.save_activation(Era(1), &content.to_vec().into())).unwrap();
        } else if how & bit != 0 {
            let mut files = disk.files();
            files.insert(NAME.into(), content.into());
            disk.set_files(files);
        }
    }
    world.restart(0);
    write(&mut world);
    // A whole file that is no activation of this cluster is a mistake, and refused.
    if world.is_up(0) {
        world.await_entry().unwrap();
    }
}

pub fn stored_activations() -> Vec<Vec<u8>> {
    let (mut world, draft) = warm(Role::Correct);
    world.change(&draft).unwrap();
    let file = world.nodes[0].disk.files().remove("activation-000001");
    vec![
        [&[3], &file.unwrap()[..]].concat(),
        [&[7], &TRUTH.activation.encode()[..]].concat(),
    ]
}
