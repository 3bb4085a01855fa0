//! What an operator wants changed, and the charter that comes of it.

use smr_engine::{
    ceremony::draft_of,
    charter::{Charter, Voter},
    era::Chain,
    keys::is_usable,
};

use super::error::{Error, invalid};
use crate::{
    PublicKey,
    config::{Card, check_address, set_rule},
};

/// Any number of edits to the charter, which take effect together.
///
/// An edit that is in effect already does nothing, so the same change can be made again.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Change {
    cards: Vec<Card>,
    removed: Vec<String>,
    addresses: Vec<(String, String)>,
    rules: Vec<(String, String)>,
    /// Each with whether it is to be in its list.
    clients: Vec<(PublicKey, bool)>,
    administrators: Vec<(PublicKey, bool)>,
    revoked: Vec<PublicKey>,
    authority: Option<PublicKey>,
    new_coin: bool,
}

impl Change {
    /// One that changes nothing yet.
    pub fn new() -> Change {
        Change::default()
    }

    /// Makes a follower a voter. A card with a voter's name and key moves that voter to the card's
    /// address, and one that [replaces](Card::replaces) a voter's key rotates that.
    pub fn with_voter(mut self, card: Card) -> Change {
        self.cards.push(card);
        self
    }

    /// Removes a voter, and revokes its key.
    pub fn without_voter(mut self, name: &str) -> Change {
        self.removed.push(name.into());
        self
    }

    /// Moves a voter to `address`, where it must answer already.
    pub fn with_address(mut self, name: &str, address: &str) -> Change {
        self.addresses.push((name.into(), address.into()));
        self
    }

    /// Sets a rule of `cluster.toml`, such as `audit_interval` to `10s`, or `replicas_as_clients`.
    pub fn with_rule(mut self, rule: &str, value: &str) -> Change {
        self.rules.push((rule.into(), value.into()));
        self
    }

    /// Lists a key, which then needs no permit.
    pub fn with_client(mut self, key: PublicKey) -> Change {
        self.clients.push((key, true));
        self
    }

    /// Takes a key off that list. A permit still lets it in.
    pub fn without_client(mut self, key: PublicKey) -> Change {
        self.clients.push((key, false));
        self
    }

    /// Shuts a client's or a follower's key out for good, whatever permit it has.
    pub fn revoking(mut self, key: PublicKey) -> Change {
        self.revoked.push(key);
        self
    }

    /// Adds an administrator, who must sign this change too.
    pub fn with_administrator(mut self, key: PublicKey) -> Change {
        self.administrators.push((key, true));
        self
    }

    /// Removes an administrator.
    pub fn without_administrator(mut self, key: PublicKey) -> Change {
        self.administrators.push((key, false));
        self
    }

    /// Replaces the authority, which ends every permit that the present one has signed.
    pub fn with_authority(mut self, key: PublicKey) -> Change {
        self.authority = Some(key);
        self
    }

    /// Makes a new coin even if the voters stay. Unlike the other edits, it does so each time.
    pub fn with_new_coin(mut self) -> Change {
        self.new_coin = true;
        self
    }

    pub(super) fn wants_new_coin(&self) -> bool {
        self.new_coin
    }

    /// The charter that follows the last of `chain`. It has no coin if it needs a new one.
    pub(super) fn draft(&self, chain: &Chain) -> Result<Charter, Error> {
        if *self == Change::new() {
            return Err(invalid("the change is empty"));
        }
        let parent = &chain.last().charter;
        let mut charter = parent.next();
        self.seat_voters(&mut charter, chain)?;
        let gone = Vec::from_iter(parent.voters.iter().map(|voter| voter.key));
        let gone = Vec::from_iter(gone.into_iter().filter(|it| charter.seat_of(it).is_none()));
        charter.revoked.extend(gone);
        self.edit_keys(&mut charter)?;
        for (rule, value) in &self.rules {
            set_rule(&mut charter, rule, value).map_err(invalid)?;
        }
        charter.check()?;
        Ok(match self.new_coin || !charter.has_voters_of(parent) {
            true => draft_of(&charter),
            false => charter,
        })
    }

