//! Applies one decided round. Any entry and any batch have a result, if the build has their rules.

use std::time::Duration;

use smr_mvc::ReplicaId;

use super::{
    application::Application,
    budget::Budget,
    clients::{ClientTable, Outputs, Past},
    erased::{AnyMachine, Ran},
    head::Head,
    oversight::Oversight,
    regime::{Regime, Ruleset},
};
use crate::{
    batch::{Batch, Entry, Value},
    codec,
    crypto::{Membership, Signer},
    feed::Position,
    id::{Digest, Epoch, PublicKey, Timestamp},
    machine::Context,
    outbox::{self, Emitted},
    request::{
        Bundle, CommandName, Packed, Refusal, Sequence, Session, Verdict, Wish, outputs_digest, tag,
    },
    settings::Rules,
    store::Fault,
    version::Version,
};

/// How far the agreed time of a command may be behind the moment at which its client sent it.
pub const MAX_TIME_LAG: Duration = Duration::from_secs(1);

/// The work of checking one signature.
const SIGNATURE_WORK: u64 = 100_000;

/// What a round goes by, besides the state and its entry.
#[derive(Clone, Copy)]
pub(crate) struct Setting<'a> {
    pub application: &'a Application,
    pub rules: &'a Rules,
    pub members: &'a Membership,
    /// Verifies amendments.
    pub checker: &'a dyn Signer,
    pub epoch: Epoch,
    pub oversight: Oversight<'a>,
}

/// The replicated state, wherever its parts are kept.
pub(super) struct Applier<'a> {
    pub head: &'a mut Head,
    pub clients: &'a mut ClientTable,
    pub app: &'a mut AnyMachine,
    pub setting: Setting<'a>,
}

/// What a round did.
#[derive(Default)]
pub(crate) struct Effects {
    pub replies: Vec<Reply>,
    /// The bundles that their lanes had no budget left for.
    pub left: Vec<(ReplicaId, Bundle)>,
    pub commands: u64,
    pub emitted: Vec<Emitted>,
    /// It carried a bundle that had yet to apply, or woke the state machine.
    pub fruitful: bool,
    /// A checkpoint falls after it.
    pub checkpoint: bool,
    /// These rules are in force from the next round on.
    pub switched: Option<Version>,
    /// It closed the era.
    pub closed: bool,
}

/// What became of one bundle.
pub(crate) struct Reply {
    pub session: Session,
    pub sequence: Sequence,
    pub verdict: Verdict,
    pub outputs: Option<Packed>,
    /// The lane that carried it.
    pub lane: ReplicaId,
}

impl Past {
    pub(crate) fn into_reply(self, session: Session, sequence: Sequence, lane: ReplicaId) -> Reply {
        let (verdict, outputs) = match self {
            Past::Applied(outputs) => (Verdict::Applied(outputs.digest), Some(outputs.packed)),
            Past::TooOld => (Verdict::TooOld, None),
        };
        Reply {
            session,
            sequence,
            verdict,
            outputs,
            lane,
        }
    }
}

