//! Tells two processes that use one member's key from one process that restarts.
//!
//! Two such processes take the link from each other, so both keep calling. A process that has
//! been replaced never calls again, and none repeats the number of a call. The latter gives
//! away even a virtual machine that was cloned with its memory.

use std::{collections::VecDeque, net::IpAddr, time::Duration};

use tokio::time::Instant;

use crate::hello::Serial;

/// The processes that are remembered for one member.
const PROCESSES: usize = 8;
/// How long a sign counts. Duplicates give one every few seconds.
const REMEMBERED: Duration = Duration::from_secs(15);

/// The calls that one member has made.
#[derive(Default)]
pub(super) struct Calls {
    /// The latest of each process, oldest first.
    seen: VecDeque<Serial>,
    /// The host of the latest call, and the last other one, with when it called.
    hosts: [Option<(IpAddr, Instant)>; 2],
    /// When the last sign came, and whether another came shortly before it. One alone may
    /// be a hello that was overtaken.
    sign: Option<(Instant, bool)>,
}

impl Calls {
    pub fn note(&mut self, call: Serial, host: Option<IpAddr>, now: Instant) {
        if self.hosts[0].map(|(latest, _)| latest) != host {
            self.hosts.swap(0, 1);
        }
        self.hosts[0] = host.map(|host| (host, now));
        self.hosts[1].take_if(|(_, at)| *at + REMEMBERED <= now);
        let same = |seen: &Serial| seen.process == call.process;
        let is_sign = match self.seen.back() {
            Some(last) if same(last) => call.number <= last.number,
            _ => self.seen.iter().any(same),
        };
        if is_sign {
            let is_second = self.sign.is_some_and(|(at, _)| now < at + REMEMBERED);
            self.sign = Some((now, is_second));
        }
        self.seen.retain(|seen| !same(seen));
        if self.seen.len() >= PROCESSES {
            self.seen.pop_front();
        }
        self.seen.push_back(call);
    }

    /// Where the calls lately came from, to go into a sentence.
    pub fn hosts(&self) -> String {
        match self.hosts {
            [Some((one, _)), Some((other, _))] => format!(", and call from {one} and {other}"),
            [Some((one, _)), None] => format!(", and call from {one}"),
            _ => String::new(),
        }
    }

    pub fn show_duplicate(&self, now: Instant) -> bool {
        (self.sign).is_some_and(|(at, is_second)| is_second && now < at + REMEMBERED)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn duplicates_are_told_from_restarts_and_then_forgotten() {
        for (made, duplicate) in [
            (&[(1, 1), (1, 2), (2, 1), (3, 1), (3, 5), (4, 1)][..], false),
            (&[(1, 1), (2, 1), (1, 2)], false),
            (&[(1, 1), (2, 1), (1, 2), (2, 2)], true),
            (&[(1, 1), (2, 1), (3, 1), (1, 2), (2, 2)], true),
            (&[(1, 7), (1, 7), (1, 8), (1, 8)], true),
        ] {
            let (mut calls, now) = (Calls::default(), Instant::now());
            for &(process, number) in made {
                calls.note(
                    Serial { process, number },
                    Some([192, 0, 2, process as u8].into()),
                    now,
                );
            }
            assert_eq!(calls.show_duplicate(now), duplicate, "{made:?}");
            assert!(!calls.show_duplicate(now + REMEMBERED));
            assert!(calls.hosts().contains("from 192.0.2."));
        }
    }
}
