//! The five objects behind one trait, each with the part of its specification that is its own.
//!
//! The rest is the same in every layer, and [`super::network`] checks it: a query has one answer
//! at all correct replicas and at all times (integrity, no duplicity, agreement), and what one of
//! them answers, all do in the end (uniformity, completion 2).

use std::fmt::Debug;

use serde::{Serialize, de::DeserializeOwned};
use smr_mvc::*;

use super::NAME;

pub type Answer = Outcome<u8>;

pub trait State: Clone + Debug + Eq + Serialize + DeserializeOwned {}

impl<T: Clone + Debug + Eq + Serialize + DeserializeOwned> State for T {}

pub trait Layer: State {
    type Row: State + Default + std::hash::Hash;
    /// Correct replicas draw their inputs from below this.
    const INPUTS: u8;

    fn create(quorum: Quorum, me: ReplicaId, shortcuts: Shortcuts) -> Self;
    fn give(&mut self, input: u8);
    fn step(&mut self, coin: &dyn Coin) -> Progress;
    /// The answer to each query that the object has.
    fn answers(&self, quorum: Quorum) -> Vec<Answer>;
    /// Checks the final `answers` against the `inputs`, where a faulty replica has none.
    fn verify(inputs: &[Option<u8>], answers: &[Answer]);

    fn hurry(&mut self) {}

    fn is_pending(&self, quorum: Quorum) -> bool {
        self.answers(quorum).contains(&Outcome::Pending)
    }

    fn row(&self) -> &Self::Row;
    fn receive(&mut self, from: ReplicaId, row: Self::Row) -> Result<(), Malformed>;
    fn restore(&mut self, row: Self::Row);
    fn refresh(&mut self);
    fn settle(&mut self);
    fn recycle(&mut self);
}

macro_rules! forward {
    ($row:ty) => {
        type Row = $row;

        fn row(&self) -> &$row {
            self.row()
        }
        fn receive(&mut self, from: ReplicaId, row: $row) -> Result<(), Malformed> {
            self.receive(from, row)
        }
        fn restore(&mut self, row: $row) {
            self.restore(row)
        }
        fn refresh(&mut self) {
            self.refresh()
        }
        fn settle(&mut self) {
            self.settle()
        }
        fn recycle(&mut self) {
            self.recycle()
        }
    };
}

fn map<T>(outcome: Outcome<T>, decided: impl FnOnce(T) -> Answer) -> Answer {
    match outcome {
        Outcome::Pending => Outcome::Pending,
        Outcome::Decided(value) => decided(value),
        Outcome::NoValue => Outcome::NoValue,
        Outcome::Corrupt(reason) => Outcome::Corrupt(reason),
    }
}

fn common_input(inputs: &[Option<u8>]) -> Option<u8> {
    let mut inputs = inputs.iter().flatten().copied();
    inputs.next().filter(|first| inputs.all(|v| v == *first))
}

fn assert_from_correct(inputs: &[Option<u8>], answers: &[Answer], property: &str) {
    for answer in answers {
        if let Outcome::Decided(value) = answer {
            assert!(inputs.contains(&Some(*value)), "{property}: {value}");
        }
    }
}

impl Layer for Brb<u8> {
    forward!(BrbRow<u8>);
    const INPUTS: u8 = 3;

    fn create(quorum: Quorum, me: ReplicaId, _: Shortcuts) -> Self {
        Brb::new(quorum, me)
    }
    fn give(&mut self, input: u8) {
        self.broadcast(input);
    }
    fn step(&mut self, _: &dyn Coin) -> Progress {
        self.step()
    }
    fn answers(&self, quorum: Quorum) -> Vec<Answer> {
        quorum.replicas().map(|k| self.deliver(k)).collect()
    }
    fn verify(inputs: &[Option<u8>], answers: &[Answer]) {
        for (input, answer) in inputs.iter().zip(answers) {
            if let Some(value) = input {
                assert_ne!(*answer, Outcome::Pending, "BRB completion 1");
                assert_eq!(*answer, Outcome::Decided(*value), "BRB validity");
            }
        }
    }
}

