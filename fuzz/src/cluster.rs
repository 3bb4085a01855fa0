//! Targets that take bytes into a simulated cluster, whose checkers then judge the run.

use std::{cell::RefCell, rc::Rc};

use smr_core::{ReplicaId, codec};
use smr_engine::{
    Input, Setup,
    request::{Bundle, Packed, Request, Sequence, Session},
    store::{Contents, Log, Record, Store},
    wire::Frame,
};
use smr_sim::{App, Cells, Crash, Envelope, Fate, Role, Scenario, World, ms};

/// The node that the bytes come from, or go to.
const ODD: usize = 3;

fn new() -> World<Cells> {
    let mut scenario = Scenario::quiet(0, 4);
    (scenario.clients, scenario.byzantine) = (1, vec![ODD]);
    scenario.rules.checkpoint_slots = 8;
    World::new(scenario, App::cells())
}

pub fn write(world: &mut World<Cells>) {
    world.submit_any(0);
    world.await_answers().unwrap();
}

/// A cluster with a checkpoint, and a round after it.
fn warm() -> World<Cells> {
    let mut world = new();
    (0..3).for_each(|_| write(&mut world));
    world.run_for(ms(5)).unwrap();
    world
}

/// Frames of a Byzantine replica, one after another, in the middle of a round.
pub fn peer(bytes: &[u8]) {
    let frames = split_frames(bytes);
    if frames.is_empty() {
        return;
    }
    let mut world = warm();
    world.crash(ODD, Crash::Process);
    world.submit_any(0);
    for (i, frame) in frames.into_iter().enumerate().take(16) {
        for to in [i % 3, (i + 1) % 3] {
            let (from, bytes) = (ODD, frame.encode());
            world.deliver(Envelope { from, to, bytes });
        }
        world.run_for(ms(1)).unwrap();
    }
    write(&mut world);
}

/// The frames that `bytes` start with.
pub fn split_frames(mut bytes: &[u8]) -> Vec<Frame> {
    let next = || Some(codec::read::<(u8, Frame)>(&mut bytes).ok()?.1);
    std::iter::from_fn(next).collect()
}

/// What a replica sends in good times and bad, in runs of three frames.
pub fn frames() -> Vec<Vec<u8>> {
    let (mut world, seen) = (warm(), Rc::new(RefCell::new(Vec::new())));
    let sink = seen.clone();
    world.intercept(move |envelope| {
        if envelope.to == 0 && envelope.from == ODD {
            sink.borrow_mut().push(envelope.bytes.to_vec());
        }
        Fate::Deliver
    });
    write(&mut world);
    world.crash(0, Crash::Power);
    (0..30).for_each(|_| write(&mut world));
    world.restart(0);
    world.run_for(ms(5000)).unwrap();
    let mut seen = seen.take();
    seen.extend(seen.chunks(3).map(<[_]>::concat).collect::<Vec<_>>());
    seen
}

/// Requests of an admitted client, each with a good signature.
pub fn request(mut bytes: &[u8]) {
    let mut world = warm();
    // The checkers know only their own clients' commands, so here they watch for panics.
    world
        .nodes
        .iter_mut()
        .for_each(|node| node.role = Role::Corrupted);
    let signer = world.keys.stranger(&mut world.dice);
    while let Ok(mut request) = codec::read(&mut bytes) {
        if let Request::Submit(bundle) = &mut request {
            bundle.session.client = signer.public();
            bundle.permit = Some(world.keys.permit(&signer.public()));
            bundle.signature = signer.sign(&bundle.digest(&world.keys.members.cluster));
        }
        world.feed(0, Input::Request(request));
        world.run_for(ms(2)).unwrap();
    }
    write(&mut world);
}

pub fn requests() -> Vec<Vec<u8>> {
    let bundle = Bundle {
        terms: None,
        session: Session::default(),
        sequence: Sequence(1),
        born: Default::default(),
        commands: Packed(b"\x04\0\0\0\x09\x02\x01\x00".as_slice().into()),
        permit: None,
        signature: Default::default(),
    };
    let ask = Request::Ask(bundle.session, bundle.sequence);
    vec![codec::encode(&(Request::Submit(bundle), ask)).unwrap()]
}

/// Restarts a replica on what its disk now holds. The others must not notice.
fn restart(mut world: World<Cells>) {
    world.restart(ODD);
    write(&mut world);
    world.run_for(ms(20)).unwrap();
}

/// Changes to the bytes of a data folder: each a file, a place, what to do, and a byte.
pub fn files(bytes: &[u8]) {
    let mut world = warm();
    world.crash(ODD, Crash::Process);
    let mut files: Vec<_> = world.nodes[ODD].disk.files().into_iter().collect();
    for &[file, low, high, change, byte] in bytes.as_chunks().0 {
        let file = usize::from(file) % files.len();
        let (name, content) = &mut files[file];
        let at = usize::from(u16::from_le_bytes([low, high]) >> 3).min(content.len());
        match change % 8 {
            0 => content.truncate(at),
            1 => content.insert(at, byte),
            2 => content.extend_from_within(at..content.len().min(at + usize::from(byte))),
            3 => *name = format!("{}{:x}", &name[..name.len() - 1], byte % 16),
            _ => content.get_mut(at).into_iter().for_each(|old| *old = byte),
        }
    }
    world.nodes[ODD].disk.set_files(files.into_iter().collect());
    restart(world);
}

fn store(world: &World<Cells>) -> Store {
    let Setup {
        disk,
        members,
        signer,
        ..
    } = &world.nodes[ODD].setup;
    Store::new(
        disk.clone(),
        members.era,
        ReplicaId::new(ODD as u8),
        &**signer,
    )
}

/// A log of any records, under good checksums.
pub fn records(mut bytes: &[u8]) {
    let mut world = warm();
    world.crash(ODD, Crash::Process);
    let records = std::iter::from_fn(|| codec::read::<Record>(&mut bytes).ok());
    Log::replace(&store(&world), records).unwrap();
    restart(world);
}

pub fn logs() -> Vec<Vec<u8>> {
    let store = store(&warm());
    let Contents {
        index,
        votes,
        standing,
        ..
    } = store.scan().unwrap();
    let places = index
        .batches
        .values()
        .chain(index.entries.values())
        .chain(votes.values());
    let records = places.map(|place| store.read(*place).unwrap().unwrap());
    let records = standing.map(Record::Standing).into_iter().chain(records);
    vec![
        records
            .flat_map(|record| codec::encode(&record).unwrap())
            .collect(),
    ]
}
