//! Frames and rounds in words.

use smr_engine::{
    Applied,
    batch::Value,
    codec,
    wire::{Frame, PieceName, Wants},
};
use smr_mvc::{BrbRow, Decision, RoundVotes, Row};

use crate::clock::START;

pub(crate) fn applied(node: usize, applied: &Applied) -> String {
    let slots = (applied.slots.iter()).map(|(result, path)| format!("{result:?} ({path:?})"));
    format!(
        "node {node} applies round {}: {}",
        applied.round,
        join(slots, ", ")
    )
}

pub(crate) fn frame(bytes: &[u8]) -> String {
    let Ok((_, frame)) = codec::decode::<(u8, Frame)>(bytes) else {
        return format!("{} bytes that are no frame", bytes.len());
    };
    let mut parts = vec![header(&frame)];
    if let Some(offer) = frame.offer {
        parts.push(format!(
            "offers {} in round {}",
            value(&offer.value),
            offer.round
        ));
    }
    let batches = frame.batches.iter();
    parts.extend(batches.map(|batch| format!("data of {}", value(&Value::Batch(batch.digest())))));
    for (round, rows) in &frame.rows {
        parts.push(format!(
            "round {round} [{}]",
            join(rows.iter().map(row), " | ")
        ));
    }
    if let Some(checkpoints) = &frame.checkpoints {
        let signed = checkpoints.signed.iter();
        parts.extend(signed.map(|(at, _)| format!("signs state {:?} at {}", at.digest, at.round)));
        let endorsed = checkpoints.endorsement.iter().map(|it| it.checkpoint);
        parts.extend(endorsed.map(|at| format!("endorses state {:?} at {}", at.digest, at.round)));
        let newest = checkpoints.certified.last();
        parts.extend(
            newest.map(|certificate| format!("certificate at {}", certificate.checkpoint.round)),
        );
    }
    parts.extend(frame.wants.iter().flat_map(wants));
    parts.extend(
        (frame.entries.iter()).map(|entries| format!("log {}..{}", entries.first, entries.end())),
    );
    parts.extend(frame.piece.iter().map(|(name, _)| piece(name)));
    parts.extend(frame.survey.map(|_| "survey".into()));
    parts.extend(frame.probe.iter().map(|_| "probe".into()));
    parts.extend(frame.attempt.iter().map(|attempt| format!("{attempt:?}")));
    parts.extend(
        frame
            .reports
            .iter()
            .map(|report| format!("report of {}", report.author)),
    );
    parts.join("; ")
}

fn header(Frame { header, .. }: &Frame) -> String {
    let remarks = [
        (header.durable != header.applied).then(|| format!("durable {}", header.durable)),
        (header.epoch.0 != 0).then(|| format!("epoch {}", header.epoch)),
        (header.promise != header.epoch).then(|| format!("promised {}", header.promise)),
        (!header.voting).then(|| "not voting".into()),
        header.asking.then(|| "asks for an epoch".into()),
        header.prompt.then(|| "prompt".into()),
        header
            .early
            .map(|early| format!("passes early in round {}", early.round)),
    ];
    let at = [format!("at {}", header.applied)];
    join(at.into_iter().chain(remarks.into_iter().flatten()), ", ")
}

fn wants(wants: &Wants) -> Vec<String> {
    let log = wants.entries.map(|round| format!("the log from {round}"));
    let batches = wants
        .batches
        .iter()
        .map(|digest| value(&Value::Batch(*digest)));
    let reports = wants.reports.iter().map(|id| format!("the report of {id}"));
    let all = log
        .into_iter()
        .chain(batches)
        .chain(wants.piece.as_ref().map(piece));
    all.chain(reports)
        .take(8)
        .map(|wanted| format!("wants {wanted}"))
        .collect()
}

fn piece(name: &PieceName) -> String {
    match name.chunk {
        Some(chunk) if name.offset > 0 => {
            format!("chunk {chunk} of {:?} from {}", name.snapshot, name.offset)
        }
        Some(chunk) => format!("chunk {chunk} of {:?}", name.snapshot),
        None => format!("manifest of {:?}", name.snapshot),
    }
}

fn value(value: &Value) -> String {
    match value {
        Value::Skip => "skip".into(),
        Value::Pass(stamp) => format!("pass@{}", stamp.0.wrapping_sub(START.0) as i64),
        Value::Batch(digest) => format!("batch#{:02x}{:02x}", digest.0[0], digest.0[1]),
    }
}

/// The proposal, how many echoes and readies, the later stages, and the decision.
fn row(row: &Row<Value>) -> String {
    let mut words = vec![row.proposal().map_or("-".into(), value)];
    words.extend(relays(&row.vbb.init));
    words.extend(
        row.vbb
            .valid
            .sent
            .map(|valid| format!("valid={}", u8::from(valid))),
    );
    words.extend(relays(&row.vbb.valid));
    words.extend(
        row.binary
            .rounds
            .last()
            .map(|round| binary(row.binary.rounds.len(), round)),
    );
    words.extend(
        row.binary
            .decided
            .map(|bit| format!("bit={}", u8::from(bit))),
    );
    words.extend(row.decided.map(|decision| match decision {
        Decision::Value(decided) if Some(&decided) == row.proposal() => "DECIDED".into(),
        Decision::Value(decided) => format!("DECIDED {}", value(&decided)),
        Decision::NoValue => "DECIDED no value".into(),
    }));
    words.join(" ")
}

fn relays<V>(row: &BrbRow<V>) -> Option<String> {
    let echoes = row
        .relays
        .iter()
        .filter(|relay| relay.echo.is_some())
        .count();
    let readies = row
        .relays
        .iter()
        .filter(|relay| relay.ready.is_some())
        .count();
    (echoes + readies > 0).then(|| format!("e{echoes}r{readies}"))
}

fn binary(round: usize, votes: &RoundVotes) -> String {
    let stages = [
        votes
            .estimate
            .sent
            .map(|bit| format!("est{}", u8::from(bit))),
        votes.aux.map(|bit| format!("aux{}", u8::from(bit))),
        votes.conf.map(|bits| format!("conf{bits:?}")),
        votes.share.map(|_| "share".into()),
    ];
    format!("b{round}:{}", join(stages.into_iter().flatten(), ","))
}

fn join(parts: impl Iterator<Item = String>, between: &str) -> String {
    parts.collect::<Vec<_>>().join(between)
}
