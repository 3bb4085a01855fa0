//! Lies about what a liar's own lane holds.

use bytes::Bytes;
use smr_engine::{
    Round, Signature, Timestamp,
    batch::{Batch, EncodedBatch, Value},
    codec,
    request::{Bundle, Packed, Sequence, Session},
    version::Stance,
    wire::Frame,
};

use super::{Adversary, Attack};
use crate::{keys::Keys, witness::CallId};

impl Adversary {
    /// Gives each camp its own offer, and votes for it there.
    pub(super) fn forge_offer(&mut self, frame: &mut Frame, me: usize, to: usize, keys: &Keys) {
        let splits = self.uses(Attack::Equivocate) || self.follows_rows();
        let camp = if splits { self.camp(to) } else { 0 };
        if camp > 0 || self.uses(Attack::ForgeCommands) {
            for batch in &mut frame.batches {
                if batch.label().is_some_and(|label| label.lane.index() == me) {
                    let forgery = self.forgery(batch, camp, keys);
                    *batch = forgery;
                }
            }
            let offered = frame.offer.iter_mut().map(|offer| &mut offer.value);
            let rows = frame.rows.iter_mut();
            let proposed = rows.filter_map(|(_, rows)| rows[me].vbb.init.sent.as_mut());
            offered
                .chain(proposed)
                .for_each(|value| *value = self.variant(*value, camp));
        }
        if self.uses(Attack::Withhold) && self.camp(to) > 0 {
            frame.batches.clear();
            frame.offer.take_if(|_| self.zeal < 100);
        }
    }

    fn variant(&self, value: Value, camp: u64) -> Value {
        match value {
            Value::Pass(stamp) => Value::Pass(ahead(stamp, camp)),
            Value::Batch(digest) => (self.forgeries.get(&(digest, camp)))
                .map_or(value, |forgery| Value::Batch(forgery.digest())),
            Value::Skip => value,
        }
    }

    fn forgery(&mut self, original: &EncodedBatch, camp: u64, keys: &Keys) -> EncodedBatch {
        let name = (original.digest(), camp);
        let is_forged = self.forgeries.values().any(|forgery| forgery == original);
        if let (false, false, Some(mut batch)) = (
            is_forged,
            self.forgeries.contains_key(&name),
            original.decode(),
        ) {
            batch.stamp = ahead(batch.stamp, camp);
            if self.uses(Attack::ForgeCommands) {
                self.tamper(&mut batch, keys);
            }
            self.forgeries.insert(name, batch.encode());
        }
        self.forgeries.get(&name).unwrap_or(original).clone()
    }

    fn tamper(&mut self, batch: &mut Batch, keys: &Keys) {
        let dice = &mut self.dice;
        // These pass every check, and must apply once at most.
        for _ in 0..dice.between(1, 4) {
            batch.bundles.extend(dice.choose(&self.bundles).cloned());
        }
        dice.shuffle(&mut batch.bundles);
        batch.audit |= dice.percent(20);
        let Some(bundle) = batch.bundles.first_mut() else {
            return;
        };
        match dice.index(14) {
            0 => (bundle.sequence.0, bundle.commands) = (bundle.sequence.0 + 1, invented()),
            1 => bundle.sequence.0 += 1000,
            2 => bundle.session.channel += 100,
            3 => bundle.born.0 += 1,
            4 => {
                let stranger = keys.stranger(dice);
                (bundle.session.client, bundle.commands) = (stranger.public(), invented());
                bundle.permit.take_if(|_| dice.percent(50));
                bundle.signature = stranger.sign(&bundle.digest(&keys.members.cluster));
            }
            5 => batch.label.number = batch.label.number.wrapping_add(dice.pick([1, u64::MAX])),
            6 => batch.label.lane = smr_engine::ReplicaId::new(dice.index(self.n + 1) as u8),
            7 => batch.stamp = Timestamp(u64::MAX),
            8 => bundle.terms.get_or_insert_default().sent = Timestamp(0),
            9 => {
                let announcement = batch.announcement.get_or_insert_default();
                announcement.stance = dice.pick([Stance::Confirms, Stance::Insists]);
                announcement.build.app = dice.pick([0, 1, u32::MAX]);
                announcement.build.framework = dice.pick([0, 2]);
            }
            _ => {}
        }
    }

    /// A bundle with no command, from the client that the adversary has had admitted.
    pub fn own_bundle(&mut self, channel: u32, born: Round, keys: &Keys) -> Bundle {
        let new = || (keys.stranger(&mut self.dice), Sequence(0));
        let (signer, sequence) = self.client.get_or_insert_with(new);
        sequence.0 += 1;
        let mut bundle = Bundle {
            session: Session {
                client: signer.public(),
                instance: 0,
                channel,
            },
            sequence: *sequence,
            born,
            commands: Packed::default(),
            permit: Some(keys.permit(&signer.public())),
            signature: Signature::default(),
            terms: None,
        };
        bundle.signature = signer.sign(&bundle.digest(&keys.members.cluster));
        bundle
    }
}

/// Camp 1 hears a time that is a day ahead.
fn ahead(stamp: Timestamp, camp: u64) -> Timestamp {
    Timestamp(stamp.0.saturating_add(camp * 86_400_000))
}

/// A command that no client of the run has submitted.
fn invented() -> Packed {
    let command =
        codec::encode(&(CallId(u64::MAX), Bytes::new(), Bytes::new())).unwrap_or_default();
    let mut packed = Vec::new();
    Packed::push(&mut packed, &command);
    Packed(packed.into())
}
