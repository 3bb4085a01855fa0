//! Links that delay, lose, duplicate and reorder.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::dice::{Dice, ms};

/// The links between nodes, which are named by their index in the world.
#[derive(Clone, Debug)]
pub struct Network {
    /// The least delay of a message.
    pub latency: Duration,
    /// The most that is added to it at random, which reorders messages.
    pub jitter: Duration,
    /// Messages in a hundred that are lost.
    pub loss: u64,
    /// Messages in a hundred that arrive twice.
    pub duplication: u64,
    /// Messages in a hundred that take up to half a second.
    pub stragglers: u64,
    /// Links, as sender and receiver, that carry nothing.
    pub cut: BTreeSet<(usize, usize)>,
    /// Nodes whose messages to clients are lost.
    pub muted: BTreeSet<usize>,
    /// Further delay on everything to or from a node.
    pub starved: BTreeMap<usize, Duration>,
}

impl Network {
    /// A network that delivers everything, once.
    pub fn new(latency: Duration, jitter: Duration) -> Network {
        Network {
            latency,
            jitter,
            loss: 0,
            duplication: 0,
            stragglers: 0,
            cut: BTreeSet::new(),
            muted: BTreeSet::new(),
            starved: BTreeMap::new(),
        }
    }

    /// Ends every fault.
    pub fn heal(&mut self) {
        *self = Network::new(self.latency, self.jitter);
    }

    /// Cuts every link from one of `senders` to one of `receivers`.
    pub fn cut_one_way(&mut self, senders: &[usize], receivers: &[usize]) {
        for &from in senders {
            self.cut.extend(receivers.iter().map(|&to| (from, to)));
        }
    }

    /// Cuts every link between two groups.
    pub fn partition(&mut self, left: &[usize], right: &[usize]) {
        self.cut_one_way(left, right);
        self.cut_one_way(right, left);
    }

    /// The delay of each copy of a message that arrives. `None` stands for a client.
    pub(crate) fn delays(
        &self,
        dice: &mut Dice,
        from: Option<usize>,
        to: Option<usize>,
    ) -> [Option<Duration>; 2] {
        let blocked = match (from, to) {
            (Some(from), Some(to)) => self.cut.contains(&(from, to)),
            (Some(from), None) => self.muted.contains(&from),
            (None, _) => false,
        };
        if blocked || dice.percent(self.loss) {
            return [None; 2];
        }
        let ends = from.into_iter().chain(to);
        let starved: Duration = ends.filter_map(|end| self.starved.get(&end)).sum();
        [true, dice.percent(self.duplication)].map(|arrives| {
            arrives.then(|| {
                let late = dice.percent(self.stragglers);
                let most = if late { ms(500) } else { self.jitter };
                self.latency + starved + dice.span(Duration::ZERO, most)
            })
        })
    }
}
