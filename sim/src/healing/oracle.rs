//! Works out what a fault has left, so that a trial can tell a needless loss from a needed one.
//!
//! It shares no code with the recovery. It reads the files with the store's readers, and knows
//! the truth, which a replica cannot: which commands applied where, and who was answered.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use smr_engine::{
    Digest, Epoch, ReplicaId, Round,
    batch::{Batch, Entry, Value},
    charter::Charter,
    codec,
    crypto::Membership,
    execute::State,
    store::{Record, Store},
};

use super::{corrupt::store_of, tape::Tape};
use crate::{CallId, Witness, World};

/// Every history that some replicas' files and memories can rebuild between them.
#[derive(Clone, Debug, Default)]
pub struct Remains(Vec<Tape>);

/// A state, and where in which log it stands. A snapshot does not name its epoch.
#[derive(Clone)]
struct Stage {
    epoch: Option<Epoch>,
    round: Round,
    chain: Digest,
    tape: Tape,
}

/// The records of several disks.
struct Pool<'a> {
    members: &'a Membership,
    entries: BTreeMap<Round, BTreeSet<(Epoch, Entry, Digest)>>,
    batches: BTreeMap<Digest, Batch>,
    /// How many disks hold a proposal of a batch.
    proposals: BTreeMap<(Round, Epoch, Digest), usize>,
}

impl Remains {
    /// Looks at the files of `disks`, and at the memories of those of `memories` that run. Only the
    /// voters of the last era count. Their files of earlier eras count too, each disk's by itself.
    pub fn survey(world: &World<Tape>, disks: &[usize], memories: &[usize]) -> Remains {
        let store = |node: &usize, charter: &Charter| match &world.nodes[*node].site {
            Some(site) => site.premises.store(charter, &site.premises.seat(charter)),
            None => store_of(world, *node),
        };
        let (voters, last) = (world.voters(), &*world.keys.members);
        let disks = disks.iter().filter(|node| voters.contains(node));
        let stores = Vec::from_iter(disks.clone().map(|node| store(node, &last.charter)));
        let memories = memories.iter().filter(|node| voters.contains(node));
        let memories = memories.filter(|node| world.has_entered(**node));
        let memories = memories.filter_map(|node| memory(world, *node)).collect();
        let mut remains = Remains::of_era(world, last, &stores, memories);
        for members in world.chain.eras().rev().skip(1) {
            for own in disks.clone().map(|node| store(node, &members.charter)) {
                (remains.0).extend(Remains::of_era(world, members, &[own], Vec::new()).0);
            }
        }
        remains
    }

    fn of_era(
        world: &World<Tape>,
        members: &Membership,
        stores: &[Store],
        memories: Vec<Stage>,
    ) -> Remains {
        let mut pool = Pool {
            members,
            entries: BTreeMap::new(),
            batches: BTreeMap::new(),
            proposals: BTreeMap::new(),
        };
        stores.iter().for_each(|store| _ = pool.add(store));
        let mut open = vec![Stage {
            epoch: Some(Epoch(0)),
            round: Round(0),
            chain: Digest::default(),
            tape: Tape::default(),
        }];
        open.extend(snapshots(world, members, stores));
        open.extend(memories);

        let (mut tapes, mut seen) = (Vec::new(), BTreeSet::new());
        while let Some(stage) = open.pop() {
            if !seen.insert((stage.epoch, stage.round, stage.chain, stage.tape.0.clone())) {
                continue;
            }
            let next = pool.after(world, &stage);
            if next.is_empty() {
                tapes.push(pool.with_proposals(world, stage));
            }
            open.extend(next);
        }
        Remains(tapes)
    }

    /// The acknowledged calls that one of the histories bears out.
    pub fn calls(&self, world: &World<Tape>) -> BTreeSet<usize> {
        self.0.iter().flat_map(|tape| tape.kept(world)).collect()
    }

    /// Whether no one history has them all.
    pub fn is_forked(&self, world: &World<Tape>) -> bool {
        let longest = self.0.iter().map(|tape| tape.kept(world).len()).max();
        longest.unwrap_or(0) < self.calls(world).len()
    }
}

fn memory(world: &World<Tape>, node: usize) -> Option<Stage> {
    let (host, engine) = (&world.nodes[node], world.nodes[node].engine.as_ref()?);
    let (epoch, round) = engine.position();
    Some(Stage {
        epoch: Some(epoch),
        round,
        chain: engine.status().log_digest,
        tape: host.state::<Tape>()?.app.clone(),
    })
}

