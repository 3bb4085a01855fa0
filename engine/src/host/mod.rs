//! One machine through all eras: it runs the engine of the era that its chain ends in.
//!
//! A driver steps the [engine](Host::engine_mut) as ever, and calls [`Host::settle`] after it has
//! carried out the outputs. Replicas' indexes hold within one era only. So when that call replaces
//! the engine, the driver drops the frames that wait, and links anew. Two ends of different eras
//! exchange activations, and nothing else.

mod coinless;
mod copies;

use std::{io, sync::Arc};

use self::{coinless::Coinless, copies::Copies};
use crate::{
    charter::Charter,
    crypto::{Membership, Signer},
    engine::Engine,
    era::{Chain, Learned, Premises, Seat, Unproven, folder_of},
    execute::Application,
    id::{Digest, Era},
    settings::Tuning,
    setup::Setup,
    status::{Event, Health, Role, Status, VoterStatus},
    store::{Disk, OpenError},
    time::{Now, Since},
};

/// A fork is reported for this many audits after it was last shown.
const FORK_AUDITS: u32 = 8;

/// Code, configuration and keys, whatever the era.
#[derive(Clone)]
pub struct HostSetup {
    /// The chain of its `cluster.toml`.
    pub chain: Chain,
    /// Its keys and its data folder.
    pub premises: Premises,
    /// Where activations go besides the data folder, so that they outlast a rollback of that.
    pub shelf: Option<Arc<dyn Disk>>,
    /// Its own settings.
    pub tuning: Tuning,
    /// The state machine that it replicates.
    pub app: Application,
    /// Randomness for nonces, fresh at each start.
    pub seed: u64,
}

/// A replica that follows its cluster from era to era.
pub struct Host {
    setup: HostSetup,
    copies: Copies,
    /// All that it knows to have taken effect. It may be ahead of the engine.
    chain: Chain,
    engine: Engine,
    seat: Seat,
    voters: Arc<[VoterStatus]>,
    /// The engines that it has opened.
    opened: u64,
    audited: Since,
    /// When entering the next era last failed.
    failed: Option<Since>,
    /// The era in which its chain was last shown to have a sibling, and when.
    fork: Option<(Era, Since)>,
}

impl Host {
    /// Opens the era that its stored activations end in, and goes on to that of its configuration.
    pub fn open(setup: HostSetup, now: Now) -> Result<Host, OpenError> {
        let disks = setup.shelf.iter().chain([&setup.premises.disk]).cloned();
        let copies = Copies::new(disks.collect(), &setup.chain, setup.premises.keys.key());
        copies.refusal().map_or(Ok(()), Err)?;
        let mut chain = setup.chain.up_to(Era(0));
        let fork = copies.extend(&mut chain).fork;
        // The shelf is configuration, so this is a mistake. To go on would revive an old era.
        let unproven = chain.last().charter.era.next();
        if copies.has_shelved(unproven) && setup.chain.get(unproven).is_none() {
            return Err(OpenError::Activation(unproven));
        }
        let (seat, engine) = open_engine(&setup, &chain, 0, now)?;
        let mut host = Host {
            voters: describe(chain.last()),
            fork: fork.map(|era| (era, Since::start(now))),
            setup,
            copies,
            chain,
            engine,
            seat,
            opened: 1,
            audited: Since::start(now),
            failed: None,
        };
        host.audit(now);
        host.settle(now);
        Ok(host)
    }

    /// Adds to `chain` the activations that a host has stored on `disks`. It changes no file.
    pub fn read_chain(chain: &mut Chain, disks: Vec<Arc<dyn Disk>>, checker: Arc<dyn Signer>) {
        Copies::new(disks, chain, checker).extend(chain);
    }

    /// The engine of its era.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// The same, to be stepped.
    pub fn engine_mut(&mut self) -> &mut Engine {
        &mut self.engine
    }

    /// Its era.
    pub fn members(&self) -> &Arc<Membership> {
        self.engine.members()
    }

    /// What it is in that era.
    pub fn seat(&self) -> &Seat {
        &self.seat
    }

