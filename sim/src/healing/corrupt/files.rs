//! Faults in a data folder: those that break a checksum, and those that come with a valid one.

use smr_engine::{
    Epoch, Round,
    era::file_prefix,
    execute::{Closing, Head, State},
    store::{Certificate, Checkpoint, Disk, Log, Record, SnapshotWriter, Standing, Store},
};

use super::{Corrupter, Files, Reach, mutate::nearby};
use crate::{Dice, Keys, START, Witness, World, healing::Tape};

/// The node's data folder, as its engine reads and writes it.
pub fn store_of(world: &World<Tape>, node: usize) -> Store {
    let setup = &world.nodes[node].setup;
    Store::new(
        setup.disk.clone(),
        setup.members.era,
        setup.me,
        &*setup.signer,
    )
}

impl Corrupter {
    pub(super) fn corrupt_files(&mut self, world: &World<Tape>, node: usize) -> String {
        let disk = &world.nodes[node].disk;
        let kind = self.mutator.dice.index(if self.forges { 100 } else { 60 });
        self.forged.extend((kind >= 60).then_some(node));
        let how = match kind {
            0..35 => {
                // The files of its own era matter most.
                let (dice, charter) = (
                    &mut self.mutator.dice,
                    &world.nodes[node].setup.members.charter,
                );
                let prefix = file_prefix(charter);
                let is_aimed = !prefix.is_empty() && dice.percent(80);
                let (mut files, spared): (Files, Files) = (disk.files().into_iter())
                    .partition(|(name, _)| !is_aimed || name.starts_with(&prefix));
                let how = damage(&mut files, dice);
                files.extend(spared);
                disk.set_files(files);
                how
            }
            35..40 => {
                disk.set_files(Files::new());
                Some("every file is deleted".into())
            }
            40..60 => self.moment(node).map(|moment| {
                let (mut files, dice) = (disk.files(), &mut self.mutator.dice);
                let (kept, taken) = dice.pick([(0, 100), (0, 100), (100, 100), (70, 50)]);
                files.retain(|_, _| dice.percent(kept));
                files.extend(moment.files.into_iter().filter(|_| dice.percent(taken)));
                disk.set_files(files);
                format!(
                    "{kept}% of its files, and {taken}% of a copy of node {}'s",
                    moment.node
                )
            }),
            60..75 if self.reach == Reach::Signatures => self.forge_checkpoint(world, node),
            _ => self.rewrite_log(world, node),
        };
        how.unwrap_or_else(|| "nothing".into())
    }

    /// Writes the log again with valid checksums, and with other records.
    fn rewrite_log(&mut self, world: &World<Tape>, node: usize) -> Option<String> {
        let store = store_of(world, node);
        let contents = store.scan().ok()?;
        let places = contents.places().into_iter();
        let mut records: Vec<Record> = places.filter_map(|place| store.read(place).ok()?).collect();
        records.extend(store.past(&contents).ok()?.map(Record::Past));
        records.push(Record::Stamps(store.stamps(&contents).ok()?));
        records.extend(contents.standing.map(Record::Standing));
        records
            .iter()
            .for_each(|record| self.mutator.remember(record));
        let mut changes = Vec::new();
        for _ in 0..self.mutator.dice.pick([1, 1, 2, 6]) {
            let (dice, len) = (&mut self.mutator.dice, records.len());
            // The newest records matter most.
            let span = dice.pick([1, 3, 6, len]).min(len);
            let at = len.saturating_sub(1 + dice.index(span));
            changes.push(match dice.index(10) {
                0 if len > 0 => format!("{} is lost", name(&records.remove(at))),
                1 => {
                    records.drain(at..len.saturating_sub(1));
                    format!("records from {at} on are lost")
                }
                2 => {
                    records.push(self.mutator.invent()?);
                    format!("{} of noise is added", name(records.last()?))
                }
                _ => {
                    let record = records.get_mut(at)?;
                    format!("in {}, {}", name(record), self.mutator.mutate(record)?)
                }
            });
        }
        replace_log(world, node, records)?;
        Some(format!("with valid checksums, {}", changes.join("; ")))
    }

