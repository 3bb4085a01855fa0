//! Which connections need attention, so that the idle ones cost nothing.

use std::{
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Wake, Waker},
};

use super::Link;

#[derive(Clone, Default)]
pub(super) struct Ready(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    links: Vec<Link>,
    owner: Option<Waker>,
}

impl Ready {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A waker that marks `link` as ready.
    pub fn waker(&self, link: Link) -> Waker {
        Arc::new(Mark(self.clone(), link)).into()
    }

    /// The ready links. `owner` is woken by the next one.
    pub fn take(&self, owner: &Waker) -> Vec<Link> {
        let mut state = self.state();
        state.owner = Some(owner.clone());
        mem::take(&mut state.links)
    }
}

struct Mark(Ready, Link);

impl Wake for Mark {
    fn wake(self: Arc<Self>) {
        let mut state = self.0.state();
        if !state.links.contains(&self.1) {
            state.links.push(self.1);
        }
        let owner = state.owner.take();
        drop(state);
        if let Some(owner) = owner {
            owner.wake();
        }
    }
}
