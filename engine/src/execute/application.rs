//! The versions of the user's state machine that a build has, and the ways from one to the next.

use std::{
    io::{self, Read},
    sync::Arc,
};

use super::erased::{AnyMachine, contain};
use crate::{
    codec::{Canon, with_canon},
    machine::{Previous, StateMachine},
    version::{Announcement, Dialect, Stance, Version},
};

type Conversion = Arc<dyn Fn(AnyMachine) -> Option<AnyMachine> + Send + Sync>;

/// One version of the state machine.
#[derive(Clone)]
struct Stage {
    version: u32,
    restore: fn(&mut dyn Read) -> io::Result<AnyMachine>,
    /// To the one before, if the build has that.
    link: Option<Link>,
}

#[derive(Clone)]
struct Link {
    first_state: Conversion,
    upgrade: Conversion,
    same_clients: bool,
    before: Box<Stage>,
}

impl<S: StateMachine> Previous<S> {
    /// Names `Old` as the version before `S`.
    ///
    /// `first_state` gives the state that `Old` started from, given the one that `S` starts
    /// from: a young cluster replays its log from there. `upgrade` is called once, at the switch,
    /// and must be as deterministic as `apply`.
    ///
    /// If both have the same types for commands and outputs, clients of either version are
    /// served on both sides of the switch.
    pub fn new<Old: StateMachine>(
        first_state: impl Fn(S) -> Old + Send + Sync + 'static,
        upgrade: impl Fn(Old) -> S + Send + Sync + 'static,
    ) -> Previous<S> {
        const {
            assert!(
                Old::VERSION + 1 == S::VERSION,
                "a state machine's VERSION must be one more than that of its previous one"
            );
        }
        use std::any::TypeId;
        let same_clients =
            TypeId::of::<(Old::Command, Old::Output)>() == TypeId::of::<(S::Command, S::Output)>();
        let link = Link {
            first_state: Arc::new(move |new| Some(AnyMachine::new(first_state(new.downcast()?)))),
            upgrade: Arc::new(move |old| Some(AnyMachine::new(upgrade(old.downcast()?)))),
            same_clients,
            before: Box::new(Stage::of::<Old>()),
        };
        Previous::from_link(Box::new(link), same_clients)
    }
}

impl Stage {
    fn of<S: StateMachine>() -> Stage {
        let link = S::previous().and_then(|previous| {
            let (link, same_clients) = previous.into_link();
            let link: Box<Link> = link.downcast().ok()?;
            Some(Link {
                same_clients,
                ..*link
            })
        });
        Stage {
            version: S::VERSION,
            restore: |input| S::restore(input).map(AnyMachine::new),
            link,
        }
    }

    /// This one and those before it, newest first.
    fn chain(&self) -> impl Iterator<Item = &Stage> {
        std::iter::successors(Some(self), |stage| Some(&*stage.link.as_ref()?.before))
    }

    fn dialect(&self) -> Dialect {
        let differs = |stage: &&Stage| stage.link.as_ref().is_none_or(|link| !link.same_clients);
        Dialect {
            oldest: self.chain().find(differs).unwrap_or(self).version,
            newest: self.version,
        }
    }
}

impl Dialect {
    /// That of a client of `S`.
    pub fn of<S: StateMachine>() -> Dialect {
        Stage::of::<S>().dialect()
    }
}

/// The ways to get a state: from nothing, from a snapshot, and from the version before.
#[derive(Clone)]
pub struct Application {
    genesis: Arc<dyn Fn() -> AnyMachine + Send + Sync>,
    newest: Arc<Stage>,
}

impl Application {
    /// The application whose state before the first command is what `genesis` makes.
    pub fn new<S: StateMachine>(genesis: impl Fn() -> S + Send + Sync + 'static) -> Application {
        Application {
            genesis: Arc::new(move || AnyMachine::new(genesis())),
            newest: Arc::new(Stage::of::<S>()),
        }
    }

    /// The state before the first command, in the newest version.
    pub fn genesis(&self) -> AnyMachine {
        (self.genesis)()
    }

