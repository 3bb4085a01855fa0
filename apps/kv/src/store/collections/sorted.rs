//! A sorted set: members with scores, ranked by score and then by their bytes.

use std::ops::Range;

use super::{
    members::{Member, Members},
    tree::Tree,
};
use crate::store::map::Key;

/// A double that is not NaN.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(in crate::store) struct Score(f64);

impl Score {
    pub const ONE: Score = Score(1.0);

    pub fn new(value: f64) -> Option<Score> {
        (!value.is_nan()).then_some(Score(value))
    }

    /// As a key holds it: Redis drops the sign of a zero.
    pub fn stored(self) -> Score {
        Score(self.0 + 0.0)
    }

    pub fn get(self) -> f64 {
        self.0
    }
}

#[derive(Clone, Default)]
pub(in crate::store) struct Sorted {
    scores: Members<Score>,
    ranking: Tree<(Member, Score)>,
}

impl Sorted {
    pub fn len(&self) -> usize {
        self.scores.len()
    }

    pub fn bytes(&self) -> u64 {
        self.scores.bytes()
    }

    pub fn scores(&self) -> &Members<Score> {
        &self.scores
    }

    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = &(Member, Score)> {
        self.ranking.range(ranks)
    }

    /// The rank that `bytes` has, or would have, with `score`.
    pub fn rank(&self, bytes: &[u8], score: Score) -> usize {
        (self.ranking).partition_point(|(member, other)| (*other, member.bytes()) < (score, bytes))
    }

    /// How many scores are below `limit`, or not above it if `inclusive`.
    pub fn below_score(&self, limit: Score, inclusive: bool) -> usize {
        (self.ranking).partition_point(|(_, score)| *score < limit || inclusive && *score == limit)
    }

    /// The same for members' bytes. It means little unless all scores are equal, but must still
    /// be the same at every replica, so it halves ranks and not the tree.
    pub fn below_bytes(&self, limit: &[u8], inclusive: bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match (self.ranking.get(middle)).map(|(member, _)| member.bytes().cmp(limit)) {
                Some(order) if order.is_lt() || inclusive && order.is_eq() => low = middle + 1,
                _ => high = middle,
            }
        }
        low
    }

    pub fn insert(&mut self, member: Member, score: Score) {
        if let Some(old) = self.scores.insert(member.clone(), score) {
            self.ranking.remove(self.rank(member.bytes(), old));
        }
        (self.ranking).insert(self.rank(member.bytes(), score), (member, score));
    }

    pub fn remove(&mut self, key: Key) -> bool {
        let old = self.scores.remove(key);
        (old.and_then(|old| self.ranking.remove(self.rank(key.bytes, old)))).is_some()
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        for rank in ranks.rev() {
            if let Some((member, _)) = self.ranking.remove(rank) {
                self.scores.remove(member.key());
            }
        }
    }
}

impl FromIterator<(Member, Score)> for Sorted {
    fn from_iter<I: IntoIterator<Item = (Member, Score)>>(items: I) -> Sorted {
        let mut sorted = Sorted::default();
        (items.into_iter()).for_each(|(member, score)| sorted.insert(member, score));
        sorted
    }
}
