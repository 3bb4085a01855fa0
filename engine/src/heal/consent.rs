//! Whether a loss may go ahead, and the losses that have.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::{
    batch::Nonce,
    id::{Digest, Timestamp},
    loss::{Loss, Order, PendingLoss, Ruling},
    settings::OnLoss,
    store::{Fault, Store},
    time::{Now, Since},
};

/// History that going on would give up.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Stake {
    /// Names the plan and its loss, for as long as neither changes.
    pub plan: Digest,
    pub decider: Decider,
    pub holdings: Vec<(ReplicaId, String)>,
    pub keeps: String,
    pub loses: String,
}

/// Whose decision a loss is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Decider {
    /// The evidence says that no client was answered from this history, so one faulty replica
    /// needs no operator. It is recorded all the same.
    Evidence,
    /// An operator's, about this replica's own history.
    OperatorOfReplica,
    /// An operator's, about the whole cluster's.
    OperatorOfCluster,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Consent {
    /// What it waits for, and when that was last found to be needed.
    pending: Option<(PendingLoss, Since)>,
    /// The plan that an operator accepted. It is not stored, so it ends with this life.
    accepted: Option<Digest>,
    /// A copy of the file of losses.
    losses: Vec<Loss>,
}

impl Consent {
    pub fn new(losses: Vec<Loss>) -> Consent {
        Consent {
            losses,
            ..Consent::default()
        }
    }

    /// Whether `stake` may be given up now.
    pub fn covers(&self, stake: &Stake, setting: OnLoss) -> bool {
        stake.decider == Decider::Evidence
            || setting == OnLoss::Proceed
            || self.accepted == Some(stake.plan)
    }

    /// As [`Consent::covers`]. If it does not, the replica asks its operator.
    pub fn allows(
        &mut self,
        stake: &Stake,
        setting: OnLoss,
        now: Now,
        draw: impl FnOnce() -> Nonce,
    ) -> bool {
        let covered = self.covers(stake, setting);
        if !covered {
            self.ask(stake, Since::start(now), draw());
        }
        covered
    }

    /// Waits for an operator's word on `stake`. `fresh` makes the ticket of a new wait, so that
    /// no earlier order fits it. The cluster's question goes before this replica's own.
    fn ask(&mut self, stake: &Stake, since: Since, fresh: Nonce) {
        let whole_cluster = stake.decider == Decider::OperatorOfCluster;
        match &mut self.pending {
            Some((pending, seen)) if pending.plan == stake.plan => *seen = since,
            Some((pending, _)) if pending.whole_cluster && !whole_cluster => {}
            other => {
                let pending = PendingLoss {
                    plan: stake.plan,
                    ticket: ticket(&stake.plan, fresh),
                    whole_cluster,
                    holdings: stake.holdings.clone(),
                    keeps: stake.keeps.clone(),
                    loses: stake.loses.clone(),
                };
                *other = Some((pending, since));
            }
        }
    }

    /// Takes an operator's word on `ticket`.
    fn accept(&mut self, ticket: &Digest) {
        if let Some((pending, _)) = self
            .pending
            .take_if(|(pending, _)| pending.ticket == *ticket)
        {
            self.accepted = Some(pending.plan);
        }
    }

    /// Ends a wait that nothing has called for in `period`.
    pub fn expire(&mut self, now: Now, period: Duration) {
        self.pending.take_if(|(_, seen)| seen.is_over(now, period));
    }

    /// Ends a wait for a plan of the whole cluster, which has another one now.
    pub fn withdraw(&mut self) {
        self.pending.take_if(|(pending, _)| pending.whole_cluster);
    }

    pub fn pending(&self) -> Option<&PendingLoss> {
        self.pending.as_ref().map(|(pending, _)| pending)
    }

    pub fn losses(&self) -> &[Loss] {
        &self.losses
    }

    /// Carries out an order that binds this replica.
    pub fn obey(&mut self, order: &Order, store: &Store) -> Result<(), Fault> {
        match order.ruling {
            Ruling::Accept => self.accept(&order.ticket),
            Ruling::Acknowledge => {
                store.remove_loss(&order.ticket)?;
                self.losses.retain(|loss| loss.ticket != order.ticket);
            }
            Ruling::Skip | Ruling::Switch => {}
        }
        Ok(())
    }

    /// Only an order ends a loss, so whichever of memory and the file lacks one gets it back.
    pub fn refresh(&mut self, store: &Store) -> Result<(), Fault> {
        self.losses = store.add_losses(&self.losses)?;
        Ok(())
    }
}

impl Stake {
    /// The record of giving it up `at` that time.
    pub fn to_loss(&self, at: Timestamp, fresh: Nonce) -> Loss {
        Loss {
            ticket: ticket(&self.plan, fresh),
            at,
            what: self.loses.clone(),
            aside: None,
        }
    }
}

fn ticket(plan: &Digest, fresh: Nonce) -> Digest {
    Digest::of("smr ticket 1", &[&plan.0, &fresh.0.to_le_bytes()])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stake(plan: u8) -> Stake {
        Stake {
            plan: Digest([plan; 32]),
            decider: Decider::OperatorOfCluster,
            holdings: Vec::new(),
            keeps: String::new(),
            loses: String::new(),
        }
    }

    fn ask(consent: &mut Consent, plan: u8, fresh: u64) -> Digest {
        consent.ask(&stake(plan), Since::default(), Nonce(fresh));
        consent.pending().unwrap().ticket
    }

    #[test]
    fn an_order_covers_one_plan_in_one_wait() {
        let mut consent = Consent::default();
        let ticket = ask(&mut consent, 1, 1);
        assert_eq!(ask(&mut consent, 1, 2), ticket);
        assert!(!consent.covers(&stake(1), OnLoss::Ask));
        consent.accept(&ticket);
        assert!(consent.covers(&stake(1), OnLoss::Ask) && !consent.covers(&stake(2), OnLoss::Ask));

        let mut later = Consent::default();
        ask(&mut later, 1, 3);
        later.accept(&ticket);
        assert!(!later.covers(&stake(1), OnLoss::Ask) && later.pending().is_some());
        assert!(later.covers(&stake(1), OnLoss::Proceed));
    }
}
