//! What an operator does about losses, with the authority's key, and about halts.

use smr_engine::{Digest, Health, Input, Order, Ruling};

use super::tape::Tape;
use crate::{Crash, World};

impl World<Tape> {
    /// Accepts every loss that an honest replica waits for.
    pub fn accept_losses(&mut self) {
        for node in self.honest() {
            let engine = self.nodes[node].engine.as_ref();
            if let Some(pending) = engine.and_then(|engine| engine.status().pending_loss) {
                self.note(format!(
                    "the operator accepts at node {node}: {}",
                    pending.loses
                ));
                self.marks.hit("an operator accepted a loss");
                self.accepted += 1;
                self.order(node, Ruling::Accept, pending.ticket);
            }
        }
    }

    /// Memories that changed alike leave the same record as a changed program, so a replica that
    /// restarts before an audit halts. This is the manual's remedy: it accepts what the replay gives.
    pub(super) fn accept_replays(&mut self) {
        for node in self.honest() {
            let is_halted = self.nodes[node].engine.as_ref().is_some_and(|engine| {
                let status = engine.status();
                let blames_program = |why: String| why.contains("no longer gives the results");
                status.health == Health::Halted && status.detail.is_some_and(blames_program)
            });
            if is_halted {
                self.marks.hit("an operator accepted a replay");
                self.crash(node, Crash::Process);
                let mut files = self.nodes[node].disk.files();
                files.retain(|name, _| !name.ends_with("progress"));
                self.nodes[node].disk.set_files(files);
                self.restart(node);
            }
        }
    }

    /// Acknowledges every loss that an honest replica has on record.
    pub fn acknowledge_losses(&mut self) {
        for node in self.honest() {
            let engine = self.nodes[node].engine.as_ref();
            for loss in engine.map_or_else(Vec::new, |engine| engine.status().losses) {
                self.order(node, Ruling::Acknowledge, loss.ticket);
            }
        }
    }

    /// Whether an honest replica's status shows a loss.
    pub fn has_loss_on_record(&self) -> bool {
        let honest = self.honest().into_iter();
        let mut engines = honest.flat_map(|node| &self.nodes[node].engine);
        engines.any(|engine| !engine.status().losses.is_empty())
    }

    fn order(&mut self, node: usize, ruling: Ruling, ticket: Digest) {
        let order = Order::sign(
            ruling,
            ticket,
            self.nodes[node].id(),
            &self.nodes[node].setup.members.era,
            &*self.keys.authority,
        );
        self.feed(node, Input::Order(order));
    }
}
