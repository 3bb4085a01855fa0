//! Lies about the log, the state and the liar's own standing, and frames that no engine asked for.

use bytes::Bytes;
use smr_engine::{
    Digest, Epoch, Quorum, ReplicaId, Round, Timestamp,
    batch::{Batch, BatchLabel, EncodedBatch, Entry, Nonce, Value},
    client::ToClient,
    codec,
    request::{Packed, Refusal, Verdict, outputs_digest, tag},
    store::{Certificate, Checkpoint},
    version::Announcement,
    wire::{Entries, Frame, Header, Offer, PieceName, Progress, SignedReport, Wants},
};
use smr_mvc::{Decision, Row};

use super::{Adversary, Attack, keep, rows};
use crate::{dice::Dice, keys::Keys};

/// A number near `truth`, or as far from it as can be.
fn off(truth: u64, dice: &mut Dice) -> u64 {
    let near = truth.wrapping_add(dice.between(0, 24)).wrapping_sub(4);
    dice.pick([near, near, near, 0, truth.wrapping_add(1000), u64::MAX])
}

impl Adversary {
    pub(super) fn forge_claims(&mut self, frame: &mut Frame, me: usize, keys: &Keys) {
        if self.tries(Attack::FalseDecided) {
            self.forge_log(frame);
        }
        if self.tries(Attack::FalseOutputs) {
            frame.header.trace.0 ^= 1;
        }
        if self.tries(Attack::FalseSnapshots) {
            self.forge_snapshots(frame, me, keys);
        }
        if self.tries(Attack::FalseStatus) {
            self.forge_status(frame, me, keys);
        }
    }

    pub(super) fn stonewall(&mut self, frame: &mut Frame, to: usize) {
        if !self.uses(Attack::Stonewall) {
            return;
        }
        (frame.entries, frame.piece) = (None, None);
        if self.camp(to) > 0 {
            let header = &mut frame.header;
            header.durable.0 = header.applied.0.saturating_add(1);
            (header.applied, header.log_start) = (header.durable, Round(0));
            for row in frame.rows.iter_mut().flat_map(|(_, rows)| rows) {
                row.decided = None;
                (row.vbb.init.relays.iter_mut()).for_each(|relay| relay.ready = None);
            }
            frame.rows.retain(|_| self.zeal < 100);
        }
    }

    fn forge_log(&mut self, frame: &mut Frame) {
        let entries = frame.entries.get_or_insert_with(|| Entries {
            first: frame.header.applied,
            entries: vec![Entry(vec![Some(Value::Skip); self.n]); 2],
        });
        for entry in &mut entries.entries {
            entry.0[self.dice.index(self.n)] = self.dice.pick([None, Some(Value::Skip)]);
        }
        frame.header.applied = frame.header.applied.max(entries.end());
        frame.header.durable = frame.header.applied;
    }

    fn forge_snapshots(&mut self, frame: &mut Frame, me: usize, keys: &Keys) {
        let dice = &mut self.dice;
        if let Some((_, bytes)) = &mut frame.piece {
            *bytes = garble(bytes, dice);
        }
        let Some(vouched) = &mut frame.checkpoints else {
            return;
        };
        let sign = |liar: usize, checkpoint: &Checkpoint| {
            keys.replicas[liar].sign(&checkpoint.statement(&keys.members.era))
        };
        for (checkpoint, signature) in &mut vouched.signed {
            checkpoint.digest.0[0] ^= u8::from(dice.percent(50));
            *signature = sign(me, checkpoint);
            signature.0[0] ^= u8::from(dice.percent(50));
        }
        let Some(Certificate {
            checkpoint,
            signatures,
        }) = vouched.certified.last_mut()
        else {
            return;
        };
        checkpoint.digest = Digest([0xff; 32]);
        checkpoint.round.0 += dice.pick([0, 0, 1, 100]);
        let mut own: Vec<_> = (self.liars.iter())
            .map(|liar| (ReplicaId::new(*liar as u8), sign(*liar, checkpoint)))
            .collect();
        own.sort_by_key(|(id, _)| *id);
        match dice.index(3) {
            0 => *signatures = own,
            1 => *signatures = own.into_iter().cycle().take(self.n).collect(),
            _ => {}
        }
    }

