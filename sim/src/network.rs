//! Links that delay, queue, lose, duplicate and reorder.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::dice::{Dice, ms};

/// The most bytes that wait for a narrow link, as in the transport. Further frames are dropped.
const QUEUE_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    Out,
    In,
}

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
    /// The bytes a second that a node can send to its peers, and as many that it can receive.
    /// All its links share one queue each way, in which nothing overtakes.
    pub bandwidth: BTreeMap<usize, u64>,
    /// The node whose distances the clients have.
    pub clients_at: Option<usize>,
    /// Further delay, by sender and receiver.
    distances: BTreeMap<(usize, usize), Duration>,
    /// When each queue will be empty.
    queues: BTreeMap<(usize, Way), Duration>,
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
            bandwidth: BTreeMap::new(),
            clients_at: None,
            distances: BTreeMap::new(),
            queues: BTreeMap::new(),
        }
    }

    /// Ends every fault, and makes every link short and wide.
    pub fn heal(&mut self) {
        *self = Network::new(self.latency, self.jitter);
    }

    /// Puts two nodes further apart, by `delay` each way.
    pub fn set_distance(&mut self, one: usize, other: usize, delay: Duration) {
        (self.distances).extend([((one, other), delay), ((other, one), delay)]);
    }

    /// How long a frame for `node` that is sent `now` waits behind others at that end.
    pub fn backlog(&self, node: usize, now: Duration) -> Duration {
        let empty = self.queues.get(&(node, Way::In));
        empty.map_or(Duration::ZERO, |empty| empty.saturating_sub(now))
    }

    /// Puts a frame of `bytes` through the queues at both ends, from `start` on. Returns when its
    /// last byte is through, or `None` if a queue is full.
    pub(crate) fn enqueue(
        &mut self,
        (from, to): (usize, usize),
        bytes: usize,
        start: Duration,
    ) -> Option<Duration> {
        let mut through = start;
        for (node, way) in [(from, Way::Out), (to, Way::In)] {
            let Some(rate) = self.bandwidth.get(&node) else {
                continue;
            };
            let time = |bytes: u64| Duration::from_nanos(bytes * 1_000_000_000 / rate.max(&1));
            let empty = self.queues.entry((node, way)).or_default();
            if empty.saturating_sub(through) >= time(QUEUE_BYTES) {
                return None;
            }
            through = through.max(*empty) + time(bytes as u64);
            *empty = through;
        }
        Some(through)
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
        let sites = from.or(self.clients_at).zip(to.or(self.clients_at));
        let distance = sites.and_then(|sites| self.distances.get(&sites).copied());
        let least = self.latency + starved + distance.unwrap_or_default();
        [true, dice.percent(self.duplication)].map(|arrives| {
            arrives.then(|| {
                let late = dice.percent(self.stragglers);
                let most = if late { ms(500) } else { self.jitter };
                least + dice.span(Duration::ZERO, most)
            })
        })
    }
}
