//! Prints what each attack costs the correct replicas: `amplification [N]`.

use std::io::{Write, stdout};

use smr_sim::{Attack, amplification::measure};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let n = std::env::args().nth(1).map_or(Ok(4), |n| n.parse())?;
    let alone = Attack::ALL.map(|attack| vec![attack]);
    let together = [Attack::Equivocate, Attack::Flatter]
        .map(|attack| vec![Attack::Churn, Attack::Pad, attack]);
    for attacks in alone.into_iter().chain(together) {
        for (seed, padding) in [(0, 0), (1, 0), (2, 16 << 10)] {
            let result = measure((seed, n), padding, &attacks);
            let result = result.map_or_else(|failure| failure.message, |found| found.to_string());
            writeln!(
                stdout(),
                "{attacks:?}, seed {seed}, {padding} bytes: {result}"
            )?;
        }
    }
    Ok(())
}
