//! What one replica's disk holds, read afresh for a recovery.

use serde::{Deserialize, Serialize};

use crate::{
    batch::{Entry, Value},
    codec,
    execute::Front,
    id::{Digest, Epoch, Round},
    lineage::{Lineage, Point},
    settings::Rules,
    setup::Setup,
    store::{Certificate, Checkpoint, Contents, Fault, Journal, Record, Store},
    wire::MAX_GENERATIONS,
};

/// The most bytes in an encoded report.
pub(super) const MAX_REPORT_BYTES: usize = 16 << 20;
/// The newest slots that a report lists: those since the certificate before the base.
const MAX_SLOTS: usize = 3 * Rules::MAX_CHECKPOINT_SLOTS as usize;
/// The most rounds that it lists as proposals alone.
const MAX_VOTED_ROUNDS: usize = 256;
/// More chunks than a manifest can list.
const MAX_CHUNKS: usize = 1 << 17;
/// A record of a batch with a client's signature in it is longer than this.
const EMPTY_BATCH_BYTES: u32 = 96;
/// The most certificates, snapshots or rejects that it lists.
pub(super) const MAX_LISTED: usize = 4 * MAX_GENERATIONS;

/// One replica's account of its disk.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// The epoch that it was last in.
    pub epoch: Epoch,
    /// It knows that it has lost records.
    pub damaged: bool,
    /// Among them are its last ones, so it cannot tell how far it had come.
    pub cut_short: bool,
    /// It voted from this round on with an old copy of its disk.
    pub strayed: Option<Round>,
    /// The lineage of the last epoch that it knows of.
    pub lineage: Lineage,
    /// The snapshot that it wrote from memory, when its files were gone.
    pub rescued: Option<Checkpoint>,
    /// Its certificates, whether or not it has their snapshots.
    pub certificates: Vec<Certificate>,
    /// Its snapshots, certified or not.
    pub snapshots: Vec<Holding>,
    /// Its entries of that epoch, newest first, each with the chain after it.
    pub entries: Vec<(Round, Entry, Digest)>,
    /// What it proposed in rounds of that epoch for which it has no entry.
    pub proposals: Vec<(Round, Vec<Option<Value>>)>,
    /// Its batches, each as [`Report::name_of`] gives it.
    pub batches: Vec<u64>,
    /// Those of them that hold no command.
    pub empty_batches: Vec<u64>,
    /// Batches that it has found to be no such thing, and bases as [`Report::name_of_base`] gives them.
    pub rejects: Vec<Digest>,
}

impl Report {
    /// A short name for a batch. It depends on the whole digest: a corrupted vote may name
    /// one that differs from a real batch's by a bit, and nobody could ever give that.
    pub fn name_of(batch: &Digest) -> u64 {
        Digest::of("smr batch name 1", &[&batch.0]).short()
    }

    /// Names a snapshot together with the place that it is said to start at. A liar that gives
    /// a real snapshot a false place then has only its own version rejected.
    pub(super) fn name_of_base(snapshot: &Digest, place: Point) -> Digest {
        let round = place.round.0.to_le_bytes();
        Digest::of("smr base name 1", &[&snapshot.0, &round, &place.chain.0])
    }

    /// Whether its records reach up to the last that its author did, which an old copy's do not.
    pub(super) fn is_current(&self) -> bool {
        !self.damaged || self.strayed.is_some()
    }

    pub(super) fn holding(&self, digest: &Digest) -> Option<&Holding> {
        self.snapshots
            .iter()
            .find(|holding| holding.digest == *digest)
    }

    /// The end of its log.
    pub(super) fn tip(&self) -> Option<Point> {
        let (round, _, chain) = self.entries.iter().max_by_key(|(round, ..)| *round)?;
        Some(Point {
            epoch: self.epoch,
            round: round.plus(1),
            chain: *chain,
        })
    }

    fn checkpoints(&self) -> impl Iterator<Item = &Checkpoint> {
        let checkpoints = self.certificates.iter().map(|listed| &listed.checkpoint);
        checkpoints.filter(|checkpoint| checkpoint.epoch == self.epoch)
    }

    /// The number of rounds that it has a record of.
    pub(super) fn position(&self) -> Round {
        let certified = self.checkpoints().map(|checkpoint| checkpoint.round);
        let logged = self.tip().map(|tip| tip.round);
        certified.chain(logged).max().unwrap_or_default()
    }

    /// The chain that it has at `position`.
    pub(super) fn chain_at(&self, position: Round) -> Option<Digest> {
        let logged = self
            .entries
            .iter()
            .map(|(round, _, chain)| (round.plus(1), *chain));
        let certified = self
            .checkpoints()
            .map(|checkpoint| (checkpoint.round, checkpoint.chain));
        let mut known = logged.chain(certified);
        known
            .find(|(round, _)| *round == position)
            .map(|(_, chain)| chain)
    }

    pub(super) fn proposals_in(&self, epoch: Epoch, round: Round) -> Option<&[Option<Value>]> {
        let found = self
            .proposals
            .iter()
            .find(|(proposed_in, _)| (self.epoch, *proposed_in) == (epoch, round));
        found.map(|(_, values)| &values[..])
    }

