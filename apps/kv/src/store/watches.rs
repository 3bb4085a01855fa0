//! What `WATCH` needs, with no state for each connection and no version on each key.
//!
//! A watched key has a token until it is written. Tokens are kept in two
//! generations, so one that nobody redeems is forgotten in time. Forgetting a token
//! too soon fails a transaction that could have run, and never the reverse.

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use super::map::Place;

/// A token outlives this many watches of other keys.
const GENERATION: usize = 1 << 15;

#[derive(Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub(super) struct Token(pub i64);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Watches {
    young: OrdMap<Place, Token>,
    old: OrdMap<Place, Token>,
    last: Token,
}

impl Watches {
    /// Tokens follow the clock, so that a state that was restored from a backup
    /// does not give out again one that a client still holds.
    pub fn watch(&mut self, place: Place, now: i64) -> Token {
        let token = self.token(place).unwrap_or_else(|| {
            self.last = Token(self.last.0.wrapping_add(1).max(now.wrapping_shl(16)));
            self.last
        });
        if self.young.len() >= GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(place, token);
        token
    }

    pub fn token(&self, place: Place) -> Option<Token> {
        (self.young.get(&place).or_else(|| self.old.get(&place))).copied()
    }

    #[inline]
    pub fn touch(&mut self, place: Place) {
        for tokens in [&mut self.young, &mut self.old] {
            if !tokens.is_empty() && tokens.contains_key(&place) {
                tokens.remove(&place);
            }
        }
    }

    pub fn places(&self) -> impl Iterator<Item = Place> {
        self.young.keys().chain(self.old.keys()).copied()
    }

    pub fn is_blank(&self) -> bool {
        self.len() == 0 && self.last == Token::default()
    }

    pub fn len(&self) -> u64 {
        (self.young.len() + self.old.len()) as u64
    }
}