    /// The newest rules that it has.
    pub fn build(&self) -> Version {
        Version {
            app: self.newest.version,
            framework: Version::FRAMEWORK,
        }
    }

    /// What its replica says of it, with no switch in sight.
    pub fn announcement(&self) -> Announcement {
        Announcement {
            build: self.build(),
            oldest_client: self.newest.dialect().oldest,
            stance: Stance::Has,
        }
    }

    /// The oldest version of the state machine that it has.
    fn oldest(&self) -> u32 {
        self.newest.chain().last().map_or(0, |stage| stage.version)
    }

    fn stage(&self, version: u32) -> Result<&Stage, String> {
        let found = self.newest.chain().find(|stage| stage.version == version);
        let (oldest, newest) = (self.oldest(), self.newest.version);
        found.ok_or_else(|| match version > newest {
            true => format!(
                "it takes version {version} of the state machine, and this build has version \
                 {newest}"
            ),
            false => format!(
                "it takes version {version} of the state machine, and this build goes back to \
                 version {oldest} only; `StateMachine::previous` names the version before"
            ),
        })
    }

    /// The state before the first command, in `version`.
    pub fn genesis_of(&self, version: u32) -> Result<AnyMachine, String> {
        self.stage(version)?;
        let newer = self.newest.chain().filter(|stage| stage.version > version);
        let mut links = newer.filter_map(|stage| stage.link.as_ref());
        let first = links.try_fold(self.genesis(), |state, link| {
            contain(|| (link.first_state)(state))?
        });
        first.ok_or_else(|| format!("making the first state of version {version} panicked"))
    }

    /// Takes `state` to the next version. Also says whether older clients are still served.
    pub fn upgrade(&self, state: AnyMachine) -> Result<(AnyMachine, bool), String> {
        let (from, to) = (state.version(), state.version().saturating_add(1));
        let link = self.stage(to)?.link.as_ref();
        let upgraded = link.and_then(|link| {
            let next = contain(|| (link.upgrade)(state))??;
            Some((next, link.same_clients))
        });
        upgraded.ok_or_else(|| format!("the upgrade from version {from} to {to} panicked"))
    }

    /// Readies `state` for a change of the canonical form. The old form may have hidden that
    /// replicas hold a map in different orders, so each then takes what the old form reads back as.
    pub(super) fn recast(&self, state: &mut AnyMachine, old: Canon, new: Canon) {
        let hash = |canon| {
            let mut hasher = blake3::Hasher::new();
            with_canon(canon, || state.snapshot(&mut hasher)).ok()?;
            Some(hasher.finalize())
        };
        if old == new || hash(old) == hash(new) {
            return;
        }
        // A state that does not read back halts the replica at the checkpoint that follows.
        let copy = with_canon(old, || {
            let mut bytes = Vec::new();
            state.snapshot(&mut bytes)?;
            self.restore(state.version(), &mut &bytes[..])
        });
        if let Ok(copy) = copy {
            *state = copy;
        }
    }

    /// Reads what a state of `version` wrote.
    pub fn restore(&self, version: u32, input: &mut dyn Read) -> io::Result<AnyMachine> {
        let stage = self.stage(version).map_err(io::Error::other)?;
        let restored = contain(|| (stage.restore)(input));
        let state = restored.ok_or_else(|| io::Error::other("`restore` panicked"))??;
        check_unread(&state, input)?;
        Ok(state)
    }
}

/// A `restore` that stops early has taken some fields for others, unless the state that it made
/// would write the `rest` again, as it does a trailer or a last field that is derived.
fn check_unread(state: &AnyMachine, rest: &mut dyn Read) -> io::Result<()> {
    let mut hasher = blake3::Hasher::new();
    let unread = io::copy(rest, &mut hasher)?;
    if unread == 0 {
        return Ok(());
    }
    let mut again = Vec::new();
    state.snapshot(&mut again)?;
    let start = (again.len() as u64).checked_sub(unread);
    if start.is_some_and(|start| blake3::hash(&again[start as usize..]) == hasher.finalize()) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "`restore` left {unread} of the snapshot's bytes unread, as when a field was removed or \
         has serde's `skip_deserializing`"
    )))
}
