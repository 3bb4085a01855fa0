//! What runs on a machine.

use std::ops::{Deref, DerefMut};

use smr_engine::{Engine, Host};

/// The production code of one process. Either kind stands for its present engine.
pub enum Process {
    /// The engine of a cluster that never changes.
    Fixed(Box<Engine>),
    /// A host, which replaces its engine from era to era.
    Hosted(Box<Host>),
}

impl Process {
    /// Its host, if it has one.
    pub fn host(&self) -> Option<&Host> {
        match self {
            Process::Fixed(_) => None,
            Process::Hosted(host) => Some(host),
        }
    }

    /// The same, to be changed.
    pub fn host_mut(&mut self) -> Option<&mut Host> {
        match self {
            Process::Fixed(_) => None,
            Process::Hosted(host) => Some(host),
        }
    }
}

impl Deref for Process {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        match self {
            Process::Fixed(engine) => engine,
            Process::Hosted(host) => host.engine(),
        }
    }
}

impl DerefMut for Process {
    fn deref_mut(&mut self) -> &mut Engine {
        match self {
            Process::Fixed(engine) => engine,
            Process::Hosted(host) => host.engine_mut(),
        }
    }
}