    /// The eras that it knows of. It may have yet to enter the last ones.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The same, for injecting a fault.
    pub fn chain_mut(&mut self) -> &mut Chain {
        &mut self.chain
    }

    /// The charter that has closed its era, while it waits for the activation. A driver calls that
    /// charter's voters from time to time: whoever put the activation together may have told only
    /// them, and they call nobody of this era again.
    pub fn awaited(&self) -> Option<Charter> {
        let head = self.engine.memory().head();
        let amendment = head.closed_by(self.members(), &*self.seat.signer)?;
        Some(amendment.charter)
    }

    /// Takes an encoded activation from anyone. [`settle`](Host::settle) acts on it.
    pub fn learn(&mut self, activation: &[u8], now: Now) -> Result<Learned, Unproven> {
        let learned = self.chain.learn(activation, &*self.seat.signer)?;
        if let Learned::Fork(era) = learned {
            self.note_fork(era, now);
        }
        Ok(learned)
    }

    /// Audits the chain if that is due, and enters each era that it may. Says whether the engine
    /// was replaced; the new one is then due for a step.
    pub fn settle(&mut self, now: Now) -> bool {
        let opened = self.opened;
        if let Some(activation) = self.engine.take_activation() {
            // One that does not verify came of corrupted memory, and the next will.
            self.chain.add(activation.into(), &*self.seat.signer).ok();
        }
        if self
            .audited
            .is_over(now, self.members().charter.rules.audit_interval)
        {
            self.audit(now);
        }
        let may_try = |failed: Since| failed.is_over(now, self.setup.tuning.heartbeat);
        if self.failed.is_none_or(may_try) {
            let entered =
                std::iter::repeat_with(|| self.enter_next(now)).find(|it| !matches!(it, Ok(true)));
            if let Some(Err(error)) = &entered
                && self.failed.is_none()
            {
                self.engine.relay_failure(error);
            }
            self.failed = matches!(entered, Some(Err(_))).then(|| Since::start(now));
        }
        self.opened != opened
    }

    /// The engine's view of itself, with what only its host knows.
    pub fn status(&self, now: Now) -> Status {
        let mut status = self.engine.status();
        (status.role, status.voters) = (self.seat.role, self.voters.clone());
        let remembered = (self.members().charter.rules.audit_interval).saturating_mul(FORK_AUDITS);
        let era = self.members().charter.era;
        if let Some((era, _)) = self.fork.filter(|(_, at)| !at.is_over(now, remembered)) {
            status.health = Health::Forked;
            status.detail = Some(format!(
                "two different charters of era {era} have taken effect; stop the replicas that \
                 have the wrong one, and remove its activation and all later ones from them"
            ));
        } else if self.seat.role == Role::Retired {
            status.health = Health::Retired;
            status.detail = Some(format!(
                "it is no member of era {era}, and only tells callers where the cluster has gone; \
                 `smr retire` destroys its key"
            ));
        }
        status
    }

    fn note_fork(&mut self, era: Era, now: Now) {
        self.fork = Some((era, Since::start(now)));
    }

    /// Makes the chain again from all its copies, mends those that lack a part, and rebuilds an
    /// engine that differs from it.
    fn audit(&mut self, now: Now) {
        self.audited = Since::start(now);
        let (mut chain, checker) = (self.setup.chain.up_to(Era(0)), self.seat.signer.clone());
        for activation in self.chain.activations() {
            chain.add(activation.clone(), &*checker).ok();
        }
        let found = self.copies.extend(&mut chain);
        let mut fork = found.fork;
        for activation in self.setup.chain.activations() {
            if let Ok(Learned::Fork(era)) = chain.add(activation.clone(), &*checker) {
                fork = Some(era);
            }
        }
        if let Some(era) = fork {
            self.note_fork(era, now);
        }
        let entered = chain.up_to(self.members().charter.era);
        self.chain = chain;
        if let Some(era) = self.copies.mend(&entered, &found) {
            let what = format!("a copy of the activation of era {era} is damaged, or all are gone");
            self.engine.relay(Event::Damage(what));
            self.engine.relay(Event::Repaired("wrote it again".into()));
        }
        if entered.last().charter != self.members().charter {
            let what = "its engine is not of the era that its activations lead to";
            self.engine.relay(Event::Damage(what.into()));
            if self.replace_engine(&entered, false, now).is_ok() {
                self.engine.relay(Event::Repaired("opened that era".into()));
            }
        }
        self.tidy();
    }