impl Applier<'_> {
    /// `named` holds the batches that the entry names, less any that do not decode. After an
    /// error, the round counts as applied, and the state is good for nothing.
    pub fn round(&mut self, entry: &Entry, named: Vec<(Digest, Batch)>) -> Result<Effects, Fault> {
        let (round, quorum) = (self.head.round, self.setting.members.quorum);
        let (slot, was_closed) = (self.head.slot(ReplicaId::new(0), quorum), self.is_closed());
        let batches = self.take_lanes(entry, named);
        let applied = match was_closed {
            true => Ok(self.pass_over(&batches)),
            false => self.apply_batches(&batches),
        };
        self.head.chain = entry.chain(round, &self.head.chain);
        self.head.round = round.plus(1);
        let mut effects = applied.map_err(|why| {
            Fault::Unfit(format!(
                "this build cannot go on with the log at slot {slot}: {why}; run a build that can"
            ))
        })?;

        if let Some(closing) = self.head.tenure.closing.as_mut().filter(|_| !was_closed) {
            (closing.chain, effects.closed) = (self.head.chain, true);
        }
        self.head.slots = self.head.slots.saturating_add(quorum.n() as u64);
        let time = self.head.time(quorum);
        let audit = batches.iter().any(|batch| batch.audit).then_some(time);
        let size = self.app.size_hint();
        effects.checkpoint = self.head.regime.take_checkpoint()
            || self.head.is_checkpoint(self.setting.rules, size, audit);
        if effects.checkpoint {
            (self.head.slots, self.head.bytes, self.head.checkpointed) = (0, 0, time);
            self.clients.refresh(self.head.round);
        }
        let verdicts: Vec<Verdict> = effects.replies.iter().map(|reply| reply.verdict).collect();
        let mut results = codec::encode(&verdicts).unwrap_or_default();
        for Emitted { topic, payload } in &effects.emitted {
            results.extend(
                Digest::of("smr notification 1", &[topic, payload])
                    .short()
                    .to_le_bytes(),
            );
        }
        self.head.emitted = self.head.emitted.wrapping_add(effects.emitted.len() as u64);
        self.head.extend_trace(&results);
        Ok(effects)
    }

    /// Whether an earlier round closed the era. A record that does not verify is dropped.
    fn is_closed(&mut self) -> bool {
        let closed_by = self
            .head
            .closed_by(self.setting.members, self.setting.checker);
        if closed_by.is_none() {
            self.head.tenure.closing = None;
        }
        closed_by.is_some()
    }

    /// A round of a closed era applies no bundle and answers none: clients send them again.
    fn pass_over(&mut self, batches: &[Batch]) -> Effects {
        for bundle in batches.iter().flat_map(|batch| &batch.bundles) {
            self.head.bytes = self.head.bytes.saturating_add(bundle.weight() as u64);
        }
        self.note_announcements(batches);
        Effects::default()
    }

    fn note_announcements(&mut self, batches: &[Batch]) {
        for batch in batches {
            if let Some(announcement) = batch.announcement {
                let quorum = self.setting.members.quorum;
                self.head
                    .regime
                    .announce(batch.label.lane, announcement, quorum);
            }
        }
    }

    /// Notes what each lane's slot says of the lane, and gives the batches that apply.
    fn take_lanes(&mut self, entry: &Entry, mut named: Vec<(Digest, Batch)>) -> Vec<Batch> {
        let (mut served, mut batches) = (Vec::new(), Vec::new());
        for (id, value) in self.setting.members.quorum.replicas().zip(&entry.0) {
            let label = self.head.next_label(id);
            let Some(lane) = self.head.lanes.get_mut(id.index()) else {
                break;
            };
            let is_next = |(digest, batch): &(Digest, Batch)| {
                *value == Some(Value::Batch(*digest)) && batch.label == label
            };
            let next = named
                .iter()
                .position(is_next)
                .map(|found| named.swap_remove(found).1);
            served.push(next.is_some() || matches!(value, Some(Value::Pass(_))));
            if let Some(Value::Pass(stamp)) = value {
                lane.stamp = *stamp;
            } else if let Some(next) = next {
                (lane.stamp, lane.next) = (next.stamp, lane.next.wrapping_add(1));
                batches.push(next);
            }
        }
        self.head.score(&served, self.setting.members.quorum);
        batches
    }

    fn apply_batches(&mut self, batches: &[Batch]) -> Result<Effects, String> {
        let mut effects = Effects::default();
        if !self.head.regime.founded {
            match batches.first() {
                Some(first) => self.found(first)?,
                None => return Ok(effects),
            }
        }
        let rules = self.head.regime.rules;
        let run = || outbox::gather(|| self.run_round(batches, &mut effects));
        let ((), emitted) = codec::with_canon(rules.canon(), run);
        if rules == Ruleset::Fair {
            effects.emitted = emitted;
        }
        if !batches.is_empty() {
            effects.switched = self.hear_announcements(batches)?;
        }
        Ok(effects)
    }

    fn run_round(&mut self, batches: &[Batch], effects: &mut Effects) {
        let (quorum, epoch) = (self.setting.members.quorum, self.setting.epoch);
        let waking = Context {
            slot: self.head.slot(ReplicaId::new(0), quorum),
            client: PublicKey::default(),
            time: self.head.time(quorum),
            epoch,
        };
        effects.fruitful = self.head.regime.rules == Ruleset::Fair && self.app.wake_if_due(&waking);
        let contexts = batches
            .iter()
            .filter_map(|batch| self.batch(batch, waking.time, effects));
        if let Some(last) = contexts.fold(None, |_, context| Some(context)) {
            self.app.end_round(&last);
        }
    }

    /// Starts the log under the rules of its `first` batch. Until then, a correct replica
    /// proposes only batches of its own build, so a liar cannot choose them.
    fn found(&mut self, first: &Batch) -> Result<(), String> {
        self.head.regime = match first.announcement {
            Some(announcement) => Regime::founded_by(announcement, self.setting.members.quorum)?,
            None => Regime::unannounced(),
        };
        let version = first.announcement.unwrap_or_default().build.app;
        if self.app.version() != version {
            *self.app = self.setting.application.genesis_of(version)?;
        }
        Ok(())
    }

    /// Switches to newer rules, if the batches complete the word for that.
    fn hear_announcements(&mut self, batches: &[Batch]) -> Result<Option<Version>, String> {
        let (quorum, application) = (self.setting.members.quorum, self.setting.application);
        let in_force = self.head.version(self.app);
        self.note_announcements(batches);
        let regime = &mut self.head.regime;
        let Some(next) = regime.switch_due(in_force, quorum) else {
            return Ok(None);
        };
        let switches = |why| format!("the cluster switches to {next} there, and {why}");
        let rules = Ruleset::of(next.framework).map_err(switches)?;
        application.recast(self.app, regime.rules.canon(), rules.canon());
        regime.rules = rules;
        while self.app.version() < next.app {
            let old = std::mem::replace(self.app, application.genesis());
            let upgraded = codec::with_canon(regime.rules.canon(), || application.upgrade(old));
            let (new, same_clients) = upgraded.map_err(switches)?;
            if !same_clients {
                regime.oldest_client = new.version();
            }
            *self.app = new;
        }
        regime.withdraw_stances();
        regime.leave_behind();
        Ok(Some(next))
    }

    /// Gives the context of its last command, if one applied.
    fn batch(&mut self, batch: &Batch, time: Timestamp, effects: &mut Effects) -> Option<Context> {
        let (lane, fair) = (batch.label.lane, self.head.regime.rules == Ruleset::Fair);
        let (mut budget, mut last) = (Budget::LANE, None);
        for (place, bundle) in (1..).zip(&batch.bundles) {
            // A bundle weighs on the log whether or not it applies.
            self.head.bytes = self.head.bytes.saturating_add(bundle.weight() as u64);
            let reply = |past: Past| past.into_reply(bundle.session, bundle.sequence, lane);
            let past = self.clients.past(bundle);
            effects.fruitful |= past.is_none();
            let unborn = (bundle.born > self.head.round).then_some(Past::TooOld);
            if fair && past.is_none() && unborn.is_some() {
                // It has had its turn, or a liar could pad its batches with it for ever.
                self.remember(bundle, None);
            }
            if let Some(past) = past.or(unborn) {
                effects.replies.push(reply(past));
                continue;
            }
            if fair && is_early(bundle, time) {
                effects.replies.push(Reply {
                    verdict: Verdict::Refused(Refusal::Early),
                    ..reply(Past::TooOld)
                });
                continue;
            }
            let allowance = match fair {
                true => budget.share(batch.bundles.len() - place),
                false => Some(budget.outputs_only()),
            };
            let Some(allowance) = allowance else {
                effects.left.push((lane, bundle.clone()));
                continue;
            };
            let context = Context {
                slot: self.head.slot(lane, self.setting.members.quorum),
                client: bundle.session.client,
                time,
                epoch: self.setting.epoch,
            };
            let ran = self.run(bundle, &context, allowance);
            budget = budget.minus(ran.spent);
            effects.commands += ran.commands;
            last = (ran.commands > 0).then_some(context).or(last);
            effects.replies.push(reply(self.record(bundle, ran)));
        }
        last
    }

    fn run(&mut self, bundle: &Bundle, context: &Context, allowance: Budget) -> Ran {
        let (manner, version) = (bundle.terms.unwrap_or_default().manner, self.app.version());
        let before = if self.head.regime.rules == Ruleset::Fair {
            outbox::count()
        } else {
            0
        };
        let mut ran = match manner.wish {
            Wish::Amend => return self.amend(&bundle.commands),
            Wish::Position => Ran::without_applying(&bundle.commands, &[tag::OK]),
            _ if self.head.regime.serves(manner.dialect, version) => {
                self.run_commands(bundle, context, allowance)
            }
            // The refusal is the commands' output, so the bundle cannot apply after a later switch.
            _ => {
                let refusal = [&[tag::OTHER_VERSION][..], &version.to_le_bytes()].concat();
                Ran::without_applying(&bundle.commands, &refusal)
            }
        };
        if manner.wish != Wish::Output {
            ran.emitted
                .retain(|_| self.head.regime.rules == Ruleset::Fair);
            let (epoch, number) = (self.setting.epoch, self.head.emitted);
            ran.add_positions(Position { epoch, number }, before);
        }
        ran
    }

    /// Only the first command counts, so that a bundle costs one amendment's signatures at most.
    fn amend(&mut self, commands: &Packed) -> Ran {
        let (
            mut ran,
            Setting {
                members, checker, ..
            },
        ) = (Ran::default(), self.setting);
        let Some(encoded) = commands.items().next() else {
            return ran;
        };
        let output = (tag::OK, self.head.amend(encoded, members, checker));
        Packed::push(
            &mut ran.outputs,
            &codec::encode(&output).unwrap_or_default(),
        );
        let checks = members.charter.administrators.len() as u64;
        ran.spent = Budget::of_command(encoded.len(), ran.outputs.len(), checks * SIGNATURE_WORK);
        ran
    }

    fn run_commands(&mut self, bundle: &Bundle, context: &Context, allowance: Budget) -> Ran {
        let name = CommandName {
            chain: self.head.chain,
            slot: context.slot,
            signature: bundle.signature,
            index: None,
        };
        let watch = self.setting.oversight.watch(name, bundle);
        if watch.has_skips() {
            self.head.regime.leave_behind();
        }
        self.app.apply(&bundle.commands, context, allowance, &watch)
    }

    fn record(&mut self, bundle: &Bundle, ran: Ran) -> Past {
        let packed = Packed(ran.outputs.into());
        let digest = outputs_digest(&bundle.session, bundle.sequence, &packed);
        let outputs = Outputs { packed, digest };
        self.remember(bundle, Some(outputs.clone()));
        Past::Applied(outputs)
    }

    fn remember(&mut self, bundle: &Bundle, outputs: Option<Outputs>) {
        let limits = (self.setting.rules.sessions, self.head.regime.rules);
        self.clients
            .record(bundle, self.head.round, outputs, limits);
    }
}

/// Whether the agreed `time` has yet to come near the moment at which the bundle was sent.
fn is_early(bundle: &Bundle, time: Timestamp) -> bool {
    let sent = bundle.terms.unwrap_or_default().sent;
    sent > time && sent.distance(time) > MAX_TIME_LAG
}
