use std::{cell::RefCell, collections::BTreeSet, time::Instant};

use super::{
    load::{Answer, Key, Turn},
    tally::Tally,
    *,
};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[test]
fn figures_cover_the_window_and_hide_no_stall_at_its_end() {
    let zero = Instant::now();
    let mut tally = Tally::new(zero + ms(1000), Some(zero + ms(3000))).unwrap();
    for (sent, answered) in [(0, 900), (1090, 1100), (1380, 1400), (1400, 5400)] {
        tally.succeed(zero + ms(sent), zero + ms(answered), false);
    }
    (0..100).for_each(|cause| tally.fail(&cause.to_string(), 2));
    let figures = tally.figures(0);
    assert_eq!((figures.completed, figures.per_second), (2, 1.0));
    assert_eq!(figures.longest_pause_ms.round(), 1600.0);
    assert_eq!(figures.longest_pause_at_seconds, 0.4);
    let latency = figures.latency_ms.unwrap();
    assert_eq!(latency.p50.round(), 20.0);
    assert!((4000.0..4004.0).contains(&latency.max));
    assert_eq!((figures.errors, figures.error_causes.len()), (200, 17));
    assert_eq!(figures.error_causes.values().sum::<u64>(), 200);
}

/// Notes the keys, and claims that every answer came at `answered`.
struct Fake {
    keys: Rc<RefCell<Vec<Key>>>,
    answered: Instant,
}

impl Caller for Fake {
    async fn call(&mut self, turn: &mut Turn<'_>) -> Result<(), String> {
        for key in turn.keys() {
            self.keys.borrow_mut().push(key);
            turn.answer(Answer::Done, self.answered);
        }
        Ok(())
    }
}

async fn fake(plan: Plan, late: Duration) -> (Figures, Vec<Key>) {
    let (load, keys) = (Load::start(plan).unwrap(), Rc::<RefCell<_>>::default());
    let answered = Instant::now() + late;
    let callers = [keys.clone(), keys.clone()].map(|keys| Fake { keys, answered });
    let run = load.run(callers.into(), 7);
    (task::LocalSet::new().run_until(run).await, keys.take())
}

#[tokio::test]
async fn a_preload_writes_each_key_once() {
    let keys = 1000.try_into().unwrap();
    let (figures, keys) = fake(Plan::Preload { keys }, ms(0)).await;
    let expected: Vec<_> = (0..1000).map(|index| format!("key:{index:012}")).collect();
    let keys: Vec<_> = keys
        .iter()
        .map(|key| key.escape_ascii().to_string())
        .collect();
    assert_eq!((figures.completed, keys), (1000, expected));
}

#[tokio::test]
async fn a_fixed_rate_accounts_for_every_request_and_counts_from_when_it_was_due() {
    let plan = Plan::Timed {
        keys: 10.try_into().unwrap(),
        warm_up: ms(0),
        duration: ms(1000),
        rate: NonZeroU64::new(1000),
    };
    let (figures, keys) = fake(plan, ms(2000)).await;
    assert_eq!(keys.len() as u64 + figures.unsent, 1000);
    assert_eq!(keys.iter().collect::<BTreeSet<_>>().len(), 10);
    // The first was due after 1 ms, however late it left.
    assert!(figures.latency_ms.unwrap().max >= 1999.0);
}

#[test]
fn a_reply_counts_only_when_it_is_whole_and_fits() {
    let parse = |bytes: &[u8], workload| match redis::parse(bytes, workload) {
        Ok(Some((Answer::Done, size))) => format!("done {size}"),
        Ok(Some((Answer::Miss, size))) => format!("miss {size}"),
        Ok(Some((Answer::Failed(why), size))) => format!("{why} {size}"),
        Ok(None) => "wait".into(),
        Err(_) => "broken".into(),
    };
    let value = b"$4\r\na\r\nb\r\n";
    for cut in 0..value.len() {
        assert_eq!(parse(&value[..cut], Workload::Reads), "wait");
    }
    assert_eq!(parse(value, Workload::Reads), "done 10");
    assert_eq!(parse(b"$-1\r\n$", Workload::Reads), "miss 5");
    assert_eq!(parse(b"+OK\r\n+OK\r\n", Workload::Writes), "done 5");
    assert_eq!(parse(b"-ERR no\r\n", Workload::Writes), "ERR no 9");
    assert_eq!(parse(value, Workload::Writes), "broken");
    for bad in [&b"+OK\r\n"[..], b"$9999999999\r\n", b"\n", &[b'x'; 5000]] {
        assert_eq!(parse(bad, Workload::Reads), "broken");
    }
}
