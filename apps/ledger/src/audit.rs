//! When a bookkeeper hashes its balances, attests them, and gives them up.

use smr_core::{
    Digest, Era,
    blocks::{Header, Height, Verdict},
};

use super::Book;

/// The most ticks between two attestations of a state that has no verdict yet.
const LONGEST_WAIT: u32 = 64;
/// The most ticks between two rebuilds, which do not help if it is the others that are wrong.
const LONGEST_TRUCE: u32 = 1024;

/// One bookkeeper's audits. They go by ticks, which its caller times.
#[derive(Default)]
pub(super) struct Audit {
    era: Era,
    /// The book's height at the last tick.
    height: Height,
    /// What was last attested, and whether that was confirmed.
    claim: Option<((Height, Digest), bool)>,
    attesting: Backoff,
    rebuilding: Backoff,
}

/// A wait that doubles.
#[derive(Default)]
struct Backoff {
    left: u32,
    length: u32,
}

impl Backoff {
    fn tick(&mut self) {
        self.left = self.left.saturating_sub(1);
    }

    /// Whether the wait is over. If so, the next begins.
    fn take(&mut self, longest: u32) -> bool {
        let over = self.left == 0;
        if over {
            self.length = self.length.saturating_mul(2).clamp(1, longest);
            self.left = self.length;
        }
        over
    }
}

impl Audit {
    /// Another era has other attesters, and perhaps another key for this one, so it attests again.
    pub fn enter(&mut self, era: Era) {
        if std::mem::replace(&mut self.era, era) != era {
            self.claim = None;
        }
    }

    /// Hashes the book, and gives what is to be attested now. A confirmed state that stays the
    /// same gives nothing, so an idle ledger leaves the log alone.
    pub fn tick(&mut self, book: &Book) -> Option<(Header, Digest)> {
        self.attesting.tick();
        self.rebuilding.tick();
        let (tip, mark) = book.latest()?;
        // Bookkeepers come to rest at one block. While blocks flow, they share only the marks.
        let resting = std::mem::replace(&mut self.height, tip.height) == tip.height;
        let at = match !resting && book.has((mark.height, mark.hash())) {
            true => mark,
            false => tip,
        };
        let claim = (at.height, book.digest_at(at.height));
        let (_, confirmed) = match self.claim {
            Some(known) if known.0 == claim => known,
            _ => {
                self.attesting = Backoff::default();
                *self.claim.insert((claim, false))
            }
        };
        (!confirmed && self.attesting.take(LONGEST_WAIT)).then_some((at, claim.1))
    }

    /// Takes the verdict on what the last tick gave, and says whether to rebuild the book.
    pub fn hear(&mut self, verdict: Verdict) -> bool {
        if let (Verdict::Confirmed, Some((_, confirmed))) = (verdict, &mut self.claim) {
            (*confirmed, self.rebuilding) = (true, Backoff::default());
        }
        verdict == Verdict::Disputed && self.rebuilding.take(LONGEST_TRUCE)
    }
}
