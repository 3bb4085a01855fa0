use super::{super::report::Holding, *};
use crate::Timestamp;

fn entry(stamp: u64) -> Entry {
    Entry(vec![Some(Value::Pass(Timestamp(stamp))); 4])
}

/// A log from round 0, whose entries all have `stamp`.
fn log(rounds: u64, stamp: u64) -> Vec<(Round, Entry, Digest)> {
    let link = |chain: &mut Digest, round| {
        *chain = entry(stamp).chain(Round(round), chain);
        Some((Round(round), entry(stamp), *chain))
    };
    (0..rounds).scan(Digest::default(), link).collect()
}

/// A replica with a certified snapshot at round 10, and the true log from there to `end`.
fn honest(end: u64) -> Report {
    let mut entries = log(end, 1);
    let checkpoint = Checkpoint {
        epoch: Epoch(0),
        round: Round(10),
        chain: entries[9].2,
        digest: Digest([5; 32]),
    };
    Report {
        certificates: vec![Certificate {
            checkpoint,
            signatures: Vec::new(),
        }],
        snapshots: vec![Holding {
            digest: checkpoint.digest,
            chunks: vec![true],
            head: None,
        }],
        entries: entries.split_off(10),
        ..Report::default()
    }
}

fn plan(reports: &[Report]) -> Plan {
    Evidence::new(Quorum::new(4).unwrap(), reports, |_| true).plan()
}

#[test]
fn a_longer_log_that_one_liar_makes_up_does_not_replace_a_certified_state() {
    let liar = Report {
        entries: log(50, 2),
        ..Report::default()
    };
    let plan = plan(&[honest(12), honest(12), honest(11), liar]);
    assert_eq!((plan.round, plan.end()), (Round(10), Round(12)));
}

#[test]
fn a_snapshot_on_one_replica_s_word_is_taken_only_if_no_certified_one_is_left() {
    let alone = Report {
        damaged: true,
        snapshots: vec![Holding {
            digest: Digest([6; 32]),
            chunks: vec![true],
            head: Some((Round(50), Digest([7; 32]))),
        }],
        ..Report::default()
    };
    let mut reports = [honest(12), honest(12), honest(11), alone];
    reports[2].damaged = true;
    assert_eq!(plan(&reports).snapshot, Some(Digest([5; 32])));
    reports[..3].iter_mut().for_each(|it| it.snapshots.clear());
    assert_eq!(plan(&reports).snapshot, Some(Digest([6; 32])));
}

#[test]
fn what_survives_anywhere_is_kept() {
    let mut reports = [honest(14), honest(14), honest(11), honest(11)];
    reports[0].entries.remove(1);
    reports[1].entries.remove(2);
    for (index, report) in reports.iter_mut().enumerate() {
        report.snapshots[0].chunks = (0..4).map(|chunk| chunk == index).collect();
    }
    reports[0].proposals = vec![(Round(14), entry(1).0)];
    let plan = plan(&reports);
    assert_eq!(plan.end(), Round(15));
    assert!(!plan.departs_from(Round(15), &log(15, 1)[14].2));
}

#[test]
fn an_overlong_report_says_nothing() {
    let read = |rounds: u64| {
        let proposals = (0..rounds)
            .map(|round| (Round(round), Vec::new()))
            .collect();
        Report::decode(
            &codec::encode(&Report {
                proposals,
                ..Report::default()
            })
            .unwrap(),
        )
    };
    assert_eq!(read(256).proposals.len(), 256);
    assert_eq!(
        read(257),
        Report {
            damaged: true,
            ..Report::default()
        }
    );
}

#[test]
fn a_batch_is_not_taken_for_one_whose_digest_starts_alike() {
    let (held, mut corrupted) = (Digest([3; 32]), Digest([3; 32]));
    corrupted.0[31] ^= 1;
    let mut reports = [honest(11), honest(11), honest(11), honest(11)];
    let proposals = [held, corrupted].map(|digest| Some(Value::Batch(digest)));
    reports[0].batches = vec![Report::name_of(&held)];
    reports[0].proposals = vec![(Round(11), proposals.to_vec())];
    assert!(plan(&reports).entries[1].0.batches().eq([held]));
}
