//! A voter's side of its followers. They are told where it stands, and served as any peer that
//! is behind. Nothing that they say counts in a quorum of this era.

use smr_mvc::ReplicaId;

use super::state::Engine;
use crate::{
    id::Slot,
    peers::Peer,
    status::PeerState,
    store::Fault,
    wire::{Checkpoints, Frame},
};

impl Engine {
    /// Keeps what a follower wants, and its endorsement of the next era.
    pub(super) fn receive_from_follower(&mut self, from: ReplicaId, frame: Frame) {
        if self.setup.is_follower() || !self.memory.peers.add_follower(from, self.setup.quorum()) {
            return;
        }
        let mut frame = Frame {
            header: frame.header,
            checkpoints: frame.checkpoints.map(|all| Checkpoints {
                endorsement: all.endorsement,
                ..Checkpoints::default()
            }),
            wants: frame.wants,
            marks: frame.marks,
            survey: frame.survey,
            ..Frame::default()
        };
        self.update_peer(from, &mut frame);
    }

    /// Sends each follower the part of `common` that concerns it: everything if that is `full`,
    /// and the header if the replica has just `synced`.
    pub(super) fn send_to_followers(
        &mut self,
        common: &Frame,
        (synced, full): (bool, bool),
    ) -> Result<(), Fault> {
        let is_due = |peer: &&Peer| {
            (synced && peer.is_heard(&self.setup.tuning, self.now)) || peer.is_owed()
        };
        let due = self.memory.peers.followers().filter(is_due);
        let frame_for = |peer: &Peer| Frame {
            header: common.header,
            checkpoints: common.checkpoints.clone().filter(|_| full),
            survey: full.then(|| self.survey(peer)),
            marks: Some(peer.link.flow.marks()),
            ..Frame::default()
        };
        let frames = Vec::from_iter(due.map(|peer| (peer.id, peer.is_owed(), frame_for(peer))));
        for (id, is_owed, mut frame) in frames {
            let more = match is_owed {
                true => self.serve(id, &mut frame)?,
                false => Vec::new(),
            };
            for frame in [frame].iter().chain(&more) {
                self.send_frame(id, frame)?;
            }
        }
        Ok(())
    }

    /// Each follower that it has heard lately: its number, whether it is in step, and how far it
    /// has applied.
    pub fn followers(&self) -> impl Iterator<Item = (ReplicaId, bool, Slot)> {
        let heard = self
            .memory
            .peers
            .followers()
            .filter(|peer| self.hears(peer));
        heard.map(|peer| {
            let slot = self.setup.first_slot(peer.header.applied);
            (peer.id, self.state_of(peer) == PeerState::Up, slot)
        })
    }
}