impl Layer for Bv {
    forward!(BvRow);
    const INPUTS: u8 = 2;

    fn create(quorum: Quorum, me: ReplicaId, _: Shortcuts) -> Self {
        Bv::new(quorum, me)
    }
    fn give(&mut self, input: u8) {
        self.broadcast(input % 2 == 1);
    }
    fn step(&mut self, _: &dyn Coin) -> Progress {
        self.step()
    }
    /// One query for each bit.
    fn answers(&self, _: Quorum) -> Vec<Answer> {
        let answer = |bit: bool| {
            map(self.values(), |values| match values.contains(bit) {
                true => Outcome::Decided(bit.into()),
                false => Outcome::Pending,
            })
        };
        vec![answer(false), answer(true)]
    }
    fn is_pending(&self, _: Quorum) -> bool {
        self.values() == Outcome::Pending
    }
    fn verify(inputs: &[Option<u8>], answers: &[Answer]) {
        assert_from_correct(inputs, answers, "BV validity");
        assert_ne!(answers, [Outcome::Pending; 2], "BV completion");
    }
}

impl Layer for Binary {
    forward!(BinaryRow);
    const INPUTS: u8 = 2;

    fn create(quorum: Quorum, me: ReplicaId, _: Shortcuts) -> Self {
        Binary::new(quorum, me, NAME)
    }
    fn give(&mut self, input: u8) {
        self.propose(input % 2 == 1);
    }
    fn step(&mut self, coin: &dyn Coin) -> Progress {
        self.step(coin)
    }
    fn answers(&self, _: Quorum) -> Vec<Answer> {
        vec![map(self.outcome(), |bit| Outcome::Decided(bit.into()))]
    }
    fn verify(inputs: &[Option<u8>], answers: &[Answer]) {
        assert_from_correct(inputs, answers, "BC validity");
        assert!(matches!(answers, [Outcome::Decided(_)]), "BC completion");
    }
}

impl Layer for Vbb<u8> {
    forward!(VbbRow<u8>);
    const INPUTS: u8 = 3;

    fn create(quorum: Quorum, me: ReplicaId, _: Shortcuts) -> Self {
        Vbb::new(quorum, me)
    }
    fn give(&mut self, input: u8) {
        self.broadcast(input);
    }
    fn step(&mut self, _: &dyn Coin) -> Progress {
        self.step()
    }
    fn answers(&self, quorum: Quorum) -> Vec<Answer> {
        quorum.replicas().map(|k| self.deliver(k)).collect()
    }
    fn verify(inputs: &[Option<u8>], answers: &[Answer]) {
        assert_from_correct(inputs, answers, "VBB justification");
        for (input, answer) in inputs.iter().zip(answers) {
            let Some(value) = *input else { continue };
            assert_ne!(*answer, Outcome::Pending, "VBB completion");
            let may_void = common_input(inputs).is_none() && *answer == Outcome::NoValue;
            assert!(
                may_void || *answer == Outcome::Decided(value),
                "VBB obligation"
            );
        }
    }
}

impl Layer for Mvc<u8> {
    forward!(Row<u8>);
    const INPUTS: u8 = 3;

    fn create(quorum: Quorum, me: ReplicaId, shortcuts: Shortcuts) -> Self {
        Mvc::new(quorum, me, NAME, shortcuts)
    }
    fn give(&mut self, input: u8) {
        self.propose(input);
    }
    fn hurry(&mut self) {
        self.hurry();
    }
    fn step(&mut self, coin: &dyn Coin) -> Progress {
        self.step(coin)
    }
    fn answers(&self, _: Quorum) -> Vec<Answer> {
        vec![self.outcome()]
    }
    fn verify(inputs: &[Option<u8>], answers: &[Answer]) {
        assert_ne!(answers, [Outcome::Pending], "MVC completion");
        assert_from_correct(inputs, answers, "MVC no intrusion");
        if let Some(value) = common_input(inputs) {
            assert_eq!(answers, [Outcome::Decided(value)], "MVC validity");
        }
    }
}
