//! The client core against scripted replicas.

use std::{sync::Arc, time::Duration};

use smr_mvc::{Quorum, ReplicaId};

use super::*;
use crate::{
    id::{Epoch, Timestamp},
    keys::Keypair,
    request::{Request, outputs_digest},
};

const TIMEOUT: Duration = Duration::from_secs(2);

struct Script {
    core: ClientCore<u32>,
    now: Duration,
    sent: Vec<(u8, Request)>,
    done: Vec<(u32, Completion)>,
}

fn packed(items: &[&str]) -> Packed {
    let mut bytes = Vec::new();
    items
        .iter()
        .for_each(|item| Packed::push(&mut bytes, item.as_bytes()));
    Packed(bytes.into())
}

impl Script {
    /// A client at home with replica 0, which has heard these positions.
    fn new(positions: &[u64]) -> Script {
        let key = |secret: u8| Keypair::from_secret([secret; 32]);
        let members = crate::testing::members(Quorum::new(4).unwrap());
        let mut core = ClientCore::new(ClientSetup {
            members: Arc::new(members),
            permit: None,
            signer: Arc::new(key(9)),
            instance: 1,
            home: Some(ReplicaId::new(0)),
        });
        let now = Duration::ZERO;
        for (from, round) in (0..).zip(positions) {
            let position = ToClient::Position(now, (Epoch(0), Round(*round)), Timestamp(0));
            core.receive(now, ReplicaId::new(from), position);
        }
        let (sent, done) = (Vec::new(), Vec::new());
        Script {
            core,
            now,
            sent,
            done,
        }
    }

    fn poll(&mut self) {
        for output in self.core.poll(self.now) {
            match output {
                ClientOutput::Send(to, ToReplica::Request(request)) => {
                    self.sent.push((to.get(), request))
                }
                ClientOutput::Send(..) => {}
                ClientOutput::Done(token, completion) => self.done.push((token, completion)),
            }
        }
    }

    fn submit(&mut self, token: u32, commands: &[&str]) {
        self.core.submit(
            self.now,
            token,
            (Manner::default(), packed(commands)),
            TIMEOUT,
        );
        self.poll();
    }

    fn wait(&mut self) {
        self.now = self.core.deadline().unwrap();
        self.poll();
    }

    /// Each sending of a bundle, with its target.
    fn bundles(&self) -> Vec<(u8, Bundle)> {
        let submitted = |(to, request): &(u8, Request)| match request {
            Request::Submit(bundle) => Some((*to, bundle.clone())),
            Request::Ask(..) => None,
        };
        self.sent.iter().filter_map(submitted).collect()
    }

    /// Answers the latest bundle.
    fn answer(&mut self, from: u8, change: impl FnOnce(&mut Answer), outputs: &[&str]) {
        let (
            _,
            Bundle {
                session, sequence, ..
            },
        ) = self.bundles().pop().unwrap();
        let mut answer = Answer {
            session,
            sequence,
            epoch: Epoch(0),
            position: Round(7),
            clock: Timestamp(0),
            verdict: Verdict::Applied(outputs_digest(&session, sequence, &packed(outputs))),
            outputs: Some(packed(outputs)),
        };
        change(&mut answer);
        self.core
            .receive(self.now, ReplicaId::new(from), ToClient::Answer(answer));
        self.poll();
    }

    fn says(&mut self, from: u8, outputs: &[&str]) {
        self.answer(from, |_| {}, outputs);
    }
}

fn success(token: u32, outputs: &[&str]) -> (u32, Completion) {
    let (outputs, failure) = (packed(outputs), None);
    (token, Completion { outputs, failure })
}

#[test]
fn an_output_needs_two_replicas_in_one_epoch() {
    let mut script = Script::new(&[5; 4]);
    script.submit(1, &["get"]);
    script.says(0, &["lie"]);
    script.says(0, &["lie"]);
    script.answer(1, |answer| answer.epoch = Epoch(1), &["lie"]);
    script.says(2, &["truth"]);
    assert_eq!(script.done, []);
    script.says(3, &["truth"]);
    assert_eq!(script.done, [success(1, &["truth"])]);
}

#[test]
fn outputs_that_do_not_match_the_agreed_digest_are_asked_for_again() {
    let mut script = Script::new(&[5; 4]);
    script.submit(1, &["get"]);
    script.answer(
        0,
        |answer| answer.outputs = Some(packed(&["lie"])),
        &["truth"],
    );
    script.answer(1, |answer| answer.outputs = None, &["truth"]);
    assert_eq!(script.done, []);
    assert!(matches!(script.sent.last(), Some((1, Request::Ask(..)))));
    script.says(1, &["truth"]);
    assert_eq!(script.done, [success(1, &["truth"])]);
}