/// Each snapshot of which every chunk is whole on some disk.
fn snapshots(world: &World<Tape>, members: &Membership, stores: &[Store]) -> Vec<Stage> {
    let setup = &world.nodes[0].setup;
    let digests = stores.iter().flat_map(Store::snapshots).flatten();
    let certificates = stores.iter().flat_map(|store| {
        let found = store.certificates(members, &*setup.signer);
        found.unwrap_or_default().0
    });
    let epochs: BTreeSet<(Digest, Epoch)> = certificates
        .map(|certificate| (certificate.checkpoint.digest, certificate.checkpoint.epoch))
        .collect();
    let assemble = |digest: Digest| {
        let holders = stores
            .iter()
            .filter_map(|store| Some((store, store.manifest(&digest).ok()??)));
        let holders: Vec<_> = holders.collect();
        let mut bytes = Vec::new();
        for index in 0..holders.first()?.1.chunks.len() {
            let chunk =
                |(store, manifest): &(&Store, _)| store.chunk(&digest, manifest, index).ok()?;
            bytes.extend(holders.iter().find_map(chunk)?);
        }
        let state = State::read(&setup.app, &mut &bytes[..]).ok()?;
        let State { head, app, .. } = state.downcast::<Witness<Tape>>()?;
        Some(Stage {
            epoch: epochs
                .iter()
                .rfind(|named| named.0 == digest)
                .map(|named| named.1),
            round: head.round,
            chain: head.chain,
            tape: app.app,
        })
    };
    let digests: BTreeSet<Digest> = digests.collect();
    digests.into_iter().filter_map(assemble).collect()
}

impl Pool<'_> {
    fn add(&mut self, store: &Store) -> Option<()> {
        for place in store.scan().ok()?.places() {
            match store.read(place).ok()?? {
                Record::Entry(epoch, round, entry, chain) => {
                    (self.entries.entry(round).or_default()).insert((epoch, entry, chain));
                }
                Record::Batch(batch) => {
                    (self.batches).extend(batch.decode().map(|decoded| (batch.digest(), decoded)));
                }
                Record::Votes(epoch, round, rows) => {
                    let values = rows.iter().filter_map(|row| row.proposal());
                    for batch in values.filter_map(Value::batch) {
                        *self.proposals.entry((round, epoch, batch)).or_default() += 1;
                    }
                }
                _ => {}
            }
        }
        Some(())
    }

    /// The stages that one more entry leads to.
    fn after(&self, world: &World<Tape>, stage: &Stage) -> Vec<Stage> {
        let follow = |(epoch, entry, chain): &(Epoch, Entry, Digest)| {
            if stage.epoch.is_some_and(|own| own != *epoch)
                || entry.chain(stage.round, &stage.chain) != *chain
            {
                return None;
            }
            let mut tape = stage.tape.clone();
            for digest in entry.batches() {
                replay(
                    world,
                    self.members,
                    &mut tape,
                    stage.round,
                    self.batches.get(&digest)?,
                );
            }
            Some(Stage {
                epoch: Some(*epoch),
                round: Round(stage.round.0.checked_add(1)?),
                chain: *chain,
                tape,
            })
        };
        let entries = self.entries.get(&stage.round).into_iter().flatten();
        entries.filter_map(follow).collect()
    }

    /// The stage's tape, with the batches that `n - t` disks propose for its next round.
    fn with_proposals(&self, world: &World<Tape>, mut stage: Stage) -> Tape {
        let backed = self.proposals.iter().filter(|((round, epoch, _), count)| {
            (*round, Some(*epoch)) == (stage.round, stage.epoch)
                && **count >= self.members.quorum.live()
        });
        let batches = backed.filter_map(|((.., digest), _)| self.batches.get(digest));
        let by_lane: BTreeMap<ReplicaId, _> =
            batches.map(|batch| (batch.label.lane, batch)).collect();
        for batch in by_lane.into_values() {
            replay(world, self.members, &mut stage.tape, stage.round, batch);
        }
        stage.tape
    }
}

/// Adds the commands of `batch` that an honest replica applied at just that place.
fn replay(world: &World<Tape>, members: &Membership, tape: &mut Tape, round: Round, batch: &Batch) {
    let slot = members.offset.slot(round, batch.label.lane, members.quorum);
    for item in batch
        .bundles
        .iter()
        .flat_map(|bundle| bundle.commands.items())
    {
        if let Ok((call, command, _)) = codec::decode::<(CallId, Bytes, Bytes)>(item)
            && world.applied.contains(&(call, tape.0.len() as u64, slot))
        {
            tape.0.extend(codec::decode::<u64>(&command));
        }
    }
}
