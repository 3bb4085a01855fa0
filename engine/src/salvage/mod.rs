//! Rebuilds a state from one replica's files, with no cluster: from a set that it gave up, or
//! from those in use.
//!
//! It takes the snapshot from which the files reach furthest, and applies the log after it. A
//! client is answered once `n - t` replicas have their votes on disk, so the last acknowledged
//! round may be there only as votes, and those count too. Nothing is written to the folder.

mod history;
#[cfg(test)]
mod tests;
mod view;

use std::{collections::BTreeMap, io, sync::Arc};

use smr_mvc::ReplicaId;

use self::{
    history::{Course, History, Start, Tie},
    view::View,
};
use crate::{
    crypto::{Membership, Signer},
    execute::{Application, Front, Oversight, Setting, State},
    id::Digest,
    loss::Loss,
    settings::Rules,
    store::{
        Checkpoint, Disk, Fault, OpenError, SnapshotWriter, Store, aside_origin, snapshot_name,
    },
};

pub use self::{
    history::{Base, Reach},
    view::Source,
};

/// Reads one replica's data folder.
pub struct Salvager {
    /// The folder.
    pub disk: Arc<dyn Disk>,
    /// Whose it is.
    pub me: ReplicaId,
    /// Its cluster.
    pub members: Arc<Membership>,
    /// Its key, without which the log's records cannot be found.
    pub signer: Arc<dyn Signer>,
    /// The rules by which the log applies.
    pub rules: Rules,
    /// The state machine.
    pub app: Application,
}

/// How large a set is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetSize {
    /// Its files.
    pub files: usize,
    /// Their bytes.
    pub bytes: u64,
}

/// A state that was rebuilt.
pub struct Salvaged {
    /// What it was made from.
    pub reach: Reach,
    /// The state.
    pub state: State,
}