    /// Reads anyone's report. One that does not decode, or is longer than a correct replica's, says nothing.
    pub(super) fn decode(body: &[u8]) -> Report {
        let fits = |report: &Report| {
            report
                .certificates
                .len()
                .max(report.snapshots.len())
                .max(report.rejects.len())
                <= MAX_LISTED
                && report
                    .snapshots
                    .iter()
                    .all(|snapshot| snapshot.chunks.len() <= MAX_CHUNKS)
                && report.entries.len() <= MAX_SLOTS
                && report.proposals.len() <= MAX_VOTED_ROUNDS
                && report.batches.len().max(report.empty_batches.len()) <= 2 * MAX_SLOTS
                && report.lineage.fits()
        };
        let report = codec::decode_within(body, 4 * MAX_REPORT_BYTES)
            .ok()
            .filter(fits);
        report.unwrap_or(Report {
            damaged: true,
            cut_short: true,
            ..Report::default()
        })
    }
}

/// What is left of one snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// Its name.
    pub digest: Digest,
    /// Which of its chunks are whole.
    pub chunks: Vec<bool>,
    /// The position and chain that it starts with.
    pub head: Option<(Round, Digest)>,
}

impl Holding {
    pub(super) fn is_whole(&self) -> bool {
        !self.chunks.is_empty() && !self.chunks.contains(&false)
    }

    /// Whether it promises that chunk, or with none the manifest. Too short a list is no excuse.
    pub(super) fn claims(&self, chunk: Option<u32>) -> bool {
        let listed = chunk.and_then(|index| self.chunks.get(index as usize));
        !self.chunks.is_empty() && listed != Some(&false)
    }
}

/// Reads the report from the disk, which must have nothing waiting to be written.
pub(super) fn read_report(
    setup: &Setup,
    store: &Store,
    journal: &mut Journal,
    rejects: Vec<Digest>,
) -> Result<Report, Fault> {
    let contents = store.scan()?;
    if let Some(damage) = contents.damage.first() {
        return Err(Fault::Damage(damage.clone()));
    }
    let (mut certificates, _) = store.certificates(&setup.members, &*setup.signer)?;
    certificates.drain(..certificates.len().saturating_sub(MAX_LISTED));
    let logged = contents
        .index
        .entries
        .keys()
        .chain(contents.votes.keys())
        .max()
        .map(|(epoch, _)| *epoch);
    let epoch = certificates
        .last()
        .map(|newest| newest.checkpoint.epoch)
        .or(logged)
        .unwrap_or_default();
    let mut report = Report {
        epoch,
        damaged: journal.standing().forgot,
        cut_short: journal.standing().forgot && journal.past().cut_short,
        strayed: journal.past().strayed,
        lineage: journal.past().lineage.clone(),
        rescued: journal.past().rescued,
        snapshots: read_holdings(store, &certificates)?,
        certificates,
        rejects,
        ..Report::default()
    };
    read_log(store, setup.quorum().n(), &contents, &mut report)?;
    journal.set_index(contents.index);
    Ok(report)
}

fn read_holdings(store: &Store, certificates: &[Certificate]) -> Result<Vec<Holding>, Fault> {
    let mut digests = store.snapshots()?;
    digests.sort_by_key(|digest| {
        !certificates
            .iter()
            .any(|stored| stored.checkpoint.digest == *digest)
    });
    let mut holdings = Vec::new();
    for digest in digests.into_iter().take(MAX_LISTED) {
        let head = store.read_snapshot(&digest, |input| Front::read_head(input))?;
        let head = head.ok().map(|head| (head.round, head.chain));
        holdings.push(Holding {
            digest,
            chunks: store.intact_chunks(&digest)?,
            head,
        });
    }
    Ok(holdings)
}

fn read_log(
    store: &Store,
    n: usize,
    contents: &Contents,
    report: &mut Report,
) -> Result<(), Fault> {
    let (epoch, index) = (report.epoch, &contents.index);
    let all = (epoch, Round(0))..=(epoch, Round(u64::MAX));
    for ((_, round), _) in index.entries.range(all.clone()).rev().take(MAX_SLOTS / n) {
        let entry = store
            .entry(index, epoch, *round)?
            .filter(|(entry, _)| entry.0.len() == n);
        report
            .entries
            .extend(entry.map(|(entry, chain)| (*round, entry, chain)));
    }
    let unlogged = contents
        .votes
        .range(all)
        .filter(|(key, _)| !index.entries.contains_key(key));
    for ((_, round), place) in unlogged.rev().take(MAX_VOTED_ROUNDS) {
        if let Some(Record::Votes(.., rows)) = store.read(*place)? {
            report.proposals.push((
                *round,
                rows.iter()
                    .take(n)
                    .map(|row| row.proposal().copied())
                    .collect(),
            ));
        }
    }
    let mut batches: Vec<_> = index.batches.iter().collect();
    batches.sort_by_key(|(_, place)| std::cmp::Reverse((place.segment, place.offset)));
    for (digest, place) in batches.into_iter().take(2 * MAX_SLOTS) {
        report.batches.push(Report::name_of(digest));
        let empty = (place.len <= EMPTY_BATCH_BYTES).then(|| Report::name_of(digest));
        report.empty_batches.extend(empty);
    }
    Ok(())
}