    fn forge_status(&mut self, frame: &mut Frame, me: usize, keys: &Keys) {
        let (dice, header) = (&mut self.dice, &mut frame.header);
        match dice.index(9) {
            0 => header.applied.0 = off(header.applied.0, dice),
            1 => header.durable.0 = off(header.durable.0, dice),
            2 => header.log_start.0 = off(header.log_start.0, dice),
            3 => {
                header.applied.0 = off(header.applied.0, dice);
                (header.durable, header.log_start) = (header.applied, header.applied);
            }
            4 => header.voting ^= true,
            5 => header.promise.0 = off(header.promise.0, dice),
            6 => {
                header.epoch.0 = off(header.epoch.0, dice);
                header.promise = header.epoch;
            }
            7 => {
                let (round, stamp) = (
                    Round(header.applied.0.wrapping_add(dice.between(0, 1))),
                    Timestamp(dice.any()),
                );
                (header.early, header.prompt) = (
                    Some(Offer {
                        round,
                        value: Value::Pass(stamp),
                    }),
                    dice.percent(50),
                );
            }
            _ => {
                let body = Bytes::copy_from_slice(&dice.bytes::<24>());
                frame.reports.push(SignedReport {
                    author: ReplicaId::new(me as u8),
                    signature: keys.replicas[me].sign(&Digest::of("report", &[&body])),
                    body,
                });
                frame.attempt = Some(Progress {
                    roster: Some(Vec::new()),
                    result: Some(Default::default()),
                });
            }
        }
        header.asking = dice.percent(70);
        // It confirms every stall that a peer suspects.
        let heard = self
            .frames
            .iter()
            .filter_map(|bytes| Frame::decode(bytes, keys.members.quorum).ok());
        if let Some(probe) = heard
            .take(dice.pick([0, 0, 0, 4]))
            .find_map(|heard| heard.probe)
        {
            frame.probe.get_or_insert(probe);
        }
        for seen in frame
            .probe
            .iter_mut()
            .flat_map(|probe| &mut probe.seen)
            .flatten()
        {
            seen.1 = u8::MAX;
        }
    }

    /// What follows a liar's `frame` on the same link.
    pub(super) fn further_frames(
        &mut self,
        frame: &Frame,
        bytes: &Bytes,
        quorum: Quorum,
    ) -> Vec<Bytes> {
        let mut more = Vec::new();
        if self.tries(Attack::Replay) {
            more.extend(self.replay(frame, quorum));
            keep(&mut self.frames, bytes.clone(), &mut self.dice);
        }
        if self.tries(Attack::Garble) {
            more.push(garble(bytes, &mut self.dice));
        }
        // A flood that answered every answer to it would never end.
        if self.uses(Attack::Flood) && self.dice.percent(10) {
            more.extend((0..3).map(|_| self.flood(frame.header).encode()));
        }
        more
    }

    fn replay(&mut self, current: &Frame, quorum: Quorum) -> Option<Bytes> {
        let mut old = Frame::decode(self.dice.choose(&self.frames)?, quorum).ok()?;
        // Others' requests would only bring answers, and further replays with them.
        (old.wants, old.survey) = (None, None);
        match self.dice.index(4) {
            0 => old.header.epoch = Epoch(off(old.header.epoch.0, &mut self.dice)),
            1 => {
                let now = current.header.applied;
                old.header = current.header;
                old.rows.iter_mut().for_each(|(round, _)| *round = now);
                old.offer.iter_mut().for_each(|offer| offer.round = now);
                old.entries
                    .iter_mut()
                    .for_each(|entries| entries.first = now);
            }
            _ => {}
        }
        Some(old.encode())
    }