    /// Enters the era after its own, if it knows of one and may leave. Says whether it did.
    fn enter_next(&mut self, now: Now) -> io::Result<bool> {
        let next = self.members().charter.era.next();
        let Some(activation) = self.chain.activation(next).cloned() else {
            return Ok(false);
        };
        let Some(legacy) = self.engine.resign(&activation, now) else {
            return Ok(false);
        };
        let (chain, premises) = (self.chain.up_to(next), &self.setup.premises);
        let charter = &chain.last().charter;
        let store = premises.store(charter, &premises.seat(charter));
        let is_new = !store.has_log()?;
        // Before the activation, or a loss of power would make it sit the era's start out.
        if legacy.is_unused {
            store.mark_unused()?;
        }
        store.add_losses(&legacy.losses)?;
        self.copies.save(&activation)?;
        self.replace_engine(&chain, is_new, now)
            .map_err(io::Error::other)?;
        let role = self.seat.role;
        self.engine.relay(Event::Entered { era: next, role });
        self.tidy();
        Ok(true)
    }

    /// Every era's files stay while it has no state of this one, or a loss is on record: any of
    /// them may hold the last copy of a history.
    fn tidy(&self) {
        let has_moved_on = self.engine.has_opened() || self.seat.role == Role::Retired;
        if has_moved_on && !self.engine.has_losses() {
            let entered = self.chain.up_to(self.members().charter.era);
            // The next audit tries again.
            self.setup.premises.tidy(&entered).ok();
        }
    }

    fn replace_engine(&mut self, chain: &Chain, is_new: bool, now: Now) -> Result<(), OpenError> {
        let (seat, engine) = open_engine(&self.setup, chain, self.opened, now)?;
        let before = std::mem::replace(&mut self.engine, engine);
        self.engine.succeed(before, is_new);
        (self.seat, self.voters) = (seat, describe(chain.last()));
        self.opened = self.opened.wrapping_add(1);
        Ok(())
    }
}

/// Opens the last era of `chain`. The engines that were `opened` before it had other seeds, so it
/// takes no result of their jobs for its own.
fn open_engine(
    setup: &HostSetup,
    chain: &Chain,
    opened: u64,
    now: Now,
) -> Result<(Seat, Engine), OpenError> {
    let (members, premises) = (chain.last(), &setup.premises);
    let (charter, seat) = (&members.charter, premises.seat(&members.charter));
    let coin =
        (seat.role == Role::Voter).then(|| premises.keys.coin(charter, seat.me, &*seat.signer));
    let is_spoiled = matches!(coin, Some(None));
    let seed = Digest::of(
        "smr engine seed 1",
        &[&setup.seed.to_le_bytes(), &opened.to_le_bytes()],
    );
    let activation = chain.activation(charter.era);
    let engine_setup = Setup {
        me: seat.me,
        members: members.clone(),
        rules: charter.rules.clone(),
        tuning: setup.tuning.clone(),
        signer: seat.signer.clone(),
        coin: coin.flatten().unwrap_or_else(|| Arc::new(Coinless)),
        disk: folder_of(&premises.disk, charter),
        app: setup.app.clone(),
        seed: seed.short(),
        opening: activation.map(|activation| activation.opening.clone()),
        premises: Some(premises.clone()),
    };
    let mut engine = Engine::open(engine_setup, now)?;
    engine.descend_from(chain.clone());
    if is_spoiled {
        engine.relay(Event::Damage(
            "its share of the coin does not fit, so it counts as faulty until the next ceremony; \
             `smr members change --new-coin` holds one"
                .into(),
        ));
    }
    Ok((seat, engine))
}

fn describe(members: &Membership) -> Arc<[VoterStatus]> {
    members
        .charter
        .voters
        .iter()
        .map(VoterStatus::from)
        .collect()
}
