//! A cluster's eras so far, each proved by the one before.

use std::sync::Arc;

use super::activation::Activation;
use crate::{
    charter::Objection,
    crypto::{Membership, Signer},
    id::{Digest, Era},
};

/// The first charter, which is taken on trust, and the activations that verify from there.
#[derive(Clone, Debug)]
pub struct Chain {
    first: Arc<Membership>,
    later: Vec<(Arc<Activation>, Arc<Membership>)>,
}

/// What an activation that verifies is to a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Learned {
    /// The next era. The chain now ends in it.
    New,
    /// The chain has its charter. Activations of one charter count as equal.
    Known,
    /// The chain has a sibling of its charter, in this era, and keeps to that.
    Fork(Era),
}

/// Why an activation was not taken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unproven {
    /// The bytes are no activation.
    #[error("it is damaged, too large, or of a later release")]
    Malformed,
    /// Eras are missing before it.
    #[error("it is of era {0}, and the era before that is not known")]
    Gap(Era),
    /// Its charter may not follow the one before.
    #[error("its charter is refused: {0}")]
    Charter(#[from] Objection),
    /// Too few voters signed it.
    #[error("too few voters of the two eras signed it")]
    Unendorsed,
}

impl Chain {
    /// That of a cluster which has never changed.
    pub fn new(first: Membership) -> Chain {
        Chain {
            first: Arc::new(first),
            later: Vec::new(),
        }
    }

    /// Every era, oldest first.
    pub fn eras(&self) -> impl DoubleEndedIterator<Item = &Arc<Membership>> {
        let later = self.later.iter().map(|(_, members)| members);
        [&self.first].into_iter().chain(later)
    }

    /// The activations of all eras but the first, oldest first.
    pub fn activations(&self) -> impl ExactSizeIterator<Item = &Arc<Activation>> {
        self.later.iter().map(|(activation, _)| activation)
    }

    /// The first era.
    pub fn first(&self) -> &Arc<Membership> {
        &self.first
    }

    /// The last era.
    pub fn last(&self) -> &Arc<Membership> {
        self.later.last().map_or(&self.first, |last| &last.1)
    }

    /// The era of this number.
    pub fn get(&self, era: Era) -> Option<&Arc<Membership>> {
        self.eras().nth(usize::try_from(era.0).ok()?)
    }

    /// The era whose charter has this hash.
    pub fn named(&self, hash: &Digest) -> Option<&Arc<Membership>> {
        self.eras().rfind(|members| members.era == *hash)
    }

    /// The activation that began `era`.
    pub fn activation(&self, era: Era) -> Option<&Arc<Activation>> {
        let index = usize::try_from(era.0.checked_sub(1)?).ok()?;
        self.later.get(index).map(|(activation, _)| activation)
    }

    /// The chain up to and with `era`.
    #[must_use]
    pub fn up_to(&self, era: Era) -> Chain {
        let kept = usize::try_from(era.0).unwrap_or(usize::MAX);
        Chain {
            first: self.first.clone(),
            later: self.later.iter().take(kept).cloned().collect(),
        }
    }

    /// Verifies an encoded activation, and adds it if it is the next.
    pub fn learn(&mut self, bytes: &[u8], checker: &dyn Signer) -> Result<Learned, Unproven> {
        let activation = Activation::decode(bytes).ok_or(Unproven::Malformed)?;
        self.add(Arc::new(activation), checker)
    }

    /// The same, for one that is decoded.
    pub fn add(
        &mut self,
        activation: Arc<Activation>,
        checker: &dyn Signer,
    ) -> Result<Learned, Unproven> {
        let charter = &activation.amendment.charter;
        if self.activation(charter.era) == Some(&activation) {
            return Ok(Learned::Known);
        }
        let parent = charter
            .era
            .0
            .checked_sub(1)
            .and_then(|it| self.get(Era(it)));
        let parent = parent.ok_or(Unproven::Gap(charter.era))?;
        activation.amendment.verify(&parent.charter, checker)?;
        let members = parent.followed_by(charter.clone(), activation.opening.checkpoint.round)?;
        if !activation.is_endorsed((parent, &members), checker) {
            return Err(Unproven::Unendorsed);
        }
        Ok(match self.get(charter.era) {
            Some(own) if own.era == members.era => Learned::Known,
            Some(_) => Learned::Fork(charter.era),
            None => {
                self.later.push((activation, Arc::new(members)));
                Learned::New
            }
        })
    }
}

/// Activations of one charter count as equal.
impl PartialEq for Chain {
    fn eq(&self, other: &Chain) -> bool {
        self.first == other.first && self.last().era == other.last().era
    }
}

impl Eq for Chain {}
