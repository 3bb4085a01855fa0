//! The latest attestations of each consumer, as replicated state.
//!
//! A key writes only its own row, so a liar can neither change nor push out another's word.

use std::collections::BTreeMap;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};
use smr_engine::keys;

use super::{
    Height, Verdict,
    attestation::{Attestation, Attesters, Backed, Statement},
};
use crate::{Context, PublicKey};

/// The most keys that have a row. A further one replaces the one that has been silent longest.
pub(super) const MAX_ROWS: usize = 1024;
/// The most heights in a row: the greatest stay.
pub(super) const MAX_HEIGHTS: usize = 32;
/// The most attesters that one command names.
pub(super) const MAX_ATTESTERS: usize = 256;
/// About the most that a row takes in a snapshot.
const ROW_BYTES: u64 = 150 * MAX_HEIGHTS as u64;
/// The work of checking a signature, and of reading one row.
const SIGNATURE_NANOS: u64 = 100_000;
const ROW_NANOS: u64 = 5_000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Register {
    rows: OrdMap<PublicKey, Row>,
    /// How many attestations it has taken. Unlike the agreed time, this never steps back.
    taken: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Row {
    /// `taken`, as of its latest attestation.
    heard: u64,
    attestations: BTreeMap<Height, Attestation>,
}

impl Register {
    pub fn bytes(&self) -> u64 {
        self.rows.len() as u64 * ROW_BYTES
    }

    /// Records the client's attestation, in place of any that it made at that height.
    pub fn attest(
        &mut self,
        attestation: Attestation,
        attesters: &[PublicKey],
        context: &Context,
    ) -> Result<Verdict, String> {
        let (attesters, statement) = (admit(attesters, context)?, attestation.statement);
        context.charge(SIGNATURE_NANOS);
        if !keys::verify(&context.client, &statement.digest(), &attestation.signature) {
            return Err("the attestation is not signed with the client's own key".into());
        }
        self.record(context.client, attestation);
        let said = |key: &PublicKey| match *key == context.client {
            true => Some(statement),
            false => Some(
                self.rows
                    .get(key)?
                    .attestations
                    .get(&statement.height)?
                    .statement,
            ),
        };
        let (same, other): (Vec<_>, Vec<_>) =
            (attesters.0.iter().filter_map(said)).partition(|said| *said == statement);
        Ok(if other.len() >= attesters.weak() {
            Verdict::Disputed
        } else if same.len() >= attesters.live() {
            Verdict::Confirmed
        } else {
            Verdict::Open
        })
    }

    fn record(&mut self, key: PublicKey, attestation: Attestation) {
        if self.rows.len() >= MAX_ROWS && !self.rows.contains_key(&key) {
            let silent = self.rows.iter().map(|(key, row)| (row.heard, *key)).min();
            if let Some((_, key)) = silent {
                self.rows.remove(&key);
            }
        }
        self.taken = self.taken.wrapping_add(1);
        let row = self.rows.entry(key).or_default();
        row.heard = self.taken;
        row.attestations
            .insert(attestation.statement.height, attestation);
        if row.attestations.len() > MAX_HEIGHTS {
            row.attestations.pop_first();
        }
    }

    /// What `t + 1` attesters say at `height`, or at the greatest height where so many agree.
    pub fn attested(
        &self,
        height: Option<Height>,
        attesters: &[PublicKey],
        context: &Context,
    ) -> Result<Option<Backed>, String> {
        let attesters = admit(attesters, context)?;
        let mut signed = BTreeMap::<Statement, Vec<_>>::new();
        for key in &attesters.0 {
            let all = self
                .rows
                .get(key)
                .into_iter()
                .flat_map(|row| row.attestations.values());
            for one in all.filter(|one| height.is_none_or(|height| height == one.statement.height))
            {
                signed
                    .entry(one.statement)
                    .or_default()
                    .push((*key, one.signature));
            }
        }
        let backed = signed
            .into_iter()
            .filter(|(_, signatures)| signatures.len() >= attesters.weak());
        let best =
            backed.max_by_key(|(statement, signatures)| (statement.height, signatures.len()));
        Ok(best.map(|(statement, signatures)| Backed {
            statement,
            signatures,
        }))
    }
}

fn admit(attesters: &[PublicKey], context: &Context) -> Result<Attesters, String> {
    let count = attesters.len();
    if !(1..=MAX_ATTESTERS).contains(&count) {
        return Err(format!(
            "it takes 1 to {MAX_ATTESTERS} attesters, not {count}"
        ));
    }
    context.charge(count as u64 * ROW_NANOS);
    Ok(Attesters::new(attesters))
}