#[test]
fn a_bundle_that_was_forgotten_before_its_outputs_were_agreed_on_is_too_old() {
    for outputs in [["same", "same"], ["one", "other"]] {
        let mut script = Script::new(&[5; 4]);
        script.submit(1, &["get"]);
        for from in 0..2 {
            script.answer(
                from,
                |answer| answer.outputs = None,
                &[outputs[from as usize]],
            );
        }
        for from in 0..2 {
            assert_eq!(script.done, []);
            script.answer(from, |answer| answer.verdict = Verdict::TooOld, &[]);
        }
        assert_eq!(script.done[0].1.failure, Some((Error::TooOld, 1)));
    }
}

#[test]
fn one_refusal_moves_the_bundle_and_two_end_it() {
    let mut script = Script::new(&[5; 4]);
    script.submit(1, &["set"]);
    let refuse = |why| move |answer: &mut Answer| answer.verdict = Verdict::Refused(why);
    script.answer(0, refuse(Refusal::Busy), &[]);
    script.answer(1, refuse(Refusal::Busy), &[]);
    script.answer(2, refuse(Refusal::NotAdmitted), &[]);
    assert_eq!(
        Vec::from_iter(script.bundles().iter().map(|sent| sent.0)),
        [0, 1, 2, 3]
    );
    assert_eq!(script.done, []);
    script.answer(3, refuse(Refusal::NotAdmitted), &[]);
    assert!(matches!(
        script.done[0].1.failure,
        Some((Error::Refused(_), 1))
    ));
}

#[test]
fn silence_sends_the_same_bundle_everywhere_and_then_times_out() {
    let mut script = Script::new(&[5; 4]);
    script.submit(1, &["a", "b"]);
    while script.done.is_empty() {
        script.wait();
    }
    assert_eq!(script.now, TIMEOUT);
    assert_eq!(script.done[0].1.failure, Some((Error::Timeout(TIMEOUT), 2)));
    let bundles = script.bundles();
    assert!(bundles.iter().all(|sent| sent.1 == bundles[0].1));
    assert!((0..4).all(|to| bundles.iter().any(|sent| sent.0 == to)));
    assert_eq!(script.core.deadline(), None);
}

#[test]
fn what_a_bundle_left_unapplied_goes_in_the_next_and_who_had_a_turn_goes_last() {
    let mut script = Script::new(&[5; 4]);
    script.core.submit(
        script.now,
        1,
        (Manner::default(), packed(&["a", "b"])),
        TIMEOUT,
    );
    script.submit(2, &["c"]);
    (0..2).for_each(|from| script.says(from, &["A"]));
    assert_eq!(script.bundles()[1].1.commands, packed(&["c", "b"]));
    (0..2).for_each(|from| script.says(from, &["C", "B"]));
    assert_eq!(script.done, [success(2, &["C"]), success(1, &["A", "B"])]);
}

#[test]
fn a_liar_cannot_move_the_position_that_a_bundle_names() {
    for lie in [0, u64::MAX] {
        let mut script = Script::new(&[lie, 5, 5]);
        script.submit(1, &["set"]);
        assert_eq!(script.bundles()[0].1.born, Round(5));
        let mut script = Script::new(&[lie, 5]);
        script.submit(1, &["set"]);
        assert_eq!(script.sent, []);
    }
}

#[test]
fn a_client_soon_returns_to_a_home_that_failed_once_and_later_to_one_that_keeps_failing() {
    let mut script = Script::new(&[5; 4]);
    let mut target_after = |pause, home_fails| {
        script.now += Duration::from_millis(pause);
        script.submit(1, &["set"]);
        let (target, _) = script.bundles().pop().unwrap();
        if target == 0 && home_fails {
            script.answer(
                0,
                |answer| answer.verdict = Verdict::Refused(Refusal::Busy),
                &[],
            );
        }
        (1..3).for_each(|from| script.says(from, &["done"]));
        target
    };
    let failing = [0, 100, 100, 200, 100].map(|pause| target_after(pause, true));
    assert_eq!(failing, [0, 1, 0, 1, 0]);
    assert_eq!(target_after(500, false), 0);
    assert_eq!([0, 200].map(|pause| target_after(pause, true)), [0, 0]);
}
