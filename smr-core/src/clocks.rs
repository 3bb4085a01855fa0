//! When two hosts' clocks are far enough apart to tell an operator, and in what words.

use std::{fmt, time::Duration};

/// A measured offset includes a frame's time on the way, so a smaller one proves nothing.
/// `deploy/alerts.yml` has the same number.
const FAR_OFF_MS: u64 = 2000;

/// How far one clock is ahead of another, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Offset(pub i64);

impl Offset {
    pub fn is_far(self) -> bool {
        self.0.unsigned_abs() > FAR_OFF_MS
    }

    /// The widest offset that more than `t` of `offsets` reach, so that no `t` can make it up.
    /// `None` if there are too few.
    pub fn confirmed(offsets: impl Iterator<Item = i64>, t: usize) -> Option<Offset> {
        let mut offsets = Vec::from_iter(offsets);
        offsets.sort_unstable();
        let (behind, ahead) = (*offsets.get(t)?, *offsets.iter().nth_back(t)?);
        let is_ahead = ahead.max(0).unsigned_abs() > behind.min(0).unsigned_abs();
        Some(Offset(if is_ahead { ahead } else { behind.min(0) }))
    }
}

/// As in "2h 5s ahead".
impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = Duration::from_secs((self.0.unsigned_abs() + 500) / 1000);
        let way = if self.0 > 0 { "ahead" } else { "behind" };
        write!(f, "{} {way}", humantime::format_duration(seconds))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_takes_more_than_t_witnesses() {
        let confirmed = |offsets: &[i64]| Offset::confirmed(offsets.iter().copied(), 1);
        assert_eq!(confirmed(&[9000]), None);
        assert_eq!(confirmed(&[9000, -9000]), Some(Offset(0)));
        assert_eq!(confirmed(&[i64::MAX, 3, -1]), Some(Offset(3)));
        assert_eq!(confirmed(&[-9000, 0, i64::MIN]), Some(Offset(-9000)));
        assert_eq!(Offset(7_199_990).to_string(), "2h ahead");
        assert!(Offset(i64::MIN).to_string().ends_with("behind"));
    }
}
