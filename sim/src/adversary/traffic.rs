//! What the adversary does with each frame and request that passes it.

use std::time::Duration;

use smr_engine::{batch::EncodedBatch, request::Request, wire::Frame};

use super::{Adversary, Attack, keep};
use crate::{
    envelope::Envelope,
    keys::Keys,
    marks::Marks,
    node::{Node, Role},
};

impl Adversary {
    /// The frames to send in place of one from a liar's engine.
    pub fn lie(&mut self, envelope: Envelope, nodes: &[Node], keys: &Keys) -> Vec<Envelope> {
        let Envelope { from, to, .. } = envelope;
        let (quorum, me) = (keys.members.quorum, nodes[from].id().index());
        let silent = self.uses(Attack::Silent) && (self.zeal > 50 || self.camp(to) > 0);
        if !self.meets(from, to) || silent {
            return Vec::new();
        }
        let frame = Frame::decode(&envelope.bytes, quorum).ok();
        let Some(mut frame) = frame.filter(|_| nodes[to].role != Role::Byzantine) else {
            return vec![envelope];
        };
        if me < self.n {
            self.headers.insert(from, frame.header);
            self.forge_needless(&mut frame, &nodes[from]);
            self.forge_offer(&mut frame, me, to, keys);
            self.forge_rows(&mut frame, me, to);
            self.forge_claims(&mut frame, me, keys);
            self.stonewall(&mut frame, to);
        } else {
            self.forge_as_follower(&mut frame, keys);
        }
        self.forge_endorsement(&mut frame, &nodes[from], to);
        let bytes = frame.encode();
        let more = self.further_frames(&frame, &bytes, quorum);
        let frames = [bytes].into_iter().chain(more);
        frames.map(|bytes| Envelope { from, to, bytes }).collect()
    }

    /// Reads an honest frame. Returns the frames to send, each with its delay: any answer, and
    /// that frame unless it is for a twin on the other side.
    pub fn overhear(
        &mut self,
        envelope: Envelope,
        nodes: &[Node],
        keys: &Keys,
        marks: &mut Marks,
    ) -> Vec<(Duration, Envelope)> {
        let Envelope { from, to, .. } = envelope;
        let to_liar = nodes[to].role == Role::Byzantine;
        if to_liar && !self.meets(to, from) {
            return Vec::new();
        }
        let read = (to_liar && !self.attacks.is_empty()) || self.schedules;
        let frame = read.then(|| Frame::decode(&envelope.bytes, keys.members.quorum).ok());
        let Some(frame) = frame.flatten() else {
            return vec![(Duration::ZERO, envelope)];
        };
        let sender = nodes[from].id().index();
        if self.uses(Attack::SteerCoin) && self.learn_coins(&frame, sender, keys) {
            marks.hit("the adversary learned a coin early");
        }
        if !to_liar {
            return vec![(self.delay(&frame, to), envelope)];
        }
        keep(&mut self.frames, envelope.bytes.clone(), &mut self.dice);
        let endorsement = (frame.checkpoints.as_ref()).and_then(|it| it.endorsement.clone());
        self.endorsement = endorsement.or(self.endorsement.take());
        for batch in frame.batches.iter().filter_map(EncodedBatch::decode) {
            for bundle in batch.bundles {
                keep(&mut self.bundles, bundle, &mut self.dice);
            }
        }
        let frames = self
            .answer(frame, from, to, nodes)
            .into_iter()
            .chain([envelope]);
        frames.map(|envelope| (Duration::ZERO, envelope)).collect()
    }

    /// Notes the rows that `honest` sent to `liar`, and perhaps answers those that are new.
    fn answer(
        &mut self,
        frame: Frame,
        honest: usize,
        liar: usize,
        nodes: &[Node],
    ) -> Option<Envelope> {
        let mut news = Vec::new();
        for (round, rows) in frame.rows {
            if self.heard.insert((round, honest), rows.clone()).as_ref() != Some(&rows) {
                news.push((round, rows));
            }
        }
        let answers = self.follows_rows() || self.tries(Attack::FalseDecided);
        if !answers || news.is_empty() || nodes[liar].id().index() >= self.n {
            return None;
        }
        let mut answer = Frame {
            header: self.headers.get(&liar).copied().unwrap_or(frame.header),
            rows: news,
            ..Frame::default()
        };
        self.forge_rows(&mut answer, nodes[liar].id().index(), honest);
        Some(Envelope {
            from: liar,
            to: honest,
            bytes: answer.encode(),
        })
    }

    /// Keeps a bundle that a client sent to a liar.
    pub fn hear_request(&mut self, request: &Request) {
        if let Request::Submit(bundle) = request {
            keep(&mut self.bundles, bundle.clone(), &mut self.dice);
        }
    }

    /// A move of its own: it may change its camps, and name a liar that is to start a round.
    pub fn scheme(&mut self, nodes: &[Node]) -> Option<usize> {
        if self.attacks.is_empty() {
            return None;
        }
        if self.dice.percent(25) {
            self.regroup();
        }
        let liars: Vec<usize> = (0..nodes.len())
            .filter(|node| nodes[*node].role == Role::Byzantine)
            .collect();
        let chance = if self.uses(Attack::ForgeCommands) {
            60
        } else {
            20
        };
        let liar = self.dice.choose(&liars).copied();
        liar.filter(|_| self.dice.percent(chance))
    }
}
