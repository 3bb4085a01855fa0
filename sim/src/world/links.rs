//! The way of a frame: past the checkers, the adversary, a test's script and the network.

use std::time::Duration;

use bytes::Bytes;
use smr_engine::{Input, ReplicaId, StateMachine};

use super::{Action, World, queue::Sender};
use crate::{
    envelope::{Envelope, Fate},
    node::Role,
};

impl<S: StateMachine> World<S> {
    /// Shows `script` every frame from now on, as it is sent. It replaces any earlier script.
    pub fn intercept(&mut self, script: impl FnMut(&mut Envelope) -> Fate + 'static) {
        self.script = Some(Box::new(script));
    }

    /// Ends the script. What it held stays held.
    pub fn stop_intercepting(&mut self) {
        self.script = None;
    }

    /// Takes the frames that scripts have held, oldest first.
    pub fn take_held(&mut self) -> Vec<Envelope> {
        self.held.drain(..).map(|(envelope, _)| envelope).collect()
    }

    /// Delivers the frames that scripts have held, at once.
    pub fn release_held(&mut self) {
        for (envelope, sender) in std::mem::take(&mut self.held) {
            self.arrive(envelope, sender);
        }
    }

    /// The frames that the network carries at this moment.
    pub fn frames_in_flight(&mut self) -> impl Iterator<Item = &mut Envelope> {
        self.queue.frames()
    }

    /// Hands a frame to its receiver at once, whatever the network and the script say.
    pub fn deliver(&mut self, envelope: Envelope) {
        if let Some(sender) = self.sender(envelope.from) {
            self.arrive(envelope, sender);
        }
    }

    /// What the node's links say of it, if it has any.
    pub(super) fn sender(&self, node: usize) -> Option<Sender> {
        Some((self.nodes[node].cast, self.address(node)?))
    }

    pub(super) fn arrive(&mut self, Envelope { from, to, bytes }: Envelope, (cast, id): Sender) {
        if self.is_up(to) && self.nodes[to].cast == cast {
            self.trace.frame(self.now, from, to, bytes.clone());
            self.post(to, Input::Frame(id, bytes));
        }
    }

    /// Sends a frame through the script and over the network.
    pub fn send(&mut self, envelope: Envelope) {
        self.send_after(Duration::ZERO, envelope);
    }

    pub(crate) fn send_after(&mut self, mut wait: Duration, mut envelope: Envelope) {
        let Some(sender) = self.sender(envelope.from) else {
            return;
        };
        let script = self.script.as_mut();
        match script.map_or(Fate::Deliver, |script| script(&mut envelope)) {
            Fate::Deliver => {}
            Fate::Delay(more) => wait += more,
            Fate::Drop => return,
            Fate::Hold => return self.held.push((envelope, sender)),
        }
        let (from, to) = (Some(envelope.from), Some(envelope.to));
        let delays = self.network.delays(&mut self.dice, from, to);
        for delay in delays.into_iter().flatten() {
            let (ends, bytes) = ((envelope.from, envelope.to), envelope.bytes.len());
            let Some(through) = self.network.enqueue(ends, bytes, self.now) else {
                continue;
            };
            let grain = (self.scenario.grain.as_micros() as u64).max(1);
            let at = ((through + wait + delay).as_micros() as u64).next_multiple_of(grain);
            let frame = Action::Frame(envelope.clone(), sender);
            self.queue.push(Duration::from_micros(at), frame);
        }
    }

    pub(super) fn on_frame(&mut self, from: usize, to: ReplicaId, bytes: Bytes) {
        if self.is_checked(from) {
            let sender = (from, &self.nodes[from].setup);
            let checked = self.checks.sent(sender, &bytes, &mut self.marks);
            self.judge(checked);
        }
        let byzantine = self.nodes[from].role == Role::Byzantine;
        if !byzantine {
            self.bytes_sent += bytes.len() as u64;
        }
        let Some((cast, _)) = self.sender(from) else {
            return;
        };
        for node in 0..self.nodes.len() {
            if self.sender(node) == Some((cast, to)) {
                let envelope = Envelope {
                    from,
                    to: node,
                    bytes: bytes.clone(),
                };
                self.pass_adversary(envelope, byzantine);
            }
        }
    }

    fn pass_adversary(&mut self, envelope: Envelope, from_liar: bool) {
        let cast = &mut self.casts[self.nodes[envelope.from].cast.0];
        let (adversary, nodes, keys) = (&mut cast.adversary, &self.nodes, &cast.keys);
        if from_liar {
            for lie in adversary.lie(envelope, nodes, keys) {
                self.send(lie);
            }
        } else {
            for (delay, envelope) in adversary.overhear(envelope, nodes, keys, &mut self.marks) {
                self.send_after(delay, envelope);
            }
        }
    }
}