    /// Stores a state that never was, with a certificate that verifies.
    fn forge_checkpoint(&mut self, world: &World<Tape>, node: usize) -> Option<String> {
        self.forged_signatures = true;
        let (store, setup) = (store_of(world, node), &world.nodes[node].setup);
        let (certificates, _) = store.certificates(&setup.members, &*setup.signer).ok()?;
        let base = certificates
            .last()
            .map(|certificate| certificate.checkpoint);
        let stored = base.and_then(|base| store.restore(&setup.app, &base.digest).ok()?.ok());
        let state =
            stored.unwrap_or_else(|| State::first(setup.members.quorum.n(), setup.app.genesis()));
        let state = state.downcast::<Witness<Tape>>()?;
        let mut parts = (state.head, state.clients, state.app);
        let mut how = self.mutator.mutate(&mut parts)?;
        let ((mut head, clients, app), dice) = (parts, &mut self.mutator.dice);
        if dice.percent(60) {
            let last = Head::LAST_ROUND.0 - dice.between(0, 3);
            head.round = Round(nearby(head.round.0, last, dice));
        }
        if world.scenario.has_eras && dice.percent(30) {
            how.extend(forge_closing(world, &mut head, dice).map(|()| " and a closing"));
        }
        let mut epoch = base.map_or(Epoch(0), |base| base.epoch);
        if dice.percent(50) {
            let pulse = setup.rules.pulse.as_millis() as u64;
            let soon = (START.0 + world.now().as_millis() as u64) / pulse + dice.between(0, 6);
            epoch.0 = nearby(epoch.0, soon * pulse, dice);
        }
        let (round, chain) = (head.round, head.chain);
        let mut writer = SnapshotWriter::new(Some(&store), &setup.rules).ok()?;
        State { head, clients, app }
            .erase()
            .write(&mut writer)
            .ok()?;
        let checkpoint = Checkpoint {
            epoch,
            round,
            chain,
            digest: writer.finish().ok()?,
        };
        let certificate = certify_with(&world.cast(node).keys, checkpoint);
        store.save_certificate(&certificate).ok()?;
        if dice.percent(70) {
            let standing = Standing {
                promise: epoch,
                votes_from: Some(round),
                forgot: false,
            };
            replace_log(world, node, vec![Record::Standing(standing)])?;
        }
        Some(format!(
            "a certified state at round {round} of epoch {epoch}, with {how}"
        ))
    }
}

/// Has `head` say that its era has closed: by the last charter that was signed, or by one with a
/// voter that never existed.
fn forge_closing(world: &World<Tape>, head: &mut Head, dice: &mut Dice) -> Option<()> {
    let mut amendment = world.proposals.last()?.amendment.clone();
    if dice.percent(70) {
        amendment.charter.voters.first_mut()?.key.0 = dice.bytes();
    }
    head.tenure.closing = Some(Box::new(Closing {
        charter: amendment.charter.hash(),
        amendment: amendment.encode(),
        position: head.round,
        chain: head.chain,
        time: head.checkpointed,
    }));
    Some(())
}

/// A certificate that every replica seems to have signed.
pub fn certify(world: &World<Tape>, checkpoint: Checkpoint) -> Certificate {
    certify_with(&world.keys, checkpoint)
}

pub(super) fn certify_with(keys: &Keys, checkpoint: Checkpoint) -> Certificate {
    let statement = checkpoint.statement(&keys.members.era);
    let signers = keys.members.quorum.replicas().zip(&keys.replicas);
    let signatures = signers.map(|(id, key)| (id, key.sign(&statement)));
    Certificate {
        checkpoint,
        signatures: signatures.collect(),
    }
}

fn replace_log(world: &World<Tape>, node: usize, records: Vec<Record>) -> Option<()> {
    let disk = &world.nodes[node].disk;
    for old in Log::replace(&store_of(world, node), records).ok()? {
        disk.remove(&old).ok()?;
    }
    disk.sync_folder().ok()
}

fn name(record: &Record) -> String {
    match record {
        Record::Mark(_) => "a mark".into(),
        Record::Standing(_) => "the standing".into(),
        Record::Past(_) => "the past".into(),
        Record::Stamps(_) => "the stamps".into(),
        Record::Batch(_) => "a batch".into(),
        Record::Votes(_, round, _) => format!("the votes of round {round}"),
        Record::Entry(_, round, ..) => format!("the entry of round {round}"),
    }
}

pub(super) fn damage(files: &mut Files, dice: &mut Dice) -> Option<String> {
    let names = files.keys().filter(|name| !name.starts_with("aside-"));
    let name = dice.choose(&names.cloned().collect::<Vec<_>>())?.clone();
    let bytes = files.get_mut(&name)?;
    let used = bytes.iter().rposition(|byte| *byte != 0)? + 1;
    let at = dice.index(used);
    let end = (at + dice.pick([4, 64, 512, used])).min(used);
    let how = dice.pick([
        "flipped", "flipped", "cut", "zeroed", "noise", "longer", "deleted",
    ]);
    match how {
        "flipped" => bytes[at] ^= 1 << dice.index(8),
        "cut" => bytes.truncate(at),
        "zeroed" => bytes[at..end].fill(0),
        "noise" => bytes[at..end].fill_with(|| dice.any() as u8),
        "longer" => bytes.extend_from_within(at..end),
        _ => drop(files.remove(&name)),
    }
    Some(format!("{name:.40} at byte {at} of {used}: {how}"))
}
