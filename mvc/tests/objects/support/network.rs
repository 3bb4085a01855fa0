//! One object at every replica, on links that lose, repeat and reorder, with t liars. One seed
//! draws it all.

use std::ops::Range;

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use smr_mvc::{Coin, Outcome, Progress, Quorum, Shortcuts, ThresholdCoin};

use super::layer::{Answer, Layer};
use super::{CheapCoin, id, noise};

const SIZES: [usize; 8] = [4, 5, 7, 4, 10, 4, 7, 1];

/// Runs `test` for each of `count` seeds, or for those in `MVC_SEEDS=A..B`.
pub fn sweep(count: u64, mut test: impl FnMut(u64)) {
    struct Replay(u64);
    impl Drop for Replay {
        fn drop(&mut self) {
            if std::thread::panicking() {
                let (seed, thread) = (self.0, std::thread::current());
                let (end, test) = (seed + 1, thread.name().unwrap_or_default());
                eprintln!("replay: MVC_SEEDS={seed}..{end} cargo test -p smr-mvc {test}");
            }
        }
    }
    for seed in chosen_seeds().unwrap_or(0..count) {
        let _replay = Replay(seed);
        test(seed);
    }
}

pub fn chosen_seeds() -> Option<Range<u64>> {
    let seeds = std::env::var("MVC_SEEDS").ok()?;
    let (first, end) = seeds.split_once("..").expect("MVC_SEEDS is A..B");
    Some(first.parse().unwrap()..end.parse().unwrap())
}

/// What the faulty replicas do, all together.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Lie {
    /// Nothing: they are correct.
    None,
    Silent,
    /// Each runs two honest objects with different inputs, one for each side of the cluster.
    Twins,
    /// As twins, but each message is from either, or is empty and retracts all.
    Flicker,
    /// Each tells a replica what that replica says itself.
    Mirror,
    /// Each message is a new random row.
    Noise,
}

pub struct Node<L: Layer> {
    pub object: L,
    replica: usize,
    input: u8,
    /// Links between the two sides may be slow.
    side: bool,
    /// What a restart finds.
    stored: L::Row,
    /// The row after the last step.
    sent: L::Row,
}

pub struct Network<L: Layer> {
    pub rng: ChaCha8Rng,
    pub quorum: Quorum,
    pub shortcuts: Shortcuts,
    /// The correct replicas, and then each faulty one twice.
    pub nodes: Vec<Node<L>>,
    pub correct: usize,
    /// The sending replica, the receiving node, and the row.
    pub flight: Vec<(usize, usize, L::Row)>,
    /// Whether the specification is checked. It does not hold after a transient fault.
    pub legal: bool,
    lie: Lie,
    coins: Vec<Box<dyn Coin>>,
    /// The chance that a row crosses from one side to the other.
    crossing: f64,
    /// The first answer that any correct replica gave to each query.
    seen: Vec<Answer>,
}

impl<L: Layer> Network<L> {
    pub fn new(seed: u64) -> Network<L> {
        use Lie::*;
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let quorum = Quorum::new(SIZES[seed as usize % SIZES.len()]).unwrap();
        let shortcuts = *[Shortcuts::On, Shortcuts::Off].choose(&mut rng).unwrap();
        let lies = [None, Silent, Twins, Twins, Flicker, Mirror, Mirror, Noise];
        let lie = *lies.choose(&mut rng).unwrap();
        let correct = if lie == None {
            quorum.n()
        } else {
            quorum.live()
        };
        let mut replicas: Vec<usize> = (0..quorum.n()).collect();
        replicas.shuffle(&mut rng);
        replicas.extend_from_within(correct..);

        let spread = rng.random_range(1..=L::INPUTS + 1).min(L::INPUTS);
        let (first, by_side) = (rng.random_range(0..L::INPUTS), rng.random());
        let foreign: bool = rng.random();
        let node = |(place, replica): (usize, usize)| {
            let side = if place < correct {
                place % 2 == 1
            } else {
                place >= quorum.n()
            };
            let offset = if by_side {
                side.into()
            } else {
                rng.random_range(0..spread)
            };
            let input = match place < correct {
                true => (first + offset % spread) % L::INPUTS,
                false if foreign => first + L::INPUTS + 1,
                false => (first + u8::from(side)) % L::INPUTS,
            };
            Node {
                object: L::create(quorum, id(replica), shortcuts),
                replica,
                input,
                side,
                stored: L::Row::default(),
                sent: L::Row::default(),
            }
        };
        let nodes = replicas.into_iter().enumerate().map(node).collect();
        let bits = rng.random();
        let coin = |_| Box::new(CheapCoin { quorum, bits }) as Box<dyn Coin>;
        Network {
            coins: quorum.replicas().map(coin).collect(),
            crossing: *[1.0, 1.0, 0.2, 0.0].choose(&mut rng).unwrap(),
            flight: Vec::new(),
            seen: Vec::new(),
            legal: true,
            rng,
            quorum,
            shortcuts,
            nodes,
            correct,
            lie,
        }
    }

