//! Wraps a state machine so that the checkers see every command that it applies.

use std::{
    cell::RefCell,
    io::{self, Read, Write},
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_engine::{Context, Digest, StateMachine, Timestamp, codec};

/// Names a command within a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CallId(pub u64);

/// One call of `apply`, in a live round or in a replay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// How many commands the state had taken before.
    pub index: u64,
    /// The command's name.
    pub id: CallId,
    /// Its encoding.
    pub command: Bytes,
    /// What it was applied with.
    pub context: Context,
    /// Its encoded output, unless it had none.
    pub output: Option<Bytes>,
    /// It was answered outside the log.
    pub is_query: bool,
}

thread_local! {
    /// The engine makes, clones and restores states by itself, so they can hold no
    /// handle to the world. A run never leaves its thread.
    static SEEN: RefCell<Vec<Sighting>> = const { RefCell::new(Vec::new()) };
}

/// The commands applied on this thread since the last call.
pub(crate) fn sightings() -> Vec<Sighting> {
    SEEN.take()
}

/// The state that simulated replicas hold: the application's, and a record of its past.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Witness<S> {
    /// The application's state.
    pub app: S,
    /// How many commands it has taken.
    pub count: u64,
    /// A hash chain of their names.
    pub chain: Digest,
}

impl<S> Witness<S> {
    /// Before the first command.
    pub fn new(app: S) -> Witness<S> {
        Witness {
            app,
            count: 0,
            chain: Digest::default(),
        }
    }
}

pub(crate) fn extend_chain(chain: Digest, id: CallId) -> Digest {
    Digest::of("witness", &[&chain.0, &id.0.to_le_bytes()])
}

/// The canonical encoding of `value`.
pub(crate) fn canonical(value: &impl Serialize) -> Result<Bytes, codec::Error> {
    let mut bytes = Vec::new();
    codec::write_canonical(value, &mut bytes)?;
    Ok(bytes.into())
}

impl<S: StateMachine> StateMachine for Witness<S> {
    /// A name, the application's command, and padding.
    type Command = (CallId, Bytes, Bytes);
    type Output = Option<Bytes>;

    fn apply(&mut self, (id, command, _): Self::Command, context: &Context) -> Option<Bytes> {
        let decoded = codec::decode(&command);
        // Noted first, so that a command which panics is seen too.
        SEEN.with_borrow_mut(|seen| {
            seen.push(Sighting {
                index: self.count,
                id,
                command,
                context: *context,
                output: None,
                is_query: false,
            });
        });
        self.count = self.count.wrapping_add(1);
        self.chain = extend_chain(self.chain, id);
        let output = canonical(&self.app.apply(decoded.ok()?, context)).ok();
        SEEN.with_borrow_mut(|seen| {
            if let Some(sighting) = seen.last_mut() {
                sighting.output.clone_from(&output);
            }
        });
        output
    }

    fn is_query((_, command, _): &Self::Command) -> bool {
        codec::decode(command).is_ok_and(|command| S::is_query(&command))
    }

    fn query(&self, (id, command, _): &Self::Command, context: &Context) -> Option<Option<Bytes>> {
        let output = canonical(&self.app.query(&codec::decode(command).ok()?, context)?).ok();
        let sighting = Sighting {
            index: self.count,
            id: *id,
            command: command.clone(),
            context: *context,
            output: output.clone(),
            is_query: true,
        };
        SEEN.with_borrow_mut(|seen| seen.push(sighting));
        Some(output)
    }

    fn wake_at(&self) -> Option<Timestamp> {
        self.app.wake_at()
    }

    fn wake(&mut self, context: &Context) {
        self.app.wake(context);
    }

    fn end_round(&mut self, context: &Context) {
        self.app.end_round(context);
    }

    fn size_hint(&self) -> u64 {
        self.app.size_hint()
    }

    fn snapshot(&self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(&self.count.to_le_bytes())?;
        out.write_all(&self.chain.0)?;
        self.app.snapshot(out)
    }

    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        let (mut count, mut chain) = ([0; 8], [0; 32]);
        input.read_exact(&mut count)?;
        input.read_exact(&mut chain)?;
        Ok(Witness {
            app: S::restore(input)?,
            count: u64::from_le_bytes(count),
            chain: Digest(chain),
        })
    }
}
