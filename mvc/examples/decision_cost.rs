//! Prints what one decision costs by each path: `cargo run --release --example decision_cost`.
//!
//! All replicas run on one thread, in lockstep and with no loss, so the time is CPU time. It covers
//! making the objects, stepping them and copying rows, and no encoding, link or disk.

use std::error::Error;
use std::time::{Duration, Instant};

use smr_mvc::{Coin, CoinName, Mvc, Outcome, Progress, Quorum, Shortcuts, ThresholdCoin};

type Digest = [u8; 32];

struct Scenario {
    title: &'static str,
    shortcuts: Shortcuts,
    /// Whether t replicas are down.
    degraded: bool,
    /// Whether each replica proposes a value of its own.
    contested: bool,
}

const UNANIMOUS: Scenario = Scenario {
    title: "all n propose one value",
    shortcuts: Shortcuts::On,
    degraded: false,
    contested: false,
};

const SCENARIOS: [Scenario; 4] = [
    UNANIMOUS,
    Scenario {
        title: "t replicas are down",
        degraded: true,
        ..UNANIMOUS
    },
    Scenario {
        title: "full path, a value",
        shortcuts: Shortcuts::Off,
        ..UNANIMOUS
    },
    Scenario {
        title: "full path, no value",
        contested: true,
        ..UNANIMOUS
    },
];

#[derive(Default)]
struct Cost {
    /// Message delays until the last replica has decided.
    delays: usize,
    /// Steps of one replica that must be stored before they are sent.
    syncs: usize,
    /// Rows sent from one replica to another, DECIDEDs included.
    messages: usize,
}

fn decide(
    scenario: &Scenario,
    quorum: Quorum,
    coins: &[ThresholdCoin],
) -> Result<Cost, Box<dyn Error>> {
    let up = if scenario.degraded {
        quorum.live()
    } else {
        quorum.n()
    };
    let ids = quorum.replicas().take(up);
    let mut replicas: Vec<Mvc<Digest>> = Vec::with_capacity(up);
    for me in ids.clone() {
        let mut mvc = Mvc::new(quorum, me, CoinName::default(), scenario.shortcuts);
        mvc.propose([if scenario.contested { me.get() } else { 0 }; 32]);
        replicas.push(mvc);
    }
    let mut cost = Cost::default();
    loop {
        let steps: Vec<_> = replicas
            .iter_mut()
            .zip(coins)
            .map(|(mvc, coin)| mvc.step(coin))
            .collect();
        cost.syncs += usize::from(steps[0] == Progress::Voted);
        for from in ids
            .clone()
            .filter(|from| steps[from.index()] != Progress::Idle)
        {
            for to in ids.clone().filter(|to| *to != from) {
                let row = replicas[from.index()].row().clone();
                replicas[to.index()].receive(from, row)?;
                cost.messages += 1;
            }
        }
        if replicas.iter().all(|mvc| mvc.outcome() != Outcome::Pending) {
            return Ok(cost);
        }
        if scenario.degraded {
            replicas.iter_mut().for_each(Mvc::hurry);
        }
        cost.delays += 1;
    }
}

/// What one replica adds for a round with a real coin: its share, and one toss.
fn toss(quorum: Quorum, coins: &[ThresholdCoin]) -> Result<Duration, Box<dyn Error>> {
    let name = CoinName::default();
    let shares: Vec<_> = coins.iter().map(|coin| coin.share(&name, 3)).collect();
    let shares: Vec<_> = quorum.replicas().zip(&shares).take(quorum.weak()).collect();
    let (time, _) = fastest(|| {
        std::hint::black_box(coins[0].share(&name, 3));
        Ok(coins[0].toss(&name, 3, &shares).ok_or("no coin")?)
    })?;
    Ok(time)
}

/// The mean time of `work` in the fastest of ten batches, which other programs disturbed least.
fn fastest<T>(
    work: impl Fn() -> Result<T, Box<dyn Error>>,
) -> Result<(Duration, T), Box<dyn Error>> {
    let mut best = Duration::MAX;
    for _ in 0..10 {
        let (start, mut count) = (Instant::now(), 0);
        while count == 0 || start.elapsed() < Duration::from_millis(10) {
            std::hint::black_box(work()?);
            count += 1;
        }
        best = best.min(start.elapsed() / count);
    }
    Ok((best, work()?))
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("| n | Path | Delays | Syncs | Messages | CPU per replica |");
    println!("|---|---|---|---|---|---|");
    for n in [4, 7, 10, 16] {
        let quorum = Quorum::new(n)?;
        let (public, secrets) = ThresholdCoin::deal(quorum, [7; 32]);
        let coins = (quorum.replicas().zip(secrets))
            .map(|(me, secret)| ThresholdCoin::new(public.clone(), me, secret))
            .collect::<Result<Vec<_>, _>>()?;
        for scenario in &SCENARIOS {
            let (time, cost) = fastest(|| decide(scenario, quorum, &coins))?;
            let Cost {
                delays,
                syncs,
                messages,
            } = cost;
            let up = if scenario.degraded { quorum.live() } else { n };
            let (title, time) = (scenario.title, time / up as u32);
            println!("| {n} | {title} | {delays} | {syncs} | {messages} | {time:.1?} |");
        }
        println!(
            "| {n} | one real coin | | | | {:.1?} |",
            toss(quorum, &coins)?
        );
    }
    Ok(())
}
