//! What must hold from one era to the next.

use std::collections::BTreeMap;

use smr_engine::{
    Epoch, Era, Round, SlotResult,
    era::{Activation, Chain, file_prefix},
    store::{Disk, aside_origin},
};

use super::Checks;
use crate::{
    calls::Proposal,
    failure::{Checked, require},
    node::{Node, Role},
    witness::Sighting,
};

/// Checks that a node's `activation` names the same charter and state as the first of its era.
pub(crate) fn is_the_one(node: usize, activation: &Activation, chain: &Chain) -> Checked {
    let named = |it: &Activation| (it.amendment.charter.hash(), it.opening.checkpoint);
    let first = chain.activation(activation.amendment.charter.era);
    let (own, first) = (named(activation), first.map(|first| named(first)));
    require!(
        first == Some(own),
        OneLog,
        "node {node} enters an era with {own:?}, after {first:?}"
    );
    Ok(())
}

/// Checks that the old era may go: `n - t` of the new `voters` have its state, or are liars.
pub(crate) fn is_held<'a>(
    activation: &Activation,
    voters: impl Iterator<Item = &'a Node>,
) -> Checked {
    let (charter, digest) = (
        &activation.amendment.charter,
        activation.opening.checkpoint.digest,
    );
    let has_it = |node: &&Node| {
        let stores = (node.site.iter().map(|site| &site.premises))
            .map(|premises| premises.store(charter, &premises.seat(charter)));
        let mut manifests = stores.map(|store| store.manifest(&digest));
        node.role == Role::Byzantine || manifests.any(|found| matches!(found, Ok(Some(_))))
    };
    let (holders, n) = (voters.filter(has_it).count(), charter.voters.len());
    require!(
        holders >= n - (n - 1) / 3,
        Kept,
        "era {} begins while {holders} of its {n} voters have its state",
        charter.era
    );
    Ok(())
}

/// Checks that each administrator was told the truth.
pub(crate) fn were_told(proposals: &[Proposal], chain: &Chain) -> Checked {
    for Proposal { amendment, verdict } in proposals {
        let (charter, Some(Ok(verdict))) = (&amendment.charter, verdict) else {
            continue;
        };
        let has_taken_effect = chain.named(&charter.hash()).is_some();
        // One that is sent again two eras later is too late to be recognized.
        let is_long_past = has_taken_effect && charter.era < chain.last().charter.era;
        require!(
            verdict.is_ok() == has_taken_effect || is_long_past,
            Answers,
            "the administrator of {:?} in era {} is told {verdict:?}",
            charter.hash(),
            charter.era
        );
    }
    Ok(())
}

/// Checks that a node keeps files of no era but the last two, besides its activations.
pub(crate) fn is_tidy(index: usize, node: &Node, chain: &Chain) -> Checked {
    let last = chain.last().charter.era;
    let kept = Vec::from_iter(
        chain
            .eras()
            .rev()
            .take(2)
            .map(|it| file_prefix(&it.charter)),
    );
    for name in node.disk.list().unwrap_or_default() {
        let is_of = |prefix: &String| match prefix.is_empty() {
            true => !name.starts_with("era-"),
            false => name.starts_with(prefix),
        };
        let is_lasting = name.starts_with("activation") || aside_origin(&name).is_some();
        // The first era shares the folder with files that are not a replica's.
        let is_stray = !name.starts_with("era-") && name.ends_with(".tmp");
        require!(
            kept.iter().any(is_of) || is_lasting || is_stray,
            Bounds,
            "node {index} still has {name} in era {last}"
        );
    }
    Ok(())
}

impl Checks {
    /// Numbers the slots of all eras by counting them, and holds every command to that.
    pub(crate) fn check_slots(&self, chain: &Chain) -> Checked {
        let mut applied = BTreeMap::<u64, Vec<_>>::new();
        for seen in self.history.sightings() {
            let later = applied
                .last_key_value()
                .filter(|it| *it.0 > seen.context.slot.0);
            require!(later.is_none(), OneLog, "slots go back at {seen:?}");
            applied.entry(seen.context.slot.0).or_default().push(seen);
        }
        let opening = |era: Era| chain.activation(era).map(|it| it.opening.checkpoint);
        let mut slot = 0;
        for members in chain.eras() {
            let (era, lanes) = (members.charter.era, members.quorum.n() as u64);
            let (first, end) = (opening(era).unwrap_or_default().round, opening(era.next()));
            require!(
                members.first_slot(first).0 == slot,
                OneLog,
                "era {era} shows its first slot as {}, after {slot} slots",
                members.first_slot(first)
            );
            let rounds = (self.log).range((era, Epoch(0), first)..(era.next(), Epoch(0), Round(0)));
            for ((.., round), log) in rounds {
                let (start, is_open) = (
                    slot + (round.0 - first.0) * lanes,
                    end.is_none_or(|end| *round < end.round),
                );
                let commands = applied.range(start..start + lanes * u64::from(is_open));
                let commands = Vec::from_iter(commands.flat_map(|(_, seen)| seen).copied());
                let is_in_place = |seen: &&&Sighting| {
                    log.slots[(seen.context.slot.0 - start) as usize].0 == SlotResult::Batch
                        && !members.is_revoked(&seen.context.client)
                };
                require!(
                    commands.iter().filter(is_in_place).count() as u64 == log.commands,
                    OneLog,
                    "era {era} applies {log:?}, and its slots from {start} on have {commands:?}"
                );
                require!(
                    end.is_none_or(|end| end.round.0 != round.0 + 1 || end.chain == log.chain),
                    OneLog,
                    "era {} does not go on from {log:?}",
                    era.next()
                );
            }
            slot += end.map_or(0, |end| end.round.0.saturating_sub(first.0)) * lanes;
        }
        Ok(())
    }
}
