//! The history of a real cluster under kills and pauses, through the simulator's checker.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use smr_sim::{Access, Call, Dice, linearizable};
use smr_tests::{Cluster, Redis, Reply, StopOnDrop, eventually};

const CLIENTS: u64 = 8;
/// Answers that the cluster must give after each fault, and after each repair.
const ANSWERS: u64 = 150;

#[derive(Default)]
struct Recorder {
    /// Orders calls and returns across threads.
    clock: AtomicU64,
    answers: AtomicU64,
    calls: Mutex<Vec<Call>>,
    over: AtomicBool,
}

impl Recorder {
    fn client(&self, seed: u64, port: u16) {
        let dice = &mut Dice::new(seed, "history");
        let mut link = Redis::connect(port).ok();
        while !self.over.load(SeqCst) {
            if !link.as_mut().is_some_and(|redis| self.call(redis, dice)) {
                thread::sleep(Duration::from_millis(50));
                link = Redis::connect(port).ok();
            }
        }
    }

    fn call(&self, redis: &mut Redis, dice: &mut Dice) -> bool {
        // Clients meet on two cells, and move on: each call without an answer
        // doubles the orders that the checker must try for its cell.
        let cell = (self.answers.load(SeqCst) / 50 + dice.between(0, 1)) as u8;
        let number = dice.between(1, 1 << 40);
        let (key, digits) = (format!("cell{cell}"), number.to_string());
        let choices: [(Access, &[&str]); 3] = [
            (Access::Read, &["GET", &key]),
            (Access::Swap(number), &["SET", &key, &digits, "GET"]),
            (Access::Add(number), &["INCRBY", &key, &digits]),
        ];
        let (access, words) = dice.pick(choices);
        let started = self.clock.fetch_add(1, SeqCst);
        let result = match redis.call(words) {
            Ok(Reply::Nil) => Some(0),
            Ok(Reply::Integer(sum)) => Some(sum as u64),
            Ok(Reply::Bulk(text)) => Some(String::from_utf8(text).unwrap().parse().unwrap()),
            _ => None,
        };
        let returned = result.map(|result| (self.clock.fetch_add(1, SeqCst), result));
        self.calls.lock().unwrap().push(Call {
            cell,
            access,
            started,
            returned,
        });
        self.answers.fetch_add(u64::from(result.is_some()), SeqCst);
        result.is_some()
    }

    fn await_answers(&self, when: &str) {
        let goal = self.answers.load(SeqCst) + ANSWERS;
        eventually(when, || (self.answers.load(SeqCst) >= goal).then_some(()));
    }
}

#[test]
fn the_history_under_kills_and_pauses_is_linearizable() {
    let mut cluster = Cluster::init(4);
    cluster.share("rules.checkpoint_slots = 128");
    cluster.run_all();
    cluster.wait_healthy();
    let recorder = &Recorder::default();
    thread::scope(|scope| {
        let _stop = StopOnDrop(&recorder.over);
        for seed in 0..CLIENTS {
            let port = cluster.redis_port(seed as usize % 4);
            scope.spawn(move || recorder.client(seed, port));
        }
        for victim in 0..4 {
            recorder.await_answers("answers from a whole cluster");
            cluster.kill(victim);
            recorder.await_answers("answers with a replica killed");
            cluster.run(victim);
            // The replica that is catching up is needed for every decision.
            let sleeper = (victim + 2) % 4;
            cluster.freeze(sleeper);
            recorder.await_answers("answers with a replica paused");
            cluster.thaw(sleeper);
        }
        (0..4).for_each(|victim| cluster.kill(victim));
        cluster.run_all();
        recorder.await_answers("answers after every replica was killed");
    });

    let mut calls = recorder.calls.lock().unwrap().clone();
    assert!(calls.iter().any(|call| call.returned.is_none()));
    assert_eq!(linearizable(&calls), Ok(()));

    let answered = calls
        .iter_mut()
        .find(|call| call.returned.is_some())
        .unwrap();
    answered.returned = answered.returned.map(|(at, result)| (at, result + 1));
    let cell = answered.cell;
    assert_eq!(linearizable(&calls), Err(cell), "one wrong answer shows");
}
