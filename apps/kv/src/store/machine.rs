//! The store as a state machine: one command from its bytes to its reply.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smr_core::{Context, Previous, StateMachine, Timestamp};

use super::{
    call::Call,
    command::{self, Command},
    database::Db,
    dispatch,
    events::Classes,
    reply::{self, Reply},
    snapshot,
    state::Store,
    table::Version,
};

/// Expired keys that are removed before each command: more than most commands add.
const SWEEP_PER_COMMAND: usize = 2;
const SWEEP_PER_ROUND: usize = 128;

impl Store {
    fn run(&mut self, version: Version, command: Command, context: &Context) -> Reply {
        let mut call = Call::new(self, version, context);
        let opened = command::open(command.bytes(), version);
        if let Ok(opened) = &opened {
            (call.db, call.known) = (opened.db, command.prepared(opened.args));
        }
        call.sweep(SWEEP_PER_COMMAND);
        let reply = opened.and_then(|opened| {
            if opened.spec.grows() && call.store.is_full() {
                return Err(reply::FULL);
            }
            dispatch::run(&mut call, opened)
        });
        call.finish(context);
        reply.unwrap_or_else(Reply::Error)
    }

    /// Runs a read on a clone. One that meets an expired key is left to the log, which removes
    /// that key, so that it stays gone if the clock steps back.
    fn read(&self, version: Version, command: &Command, context: &Context) -> Option<Reply> {
        let opened = command::open(command.bytes(), version).ok();
        let opened = opened.filter(|opened| opened.spec.is_query())?;
        let mut clone = self.clone();
        let mut call = Call::new(&mut clone, version, context);
        call.db = opened.db;
        call.sweep(0);
        let reply = dispatch::run(&mut call, opened);
        context.charge(call.budget.nanos());
        (clone.memory() == self.memory()).then(|| reply.unwrap_or_else(Reply::Error))
    }
}

impl StateMachine for Store {
    type Command = Command;
    type Output = Reply;

    const VERSION: u32 = 1;

    fn previous() -> Option<Previous<Store>> {
        Some(Previous::new(StoreV0, |old: StoreV0| old.0))
    }

    fn apply(&mut self, command: Command, context: &Context) -> Reply {
        self.run(Version::V1, command, context)
    }

    fn is_query(command: &Command) -> bool {
        command.is_query()
    }

    fn query(&self, command: &Command, context: &Context) -> Option<Reply> {
        self.read(Version::V1, command, context)
    }

    fn prepare(&self, commands: &[Command]) {
        if let [first, _, ..] = commands {
            let keys = commands.iter().filter_map(Command::prepare);
            self.databases[first.db()]
                .keys()
                .warm(keys.map(|key| key.place));
        }
    }

    fn end_round(&mut self, context: &Context) {
        let mut call = Call::new(self, Version::V1, context);
        for db in Db::all() {
            if call.store.databases[db].expiring() > 0 {
                call.db = db;
                call.sweep(SWEEP_PER_ROUND);
            }
        }
        call.finish(context);
    }

    /// Only a subscriber can tell when a key that has expired is removed.
    fn wake_at(&self) -> Option<Timestamp> {
        if !self.notified.publish(Classes::EXPIRED) {
            return None;
        }
        let first = (self.databases.iter())
            .filter_map(|(_, keys)| keys.first_deadline())
            .min()?;
        Some(Timestamp(first.get().max(0).cast_unsigned() + 1))
    }

    fn wake(&mut self, context: &Context) {
        self.end_round(context);
    }

    fn size_hint(&self) -> u64 {
        self.snapshot_bytes()
    }
}

/// The store of the first release, with strings and hashes in one database. Its logs replay on
/// this, and a cluster runs it until every replica has a newer build. No reply and no byte of
/// its snapshots may ever change.
#[derive(Clone)]
pub(crate) struct StoreV0(pub Store);

impl StateMachine for StoreV0 {
    type Command = Command;
    type Output = Reply;

    fn apply(&mut self, command: Command, context: &Context) -> Reply {
        self.0.run(Version::V0, command, context)
    }

    fn is_query(command: &Command) -> bool {
        command.is_query()
    }

    fn query(&self, command: &Command, context: &Context) -> Option<Reply> {
        self.0.read(Version::V0, command, context)
    }

    fn prepare(&self, commands: &[Command]) {
        self.0.prepare(commands);
    }

    fn end_round(&mut self, context: &Context) {
        self.0.end_round(context);
    }

    fn size_hint(&self) -> u64 {
        self.0.size_hint()
    }
}

impl Serialize for StoreV0 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        snapshot::write(&self.0, Version::V0, serializer)
    }
}

impl<'de> Deserialize<'de> for StoreV0 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<StoreV0, D::Error> {
        snapshot::read(Version::V0, deserializer).map(StoreV0)
    }
}