    /// Newcomers take the places of those that leave, so the others keep their indexes if they can.
    fn seat_voters(&self, charter: &mut Charter, chain: &Chain) -> Result<(), Error> {
        let mut seats = Vec::from_iter(charter.voters.drain(..).map(Some));
        for name in &self.removed {
            let mut ever = chain.eras().flat_map(|era| &era.charter.voters);
            if !ever.any(|voter| voter.name == *name) {
                return Err(no_such_voter(name, chain));
            }
            // The voter of that name may be the one that this change has brought in.
            let is_added = |it: &Voter| self.cards.iter().any(|card| card.key == it.key);
            for seat in &mut seats {
                seat.take_if(|voter| voter.name == *name && !is_added(voter));
            }
        }
        for card in &self.cards {
            if self
                .cards
                .iter()
                .any(|it| it.name == card.name && it != card)
            {
                return Err(invalid(format!("two cards have the name {}", card.name)));
            }
            let voter = Voter {
                name: card.name.clone(),
                key: card.key,
                address: card.address.clone(),
                share: None,
            };
            if charter.revoked.contains(&card.key) {
                let why = "is revoked, for good; make a new one with `keygen`";
                return Err(invalid(format!("the key of {} {why}", card.name)));
            } else if let Some(own) = seats.iter_mut().flatten().find(|it| it.name == card.name) {
                if own.key != card.key && Some(own.key) != card.replaces {
                    return Err(invalid(format!(
                        "a voter with another key has the name {}; remove it in the same change, \
                         or choose another name",
                        card.name
                    )));
                }
                let share = own.share;
                *own = Voter { share, ..voter };
            } else if card.replaces.is_some() {
                return Err(no_such_voter(&card.name, chain));
            } else if let Some(free) = seats.iter_mut().find(|seat| seat.is_none()) {
                *free = Some(voter);
            } else {
                seats.push(Some(voter));
            }
        }
        charter.voters = seats.into_iter().flatten().collect();
        for (name, address) in &self.addresses {
            check_address(address).map_err(invalid)?;
            let voter = charter.voters.iter_mut().find(|it| it.name == *name);
            (voter.ok_or_else(|| no_such_voter(name, chain))?.address).clone_from(address);
        }
        expect_distinct(&charter.voters)
    }

    fn edit_keys(&self, charter: &mut Charter) -> Result<(), Error> {
        let lists = self.clients.iter().chain(&self.administrators);
        let named = lists.map(|(key, _)| key).chain(&self.authority);
        if named.chain(&self.revoked).any(|key| !is_usable(key)) {
            // It is not quoted: it may be a secret key that was pasted in its place.
            return Err(invalid("a key is not an Ed25519 public key; copy it again"));
        }
        for (edits, list) in [
            (&self.clients, &mut charter.clients),
            (&self.administrators, &mut charter.administrators),
        ] {
            for (key, is_listed) in edits {
                match is_listed {
                    true => list.insert(*key),
                    false => list.remove(key),
                };
            }
        }
        charter.authority = self.authority.or(charter.authority);
        for key in &self.revoked {
            let holder = match charter.voters.iter().find(|voter| voter.key == *key) {
                Some(voter) => format!("the voter {}'s; remove that voter", voter.name),
                None if charter.authority == Some(*key) => "the authority's; name another".into(),
                None if charter.administrators.contains(key) => {
                    "an administrator's; remove that administrator".into()
                }
                None => continue,
            };
            return Err(invalid(format!("the key {key} is {holder}")));
        }
        charter.revoked.extend(&self.revoked);
        charter.clients.retain(|key| !charter.revoked.contains(key));
        let admitted = self.clients.iter().filter(|(_, is_listed)| *is_listed);
        let mut admitted = admitted.map(|(key, _)| key).chain(&self.authority);
        match admitted.find(|key| charter.revoked.contains(key)) {
            Some(key) => Err(invalid(format!("the key {key} is revoked, for good"))),
            None => Ok(()),
        }
    }
}

fn no_such_voter(name: &str, chain: &Chain) -> Error {
    let voters = chain.last().charter.voters.iter();
    let names = Vec::from_iter(voters.map(|voter| voter.name.as_str())).join(", ");
    invalid(format!(
        "no voter is named {name:?}; the voters are {names}"
    ))
}

/// A charter's own check would name the two by index only.
pub(super) fn expect_distinct(voters: &[Voter]) -> Result<(), Error> {
    for (index, voter) in voters.iter().enumerate() {
        for other in &voters[..index] {
            let shared = match () {
                () if other.key == voter.key => "key",
                () if other.name == voter.name => "name",
                () if other.address == voter.address => "address",
                () => continue,
            };
            let (first, second) = (&other.name, &voter.name);
            return Err(invalid(format!(
                "{first} and {second} have the same {shared}"
            )));
        }
    }
    Ok(())
}