    fn flood(&mut self, header: Header) -> Frame {
        let dice = &mut self.dice;
        let junk = Batch {
            label: BatchLabel {
                lane: ReplicaId::new(self.liars.first().map_or(0, |liar| *liar as u8)),
                number: dice.between(0, 8),
            },
            announcement: Some(Announcement::default()),
            stamp: smr_engine::Timestamp(dice.any()),
            audit: true,
            nonce: Some(Nonce(dice.any())),
            bundles: Vec::new(),
        };
        let mut row = Row::deciding(Decision::NoValue);
        rows::scramble(&mut row, self.n, &[Value::Skip], 50, dice);
        let round = |dice: &mut Dice| Round(off(header.applied.0.saturating_add(5), dice));
        let (junk, digest) = (junk.encode(), Digest(dice.bytes()));
        Frame {
            header,
            offer: Some(Offer {
                round: round(dice),
                value: Value::Batch(junk.digest()),
            }),
            batches: vec![junk, EncodedBatch(dice.bytes::<2048>().to_vec().into())],
            rows: (0..4)
                .map(|_| (round(dice), vec![row.clone(); self.n]))
                .collect(),
            wants: Some(Wants {
                entries: Some(Round(off(0, dice))),
                batches: vec![digest; 8],
                piece: Some(PieceName {
                    snapshot: digest,
                    chunk: Some(dice.any() as u32),
                    offset: 0,
                }),
                pin: Some(digest),
                reports: vec![ReplicaId::new(dice.any() as u8)],
            }),
            ..Frame::default()
        }
    }

    /// What a client hears in place of a liar's message.
    pub fn reply(&mut self, mut message: ToClient) -> Option<ToClient> {
        if self.uses(Attack::Silent) && self.zeal > 10 {
            return None;
        }
        let (outputs, status) = (
            self.tries(Attack::FalseOutputs),
            self.tries(Attack::FalseStatus),
        );
        let dice = &mut self.dice;
        match &mut message {
            ToClient::Position(_, (_, round), clock) if status => {
                (round.0, clock.0) = (off(round.0, dice), off(clock.0, dice));
            }
            ToClient::Answer(answer) if status => {
                answer.position.0 = off(answer.position.0, dice);
                answer.clock.0 = off(answer.clock.0, dice);
            }
            _ => {}
        }
        if let (ToClient::Reading(reading), true) = (&mut message, outputs) {
            // Every cell once held zero.
            let (mut packed, stale) = (Vec::new(), (tag::OK, Some(Bytes::from_static(&[0]))));
            let stale = codec::encode(&stale).ok()?;
            (0..dice.between(0, 4)).for_each(|_| Packed::push(&mut packed, &stale));
            reading.outputs = Packed(packed.into());
        }
        if let (ToClient::Answer(answer), true) = (&mut message, outputs) {
            // All liars tell the same lie.
            let mut packed = Vec::new();
            let wrong = codec::encode(&(tag::OK, Some(Bytes::from_static(&[42])))).ok()?;
            (0..4).for_each(|_| Packed::push(&mut packed, &wrong));
            let packed = Packed(packed.into());
            let applied =
                Verdict::Applied(outputs_digest(&answer.session, answer.sequence, &packed));
            let refused = Verdict::Refused(dice.pick([Refusal::NotAdmitted, Refusal::Early]));
            answer.verdict =
                dice.pick([applied, applied, answer.verdict, Verdict::TooOld, refused]);
            answer.outputs = Some(packed);
        }
        Some(message)
    }
}

fn garble(bytes: &[u8], dice: &mut Dice) -> Bytes {
    let mut bytes = bytes.to_vec();
    let at = dice.index(bytes.len());
    match (bytes.get_mut(at), dice.index(8)) {
        (Some(byte), 0..5) => *byte ^= 1 << dice.index(8),
        (Some(byte), 5 | 6) => *byte = dice.pick([0, 1, 251, 253, 255]),
        _ => bytes.truncate(at),
    }
    bytes.into()
}