/// Why files give no state.
#[derive(Debug, thiserror::Error)]
pub enum SalvageError {
    /// There is no such set, or the folder is empty.
    #[error("there are no such files")]
    Missing,
    /// As with a set that an ordinary repair made of one damaged file.
    #[error("no state can be rebuilt: there is no whole snapshot, and no log that follows one")]
    Nothing,
    /// The files are not this release's to read.
    #[error(transparent)]
    Refused(#[from] OpenError),
    /// The disk, the files or the state machine failed.
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl From<io::Error> for SalvageError {
    fn from(error: io::Error) -> SalvageError {
        SalvageError::Fault(error.into())
    }
}

impl Salvager {
    /// The sets that the folder has, by number.
    pub fn sets(&self) -> io::Result<BTreeMap<u32, SetSize>> {
        let mut sets = BTreeMap::<u32, SetSize>::new();
        for name in self.disk.list()? {
            if let Some((set, _)) = aside_origin(&name) {
                let (size, bytes) = (sets.entry(set).or_default(), self.disk.size(&name)?);
                size.files += 1;
                size.bytes = size.bytes.saturating_add(bytes.unwrap_or(0));
            }
        }
        Ok(sets)
    }

    /// The losses that await acknowledgment.
    pub fn losses(&self) -> io::Result<Vec<Loss>> {
        self.store(self.view(Source::Live)).losses()
    }

    /// How far the files of `source` reach. It decodes no state.
    pub fn reach(&self, source: Source) -> Result<Reach, SalvageError> {
        let courses = self.courses(source, &self.history(source)?)?;
        Ok(courses.first().ok_or(SalvageError::Nothing)?.reach)
    }

    /// The latest state that the files of `source` give.
    pub fn rebuild(&self, source: Source) -> Result<Salvaged, SalvageError> {
        let history = self.history(source)?;
        let courses = self.courses(source, &history)?;
        let end = courses.first().ok_or(SalvageError::Nothing)?.reach.end;
        let mut failure = None;
        // One that reaches less far would pass off a program that cannot read as a shorter history.
        for course in courses.iter().take_while(|course| course.reach.end == end) {
            match self.follow(course, &history) {
                Ok(salvaged) => return Ok(salvaged),
                Err(fault) => failure = failure.or(Some(fault)),
            }
        }
        Err(failure.map_or(SalvageError::Nothing, SalvageError::Fault))
    }

    /// Writes a state to `store` as a snapshot from which a cluster can start, and reads it back.
    pub fn write(&self, salvaged: Salvaged, store: &Store) -> Result<Checkpoint, Fault> {
        let Salvaged { reach, mut state } = salvaged;
        state.head.start_epoch(self.members.quorum.n());
        state.clients.start_epoch(state.head.round);
        let mut writer = SnapshotWriter::new(Some(store), &self.rules)?;
        let written = state.write(&mut writer);
        writer.take_disk_error().map_or(Ok(()), Err)?;
        written.map_err(|why| Fault::Unfit(format!("the state cannot be written: {why}")))?;
        let checkpoint = Checkpoint {
            epoch: reach.epoch,
            round: state.head.round,
            chain: state.head.chain,
            digest: writer.finish()?,
        };
        drop(state);
        match store.restore(&self.app, &checkpoint.digest)? {
            Ok(_) => Ok(checkpoint),
            Err(why) => Err(Fault::Unfit(format!(
                "the state cannot be read back from its snapshot: {why}"
            ))),
        }
    }

    fn view(&self, source: Source) -> View {
        View::new(self.disk.clone(), source)
    }

    fn store(&self, view: View) -> Store {
        Store::new(Arc::new(view), self.members.era, self.me, &*self.signer)
    }

    fn history(&self, source: Source) -> Result<History, SalvageError> {
        let view = self.view(source);
        if view.list()?.is_empty() {
            return Err(SalvageError::Missing);
        }
        let store = self.store(view.clone());
        store.refusal()?.map_or(Ok(()), Err)?;
        let mut history = History::new(store, self.members.quorum.n());
        // One by one, since a segment's header may disown older ones that are still there.
        for segment in view.segments()? {
            history.add(self.store(segment).scan()?)?;
        }
        Ok(history)
    }

    /// Each way to a state, the best first.
    fn courses(&self, source: Source, history: &History) -> Result<Vec<Course>, SalvageError> {
        let mut courses = Vec::from_iter(history.course(Start::first())?);
        // A set may lack the snapshot that its log follows, because that one stayed in use.
        let sets = self.sets()?.into_keys().map(Source::Set);
        for holder in sets.chain([Source::Live]) {
            let store = self.store(self.view(holder));
            for start in self.starts(&store, holder, holder == source)? {
                if let Some(course) = history.course(start)?
                    && let Some((_, digest)) = start.snapshot
                    && store.is_whole(&digest)?
                {
                    courses.push(course);
                }
            }
        }
        // A whole log tells all that the replica had, so a snapshot beyond it is someone else's.
        let is_told = |course: &Course| course.tie == Tie::Log && course.reach.stranded == 0;
        if history.is_intact && courses.iter().any(is_told) {
            courses.retain(|course| course.tie != Tie::None);
        }
        courses.sort_by_key(|course| std::cmp::Reverse(course.reach.rank()));
        Ok(courses)
    }

    fn starts(&self, store: &Store, holder: Source, own: bool) -> io::Result<Vec<Start>> {
        let (certificates, _) = store.certificates(&self.members, &*self.signer)?;
        let certified = |digest: Digest| {
            let mut checkpoints = certificates
                .iter()
                .map(|certificate| certificate.checkpoint);
            checkpoints
                .rfind(|checkpoint| checkpoint.digest == digest)
                .map(|checkpoint| checkpoint.epoch)
        };
        let mut starts = Vec::new();
        for digest in store.snapshots()? {
            starts.extend(
                store
                    .read_snapshot(&digest, Front::read_head)?
                    .map(|head| Start {
                        snapshot: Some((holder, digest)),
                        round: head.round,
                        chain: head.chain,
                        certified: certified(digest),
                        own,
                    }),
            );
        }
        Ok(starts)
    }

    fn follow(&self, course: &Course, history: &History) -> Result<Salvaged, Fault> {
        let quorum = self.members.quorum;
        let mut state = match course.snapshot {
            None => State::first(quorum.n(), self.app.genesis()),
            Some((holder, digest)) => {
                let restored = self.store(self.view(holder)).restore(&self.app, &digest)?;
                restored.map_err(|why| {
                    let name = snapshot_name(&digest);
                    Fault::Unfit(format!(
                        "this program cannot read {name}: {why}; use the build that wrote it"
                    ))
                })?
            }
        };
        let folder = Store::new(self.disk.clone(), self.members.era, self.me, &*self.signer);
        let skips = folder.skips()?;
        let setting = Setting {
            application: &self.app,
            rules: &self.rules,
            members: &self.members,
            checker: &*self.signer,
            epoch: course.reach.epoch,
            oversight: Oversight::skipping(&skips),
        };
        for entry in &course.entries {
            state.apply(setting, entry, history.batches(entry)?)?;
        }
        let reach = course.reach;
        Ok(Salvaged { reach, state })
    }
}