    pub fn use_threshold_coin(&mut self) {
        let (public, secrets) = ThresholdCoin::deal(self.quorum, self.rng.random());
        let coin = |(me, secret)| {
            Box::new(ThresholdCoin::new(public.clone(), me, secret).unwrap()) as Box<dyn Coin>
        };
        self.coins = self.quorum.replicas().zip(secrets).map(coin).collect();
    }

    pub fn objects(&self) -> impl Iterator<Item = &L> {
        self.nodes[..self.correct].iter().map(|node| &node.object)
    }

    /// A hostile time and then a calm one, checked against the whole specification.
    pub fn run(&mut self) {
        self.storm();
        self.calm();
        self.verify();
    }

    /// A random number of random events.
    pub fn storm(&mut self) {
        let n = self.quorum.n();
        for _ in 0..self.rng.random_range(0..n * n * 50) {
            let at = self.rng.random_range(0..self.nodes.len());
            let node = &mut self.nodes[at];
            match self.rng.random_range(0..200) {
                0..20 => node.object.give(node.input),
                20..22 => node.object.hurry(),
                22..25 => node.object.refresh(),
                25 if self.legal => self.restart(at),
                _ => {
                    self.post();
                    self.deliver();
                    continue;
                }
            }
            self.step(at);
        }
    }

    fn restart(&mut self, at: usize) {
        let node = &mut self.nodes[at];
        node.object = L::create(self.quorum, id(node.replica), self.shortcuts);
        node.object.restore(node.stored.clone());
        node.sent = node.stored.clone();
    }

    /// Puts a row on a random link.
    fn post(&mut self) {
        let [from, to] = [(); 2].map(|()| self.rng.random_range(0..self.nodes.len()));
        let (sender, receiver) = (&self.nodes[from], &self.nodes[to]);
        let crosses = sender.side != receiver.side;
        let row = match if from < self.correct {
            Lie::None
        } else {
            self.lie
        } {
            Lie::None if crosses && !self.rng.random_bool(self.crossing) => return,
            Lie::Silent => return,
            Lie::Twins if crosses => return,
            Lie::Flicker if self.rng.random_ratio(1, 4) => L::Row::default(),
            Lie::None | Lie::Twins | Lie::Flicker => sender.sent.clone(),
            Lie::Mirror => receiver.sent.clone(),
            Lie::Noise => noise::draw(&mut self.rng, self.quorum),
        };
        if sender.replica != receiver.replica {
            self.flight.push((sender.replica, to, row));
        }
    }

    /// Takes a random row off the links, which may lose it or keep a copy.
    fn deliver(&mut self) {
        if self.flight.len() <= self.rng.random_range(0..2 * self.quorum.n()) {
            return;
        }
        let place = self.rng.random_range(0..self.flight.len());
        let (from, to, row) = self.flight.swap_remove(place);
        match self.rng.random_range(0..10) {
            0 => return,
            1 => self.flight.push((from, to, row.clone())),
            _ => {}
        }
        self.receive(from, to, row);
        self.step(to);
    }

    fn receive(&mut self, from: usize, to: usize, row: L::Row) {
        let accepted = self.nodes[to].object.receive(id(from), row).is_ok();
        let honest = self.nodes[..self.correct]
            .iter()
            .any(|node| node.replica == from);
        assert!(
            accepted || !honest || !self.legal,
            "a correct replica is blamed"
        );
    }

