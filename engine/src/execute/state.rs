//! The whole replicated state as one value, and as the bytes of a snapshot.

use std::io::{self, Read, Write};

use super::{
    application::Application,
    apply::{Applier, Effects, Setting},
    clients::ClientTable,
    erased::AnyMachine,
    framing::{FrameReader, FrameWriter},
    head::Head,
    regime::Ruleset,
    tenure::Tenure,
};
use crate::{
    batch::{Batch, Entry},
    codec::{self, Layout},
    id::Digest,
    machine::StateMachine,
    store::Fault,
};

/// Starts a snapshot that names its versions. The first release's start with a number, and no
/// number's encoding starts so.
const VERSIONED: u8 = 0xff;

/// The whole replicated state, as a snapshot holds it.
#[derive(Clone)]
pub struct State<S = AnyMachine> {
    /// The position, and the lanes.
    pub head: Head,
    /// What each session last did.
    pub clients: ClientTable,
    /// The application's state.
    pub app: S,
}

impl<S> State<S> {
    /// The state before the first round.
    pub fn first(lanes: usize, app: S) -> State<S> {
        State {
            head: Head::first(lanes),
            clients: ClientTable::default(),
            app,
        }
    }

    /// Forgets the type of the application's state.
    pub fn erase(self) -> State
    where
        S: StateMachine,
    {
        State {
            head: self.head,
            clients: self.clients,
            app: AnyMachine::new(self.app),
        }
    }
}

impl State {
    /// The same state, if the application's is an `S`.
    pub fn downcast<S: StateMachine>(self) -> Option<State<S>> {
        Some(State {
            head: self.head,
            clients: self.clients,
            app: self.app.downcast()?,
        })
    }

    /// Applies the next round.
    pub(crate) fn apply(
        &mut self,
        setting: Setting,
        entry: &Entry,
        batches: Vec<(Digest, Batch)>,
    ) -> Result<Effects, Fault> {
        let State { head, clients, app } = self;
        let mut applier = Applier {
            head,
            clients,
            app,
            setting,
        };
        applier.round(entry, batches)
    }

    /// Writes the bytes that a checkpoint's digest covers.
    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let State { head, clients, app } = self;
        let snapshot = |out: &mut dyn Write| {
            codec::with_canon(head.regime.rules.canon(), || app.snapshot(out))
        };
        if head.has_first_form() && app.version() == 0 {
            put(out, &(head.first_form(), clients.first_form()))?;
            return snapshot(out);
        }
        let version = head.version(app);
        put(out, &(VERSIONED, version.framework, version.app))?;
        put(out, &(head, clients))?;
        let mut frames = FrameWriter::new(out);
        let (written, layout) = codec::with_layout(|| snapshot(&mut frames));
        written.and_then(|()| frames.finish())?;
        put(out, &layout)
    }

    /// Reads what [`State::write`] wrote.
    pub fn read(application: &Application, input: &mut dyn Read) -> io::Result<State> {
        let front = Front::read(input)?.map_err(io::Error::other)?;
        front.read_rest(application, input)
    }

    /// What that says of eras. It reads no further than the head.
    pub fn read_tenure(input: &mut dyn Read) -> io::Result<Tenure> {
        if get::<u8>(input)? != VERSIONED {
            return Ok(Tenure::default());
        }
        let (framework, _): (_, u32) = get(input)?;
        Ruleset::of(framework).map_err(io::Error::other)?;
        Ok(get::<Head>(input)?.tenure)
    }
}

fn put(out: &mut dyn Write, value: &impl serde::Serialize) -> io::Result<()> {
    out.write_all(&codec::encode(value).map_err(io::Error::other)?)
}

fn get<T: serde::de::DeserializeOwned>(input: &mut dyn Read) -> io::Result<T> {
    codec::read(input).map_err(io::Error::other)
}

/// The part of a snapshot that is smr's own.
pub(crate) struct Front {
    pub head: Head,
    clients: ClientTable,
    /// The state machine's, unless the first release wrote the snapshot.
    version: Option<u32>,
}

impl Front {
    /// The inner error says that a newer build wrote it.
    pub fn read(input: &mut dyn Read) -> io::Result<Result<Front, String>> {
        let first: u8 = get(input)?;
        if first != VERSIONED {
            let (head, clients) = get(&mut [first].chain(input))?;
            return Ok(Ok(Front {
                head: Head::from_first_form(head),
                clients: ClientTable::from_first_form(clients),
                version: None,
            }));
        }
        let (framework, app) = get(input)?;
        if let Err(why) = Ruleset::of(framework) {
            return Ok(Err(why));
        }
        let (head, clients) = get(input)?;
        Ok(Ok(Front {
            head,
            clients,
            version: Some(app),
        }))
    }

    /// Where a snapshot stands in the log.
    pub fn read_head(input: &mut dyn Read) -> io::Result<Head> {
        Ok(Front::read(input)?.map_err(io::Error::other)?.head)
    }

    /// The version of the state machine that wrote the rest.
    pub fn version(&self) -> u32 {
        self.version.unwrap_or(0)
    }

    pub fn read_rest(self, application: &Application, input: &mut dyn Read) -> io::Result<State> {
        let restore = |input: &mut dyn Read| {
            let canon = self.head.regime.rules.canon();
            codec::with_canon(canon, || application.restore(self.version(), input))
        };
        let app = match self.version {
            None => restore(input)?,
            Some(_) => {
                let (app, read) = codec::with_layout(|| restore(&mut FrameReader::new(input)));
                let app = app?;
                if let Some(difference) = get::<Layout>(input)?.difference(&read) {
                    return Err(io::Error::other(format!(
                        "{difference}; a change of the state's fields needs a new \
                         `StateMachine::VERSION`"
                    )));
                }
                app
            }
        };
        Ok(State {
            head: self.head,
            clients: self.clients,
            app,
        })
    }
}
