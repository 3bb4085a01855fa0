//! Exhaustive searches of the real objects, for three correct replicas and one liar, replica 3.
//!
//! An object holds its own row and copies that any arrival replaces, so a state of the cluster is
//! the three own rows. In a move, one replica steps after it is shown any earlier row of each
//! correct peer and any row of the liar's. That covers every loss, delay, repetition, reordering,
//! equivocation, retraction and restart. `--nocapture` prints the counts.

mod broadcast;
mod reduction;
mod round;

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use smr_mvc::{Outcome, Shortcuts};

use crate::support::layer::{Answer, Layer};
use crate::support::{CheapCoin, four, id};

/// The own rows of the correct replicas, as places in [`Search::rows`].
type State = [usize; 3];

type Earlier<R> = Box<dyn Fn(&R) -> Vec<R>>;

struct Model<L: Layer> {
    /// The rows that a correct replica's row may have grown from, with the most complete one last.
    earlier: Earlier<L::Row>,
    /// Every row that the liar may show, besides the empty one.
    lies: Vec<L::Row>,
    /// Whether the correct replicas can be renamed, so that only one order of them is searched.
    symmetric: bool,
    coin: CheapCoin,
}

/// What a replica can do with given rows of its correct peers, over all of the liar's.
#[derive(Default)]
struct Moves {
    rows: HashSet<usize>,
    /// Each query that it answers without voting, and the answer.
    answers: HashSet<(usize, Answer)>,
}

struct Search<L: Layer> {
    model: Model<L>,
    rows: Vec<L::Row>,
    places: HashMap<L::Row, usize>,
    earlier: HashMap<usize, Rc<[usize]>>,
    moves: HashMap<(usize, State), Rc<Moves>>,
    /// Every state that was reached, and its successors.
    graph: HashMap<State, Vec<State>>,
    steps: u64,
}

impl<L: Layer> Search<L> {
    fn new(mut model: Model<L>) -> Search<L> {
        model.lies.push(L::Row::default());
        Search {
            model,
            rows: Vec::new(),
            places: HashMap::new(),
            earlier: HashMap::new(),
            moves: HashMap::new(),
            graph: HashMap::new(),
            steps: 0,
        }
    }

    fn place(&mut self, row: &L::Row) -> usize {
        self.places.get(row).copied().unwrap_or_else(|| {
            self.places.insert(row.clone(), self.rows.len());
            self.rows.push(row.clone());
            self.rows.len() - 1
        })
    }

    fn earlier(&mut self, place: usize) -> Rc<[usize]> {
        if !self.earlier.contains_key(&place) {
            let rows = (self.model.earlier)(&self.rows[place]);
            let places = rows.iter().map(|row| self.place(row)).collect();
            self.earlier.insert(place, places);
        }
        self.earlier[&place].clone()
    }

    fn canonical(&self, mut state: State) -> State {
        if self.model.symmetric {
            state.sort_unstable();
        }
        state
    }

    /// Replica `me`, holding the rows of `view` and nothing of the liar's.
    fn object(&self, me: usize, view: State) -> L {
        let mut object = L::create(four(), id(me), Shortcuts::Off);
        for (replica, row) in view
            .map(|place| self.rows[place].clone())
            .into_iter()
            .enumerate()
        {
            match replica == me {
                true => object.restore(row),
                false => object.receive(id(replica), row).unwrap(),
            }
        }
        object
    }

    fn moves(&mut self, mut me: usize, mut view: State) -> Rc<Moves> {
        if self.model.symmetric {
            view.swap(0, std::mem::take(&mut me));
            view[1..].sort_unstable();
        }
        if let Some(moves) = self.moves.get(&(me, view)) {
            return moves.clone();
        }
        let (before, mut moves) = (self.object(me, view), Moves::default());
        for lie in 0..self.model.lies.len() {
            let mut object = before.clone();
            object.receive(id(3), self.model.lies[lie].clone()).unwrap();
            object.step(&self.model.coin);
            self.steps += 1;
            if object.row() == before.row() {
                let answers = object.answers(four()).into_iter().enumerate();
                moves
                    .answers
                    .extend(answers.filter(|(_, answer)| *answer != Outcome::Pending));
            } else {
                moves.rows.insert(self.place(object.row()));
            }
        }
        self.moves.entry((me, view)).or_insert(moves.into()).clone()
    }

    /// Each replica's answers, if none votes when the liar is silent and all else has arrived.
    fn at_rest(&mut self, state: State) -> Option<Vec<Vec<Answer>>> {
        let latest = state.map(|place| *self.earlier(place).last().unwrap());
        let answers = |me: usize| {
            let mut view = latest;
            view[me] = state[me];
            let mut object = self.object(me, view);
            object.step(&self.model.coin);
            (*object.row() == self.rows[state[me]]).then(|| object.answers(four()))
        };
        (0..3).map(answers).collect()
    }

    /// Visits every state that `start` leads to.
    fn explore(&mut self, start: [L::Row; 3], check: impl Fn(Visit<L>)) {
        let start = start.map(|row| self.place(&row));
        let mut queue = vec![self.canonical(start)];
        let mut seen: HashSet<State> = queue.iter().copied().collect();
        while let Some(state) = queue.pop() {
            let (mut successors, mut answers) = (HashSet::new(), HashSet::new());
            for me in 0..3 {
                let mut choices = state.map(|place| self.earlier(place));
                choices[me] = Rc::new([state[me]]);
                for view in product(&choices[0], &choices[1], &choices[2]) {
                    let moves = self.moves(me, view);
                    answers.extend(moves.answers.iter().copied());
                    successors.extend(moves.rows.iter().map(|row| {
                        let mut next = state;
                        next[me] = *row;
                        self.canonical(next)
                    }));
                }
            }
            queue.extend(successors.iter().filter(|next| seen.insert(**next)));
            self.graph.insert(state, successors.into_iter().collect());
            let at_rest = self.at_rest(state);
            let rows = state.map(|place| &self.rows[place]);
            check(Visit {
                rows,
                answers,
                at_rest,
            });
        }
    }

    fn report(&self, what: &str) {
        println!("{what}: {} states, {} steps", self.graph.len(), self.steps);
    }
}

/// A state, as a check sees it.
struct Visit<'a, L: Layer> {
    rows: [&'a L::Row; 3],
    /// Every answer that some replica gives under some view, with its query.
    answers: HashSet<(usize, Answer)>,
    at_rest: Option<Vec<Vec<Answer>>>,
}

/// Every way to take one item from each list.
fn product<T: Copy>(a: &[T], b: &[T], c: &[T]) -> Vec<[T; 3]> {
    let pairs = a.iter().flat_map(|a| b.iter().map(move |b| (*a, *b)));
    pairs
        .flat_map(|(a, b)| c.iter().map(move |c| [a, b, *c]))
        .collect()
}

/// A field before and after it is written.
fn stages<T: Copy>(field: Option<T>) -> Vec<Option<T>> {
    [None].into_iter().chain(field.map(Some)).collect()
}