    fn step(&mut self, at: usize) -> Progress {
        let node = &mut self.nodes[at];
        let progress = node.object.step(&*self.coins[node.replica]);
        let row = node.object.row().clone();
        if progress == Progress::Voted {
            node.stored = row.clone();
        }
        let before = std::mem::replace(&mut node.sent, row);
        if self.legal && at < self.correct {
            self.check_step(at, before, progress);
        }
        progress
    }

    fn check_step(&mut self, at: usize, before: L::Row, progress: Progress) {
        let Node {
            object,
            replica,
            sent,
            ..
        } = &self.nodes[at];
        assert_eq!(
            progress == Progress::Idle,
            before == *sent,
            "a step misreports"
        );
        if progress != Progress::Idle {
            // Restoring keeps the older of two values, so this shows a vote that changed or left.
            let mut merged = L::create(self.quorum, id(*replica), self.shortcuts);
            merged.restore(before);
            merged.restore(sent.clone());
            assert_eq!(merged.row(), sent, "the own row did not just grow");
        }
        let answers = object.answers(self.quorum);
        self.seen.resize(answers.len(), Outcome::Pending);
        for (seen, answer) in self.seen.iter_mut().zip(answers) {
            assert!(
                !matches!(answer, Outcome::Corrupt(_)),
                "false alarm: {answer:?}"
            );
            if *seen == Outcome::Pending {
                *seen = answer;
            }
            let agrees = answer == Outcome::Pending || answer == *seen;
            assert!(agrees, "two answers to one query: {seen:?} and {answer:?}");
        }
    }

    /// Sends the row of a correct replica to all the others, reliably.
    pub fn broadcast(&mut self, from: usize) {
        let node = &self.nodes[from];
        let (replica, row) = (node.replica, node.object.row().clone());
        for to in (0..self.correct).filter(|to| *to != from) {
            self.receive(replica, to, row.clone());
        }
    }

    /// The liars fall silent, or retract everything. Each correct replica refreshes once, and from
    /// then on sends only when a step says so, until none does.
    pub fn calm(&mut self) {
        self.flight.clear();
        let retract = self.rng.random();
        for at in 0..self.correct {
            for liar in (self.correct..self.quorum.n()).filter(|_| retract) {
                self.receive(self.nodes[liar].replica, at, L::Row::default());
            }
            let node = &mut self.nodes[at];
            node.object.refresh();
            node.object.give(node.input);
            node.object.hurry();
        }
        (0..self.correct).for_each(|from| self.broadcast(from));
        for _ in 0..1000 {
            let mut quiet = true;
            for at in 0..self.correct {
                if self.step(at) != Progress::Idle {
                    self.broadcast(at);
                    quiet = false;
                }
            }
            if quiet {
                return;
            }
        }
        panic!("the rows never stop changing");
    }

    /// Checks the end of a legal run, and that settling it raises no alarm and changes no answer.
    pub fn verify(&self) {
        let mut inputs = vec![None; self.quorum.n()];
        for node in &self.nodes[..self.correct] {
            inputs[node.replica] = Some(node.input);
        }
        L::verify(&inputs, &self.seen);
        for mut object in self.objects().cloned() {
            assert_eq!(object.answers(self.quorum), self.seen, "uniformity");
            object.settle();
            for (settled, seen) in object.answers(self.quorum).iter().zip(&self.seen) {
                let void = *seen == Outcome::Pending && *settled == Outcome::NoValue;
                assert!(
                    settled == seen || void,
                    "settling turns {seen:?} into {settled:?}"
                );
            }
        }
    }

    /// Recycles every object and empties the links, as the paper's recycling service does.
    pub fn recycle(&mut self) {
        for node in &mut self.nodes {
            node.object.recycle();
            let first = L::create(self.quorum, id(node.replica), self.shortcuts);
            assert_eq!(node.object, first, "something survives recycling");
            (node.stored, node.sent) = Default::default();
        }
        self.flight.clear();
        self.seen.clear();
        self.legal = true;
    }
}
