//! A replica whose report in a recovery is longer than the others', and lacks the last commands.

use smr_core::{Digest, ReplicaConfig, Round, codec};
use smr_engine::{
    Output, Report,
    batch::{Entry, Value},
    crypto::Signer,
    wire::Frame,
};

/// Rewrites and signs each report of its own. It says "forged a report" for each.
pub fn of(config: &ReplicaConfig) -> impl FnMut(&mut Vec<Output>) + Send + use<> {
    let config = config.clone();
    move |outputs| {
        for output in outputs {
            if let Output::Frame(_, bytes) = output
                && let Ok(mut frame) = Frame::decode(bytes, config.cluster.quorum())
            {
                forge_frame(&mut frame, &config);
                *bytes = frame.encode();
            }
        }
    }
}

fn forge_frame(frame: &mut Frame, config: &ReplicaConfig) {
    let (pulse, lanes) = (frame.header.promise, config.cluster.replicas.len());
    for signed in (frame.reports.iter_mut()).filter(|signed| signed.author == config.replica) {
        let report = codec::decode(&signed.body).ok();
        if let Some(forged) = report.and_then(|report| forge(report, lanes))
            && let Ok(body) = codec::encode(&forged)
        {
            signed.body = body.into();
            signed.signature = (config.key()).sign(&signed.statement(&config.cluster.id, pulse));
            eprintln!("forged a report");
        }
    }
}

/// Claims that the last round with a batch, and the one after it, decided nothing.
fn forge(mut report: Report, lanes: usize) -> Option<Report> {
    let logged = report.entries.iter().map(|entry| (entry.0, &entry.1.0));
    let voted = report
        .proposals
        .iter()
        .map(|proposal| (proposal.0, &proposal.1));
    let has_batch =
        |values: &[Option<Value>]| values.iter().flatten().any(|value| value.batch().is_some());
    let rounds = logged.chain(voted).filter(|round| has_batch(round.1));
    let last = rounds.map(|round| round.0).max()?;
    report.proposals.clear();
    report.entries.retain(|entry| entry.0 < last);
    let before = report.entries.iter().max_by_key(|entry| entry.0);
    let mut chain = before.map_or(Digest::default(), |entry| entry.2);
    for round in [last, Round(last.0 + 1)] {
        let entry = Entry(vec![Some(Value::Skip); lanes]);
        chain = entry.chain(round, &chain);
        report.entries.insert(0, (round, entry, chain));
    }
    Some(report)
}
