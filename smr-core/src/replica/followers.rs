//! The followers that are connected to a voter, and the numbers by which its engine knows them.

use smr_engine::{Engine, MAX_FOLLOWERS};
use smr_transport::Guest;

use crate::{FollowerStatus, PublicKey, Quorum, ReplicaId, link::Pass};

pub(super) struct Followers {
    /// The first follower's number.
    first: usize,
    /// A key keeps its place while it is away, and so the download that it had begun.
    places: Vec<Place>,
}

struct Place {
    key: PublicKey,
    pass: Pass,
    /// Its newest connection, if that is open.
    guest: Option<Guest>,
}

impl Followers {
    pub fn new(voters: Quorum) -> Followers {
        Followers {
            first: voters.n(),
            places: Vec::new(),
        }
    }

    /// Gives the follower its number, unless all are taken.
    pub fn join(&mut self, guest: Guest, key: PublicKey, pass: Pass) -> Option<ReplicaId> {
        let (guest, places) = (Some(guest), &mut self.places);
        let own = places.iter().position(|place| place.key == key);
        if own.is_none() && places.len() < MAX_FOLLOWERS {
            places.push(Place { key, pass, guest });
        } else {
            let index = own.or_else(|| places.iter().position(|place| place.guest.is_none()))?;
            places[index] = Place { key, pass, guest };
        }
        self.number(guest?)
    }

    /// Gives the number that `guest` had, if it was a follower.
    pub fn leave(&mut self, guest: Guest) -> Option<ReplicaId> {
        let number = self.number(guest)?;
        self.places[number.index() - self.first].guest = None;
        Some(number)
    }

    pub fn number(&self, guest: Guest) -> Option<ReplicaId> {
        let index = self.places.iter().position(|it| it.guest == Some(guest))?;
        u8::try_from(self.first + index).ok().map(ReplicaId::new)
    }

    pub fn guest(&self, number: ReplicaId) -> Option<Guest> {
        self.place(number)?.guest
    }

    fn place(&self, number: ReplicaId) -> Option<&Place> {
        self.places.get(number.index().checked_sub(self.first)?)
    }

    pub fn status(&self, engine: &Engine) -> Vec<FollowerStatus> {
        let describe = |(number, in_step, applied_slot)| {
            let (place, mut status) = (self.place(number)?, FollowerStatus::default());
            (status.name, status.address) = (place.pass.name.clone(), place.pass.address.clone());
            (status.key, status.in_step, status.applied_slot) = (place.key, in_step, applied_slot);
            Some(status)
        };
        engine.followers().filter_map(describe).collect()
    }
}
