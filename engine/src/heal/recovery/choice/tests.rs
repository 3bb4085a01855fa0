use smr_mvc::Quorum;

use super::*;
use crate::{
    batch::{Entry, Value},
    codec,
    heal::recovery::report::Holding,
    id::Timestamp,
    lineage::{Lineage, Origin, Point},
    store::{Certificate, Checkpoint},
};

fn batch(version: u8) -> Digest {
    Digest([version; 32])
}

fn entry(version: u8) -> Entry {
    let value = match version {
        0 => Value::Pass(Timestamp(0)),
        _ => Value::Batch(batch(version)),
    };
    Entry(vec![Some(value); 4])
}

/// A log from round 0, in stretches of so many rounds of one version. Version 0 is idle.
fn log(stretches: &[(usize, u8)]) -> Vec<(Round, Entry, Digest)> {
    let versions = stretches
        .iter()
        .flat_map(|(len, version)| vec![*version; *len]);
    let link = |chain: &mut Digest, (round, version)| {
        *chain = entry(version).chain(Round(round), chain);
        Some((Round(round), entry(version), *chain))
    };
    (0..).zip(versions).scan(Digest::default(), link).collect()
}

fn logged(stretches: &[(usize, u8)]) -> Report {
    Report {
        entries: log(stretches),
        batches: (1..=3).map(|it| Report::name_of(&batch(it))).collect(),
        ..Report::default()
    }
}

/// Certifies the report's state at `round`, and drops the log before it.
fn certified(mut report: Report, round: usize) -> Report {
    let chain = report.entries[round - 1].2;
    let checkpoint = Checkpoint {
        epoch: report.epoch,
        round: Round(round as u64),
        chain,
        digest: Digest::of("state", &[&chain.0, &report.epoch.0.to_le_bytes()]),
    };
    report.certificates.push(Certificate {
        checkpoint,
        signatures: Vec::new(),
    });
    report.snapshots.push(Holding {
        digest: checkpoint.digest,
        chunks: vec![true],
        head: None,
    });
    report.entries.drain(..round);
    report
}

/// A replica with a certified snapshot at round 10, and the true log from there to `end`.
fn honest(end: usize) -> Report {
    certified(logged(&[(end, 1)]), 10)
}

/// One in an epoch that began at `origin`, with its first certificate.
fn recovered(origin: usize, stretches: &[(usize, u8)]) -> Report {
    let mut report = logged(stretches);
    report.epoch = Epoch(7);
    let mut report = certified(report, origin);
    let from = Checkpoint {
        epoch: Epoch(0),
        ..report.certificates[0].checkpoint
    };
    report.lineage = Lineage::default().then(Origin::new(Epoch(7), from.point()));
    report
}

fn old(report: Report) -> Report {
    Report {
        damaged: true,
        cut_short: true,
        ..report
    }
}

fn blank() -> Report {
    old(Report::default())
}

fn strayed(from: u64, report: Report) -> Report {
    Report {
        strayed: Some(Round(from)),
        ..old(report)
    }
}

fn proposing(round: u64, version: u8, report: Report) -> Report {
    Report {
        proposals: vec![(Round(round), entry(version).0)],
        ..report
    }
}

fn choice(reports: [Report; 4]) -> Choice {
    let reports: Vec<_> = (0..).map(ReplicaId::new).zip(reports).collect();
    let evidence = Evidence::new(
        (Quorum::new(4).unwrap(), Default::default()),
        &reports,
        |_| true,
    );
    choose(&evidence, ReplicaId::new(0))
}

/// Where the plan ends, and whether it needs an operator.
fn outcome(reports: [Report; 4]) -> (u64, bool) {
    let Choice { plan, stake, .. } = choice(reports);
    let asks = stake.is_some_and(|it| it.decider == Decider::OperatorOfCluster);
    (plan.end().round.0, asks)
}

#[test]
fn blank_and_old_disks_are_no_votes_in_any_epoch() {
    let survivor = recovered(12, &[(20, 1)]);
    assert_eq!(
        outcome([blank(), blank(), blank(), survivor.clone()]),
        (20, false)
    );
    assert_eq!(
        outcome([old(honest(11)), old(honest(12)), blank(), survivor]),
        (20, false)
    );
    let far_ahead = certified(logged(&[(90, 1)]), 80);
    assert_eq!(
        outcome([old(honest(11)), old(honest(14)), old(honest(14)), far_ahead]),
        (90, false)
    );
}

#[test]
fn starting_empty_is_a_decision() {
    assert_eq!(outcome([blank(), blank(), blank(), blank()]), (0, true));
    assert_eq!(
        outcome([blank(), blank(), blank(), logged(&[(3, 0)])]),
        (3, true)
    );
    assert_eq!(
        outcome([blank(), blank(), Report::default(), Report::default()]),
        (0, false)
    );
}

#[test]
fn going_back_behind_a_certificate_is_a_decision() {
    let mut spoiled = certified(logged(&[(30, 1)]), 30);
    spoiled.snapshots.clear();
    let Choice { plan, stake, .. } = choice([old(honest(12)), blank(), blank(), old(spoiled)]);
    assert_eq!(plan.end().round, Round(12));
    assert_eq!(
        stake.unwrap().loses,
        "the commands in slots 48 to 120 of epoch 0, with a certified checkpoint, known to replica 3"
    );
}

#[test]
fn a_newer_epoch_without_commands_yields_to_a_longer_history() {
    let unused = recovered(12, &[(12, 1), (5, 0)]);
    assert_eq!(
        outcome([unused.clone(), unused, honest(15), honest(15)]),
        (15, false)
    );
    let used = recovered(12, &[(12, 1), (5, 2)]);
    assert!(outcome([used.clone(), used, honest(15), honest(15)]).1);
}

#[test]
fn a_fork_with_commands_on_both_sides_is_a_decision() {
    let fork = |version| strayed(11, certified(logged(&[(11, 1), (9, version)]), 10));
    assert_eq!(
        outcome([fork(0), fork(0), fork(0), honest(14)]),
        (14, false)
    );
    assert!(outcome([fork(2), fork(2), fork(2), honest(14)]).1);
    let pruned = strayed(11, certified(logged(&[(11, 1), (79, 2)]), 80));
    assert!(outcome([pruned.clone(), pruned.clone(), pruned, honest(14)]).1);
}

#[test]
fn one_liar_s_entry_does_not_outrank_three_replicas_proposals() {
    for version in [0, 2] {
        let liar = certified(logged(&[(12, 1), (5, version)]), 10);
        let voter = proposing(12, 1, honest(12));
        let Choice { plan, stake, .. } = choice([voter.clone(), voter.clone(), voter, liar]);
        assert_eq!((plan.end().chain, stake), (log(&[(13, 1)])[12].2, None));
    }
}

#[test]
fn a_longer_log_that_one_liar_makes_up_does_not_replace_a_certified_state() {
    let liar = logged(&[(50, 2)]);
    assert_eq!(
        outcome([honest(12), honest(12), honest(11), liar.clone()]),
        (12, false)
    );
    // With a disk lost too, it could be a survivor.
    assert_eq!(outcome([honest(12), honest(12), blank(), liar]), (12, true));
}

#[test]
fn a_snapshot_on_one_replica_s_word_needs_an_operator_while_another_is_intact() {
    let alone = holding_alone(50);
    assert_eq!(
        outcome([honest(12), honest(12), honest(11), alone.clone()]),
        (12, false)
    );
    assert_eq!(
        outcome([honest(12), blank(), blank(), alone.clone()]),
        (50, true)
    );
    assert_eq!(
        outcome([old(honest(12)), blank(), blank(), alone]),
        (50, false)
    );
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
    let Choice { plan, stake, .. } = choice(reports);
    assert_eq!((plan.end().chain, stake), (log(&[(15, 1)])[14].2, None));
}

#[test]
fn entries_past_a_gap_are_a_loss() {
    let mut holed = old(honest(15));
    holed.entries.remove(2);
    assert_eq!(
        outcome([holed.clone(), holed.clone(), holed.clone(), holed]),
        (12, true)
    );
}

#[test]
fn an_overlong_report_says_nothing() {
    let read = |rounds: u64| {
        let report = Report {
            proposals: (0..rounds)
                .map(|round| (Round(round), Vec::new()))
                .collect(),
            ..Report::default()
        };
        Report::decode(&codec::encode(&report).unwrap())
    };
    assert_eq!(read(256).proposals.len(), 256);
    assert_eq!(read(257), blank());
}

#[test]
fn a_batch_is_not_taken_for_one_whose_digest_starts_alike() {
    let (held, mut corrupted) = (batch(3), batch(3));
    corrupted.0[31] ^= 1;
    let mut reports = [honest(11), honest(11), honest(11), honest(11)];
    let proposals = [held, corrupted].map(|digest| Some(Value::Batch(digest)));
    reports[0].proposals = vec![(Round(11), proposals.to_vec())];
    assert!(choice(reports).plan.entries[1].0.batches().eq([held]));
}

fn holding_alone(round: u64) -> Report {
    old(Report {
        snapshots: vec![Holding {
            digest: Digest([6; 32]),
            chunks: vec![true],
            head: Some((Round(round), Digest([7; 32]))),
        }],
        ..Report::default()
    })
}

#[test]
fn a_snapshot_on_one_replica_s_word_needs_an_operator_while_another_has_the_end_of_its_log() {
    let holed = || Report {
        cut_short: false,
        ..old(honest(12))
    };
    assert_eq!(
        outcome([holed(), holed(), holed(), holding_alone(50)]),
        (50, true)
    );
}

#[test]
fn a_false_place_for_a_real_snapshot_does_not_get_the_snapshot_rejected() {
    let (real, liar) = (holding_alone(50), holding_alone(90));
    assert_eq!(
        outcome([real.clone(), real.clone(), blank(), liar.clone()]),
        (50, false)
    );

    let tried = choice([real.clone(), blank(), blank(), liar.clone()]).plan;
    assert_eq!(tried.round, Round(90));
    let rejecting = |report| Report {
        rejects: Vec::from_iter(tried.base_name()),
        ..report
    };
    assert_eq!(
        outcome([rejecting(real), rejecting(blank()), blank(), liar]),
        (50, false)
    );
}

#[test]
fn an_epoch_that_one_liar_makes_up_is_no_question() {
    let liar = Report {
        epoch: Epoch(9),
        ..logged(&[(50, 2)])
    };
    assert_eq!(
        outcome([honest(12), honest(12), honest(12), liar]),
        (12, false)
    );
}

#[test]
fn a_lineage_that_one_liar_makes_up_does_not_pass_for_keeping_a_history() {
    let far = Point {
        epoch: Epoch(0),
        round: Round(99),
        chain: Digest([1; 32]),
    };
    let unknown = || Report {
        lineage: Lineage::default(),
        ..recovered(12, &[(12, 1), (5, 2)])
    };
    let liar = Report {
        lineage: Lineage::default().then(Origin::new(Epoch(7), far)),
        ..unknown()
    };
    assert!(outcome([unknown(), unknown(), honest(15), liar]).1);
}

#[test]
fn a_loss_that_nobody_can_rule_out_is_put_on_record() {
    let stake = choice([old(honest(12)), old(honest(11)), blank(), blank()])
        .stake
        .unwrap();
    assert_eq!(stake.decider, Decider::Evidence);
    assert!(
        stake.loses.starts_with("any slots from 48 on"),
        "{}",
        stake.loses
    );
    assert_eq!(choice([honest(12), blank(), blank(), blank()]).stake, None);
}

#[test]
fn an_idle_round_that_a_recovery_made_up_does_not_count_against_a_longer_history() {
    let mut unused = recovered(13, &[(12, 1), (1, 0)]);
    unused.lineage.0[0].idle_from = honest(12).tip().unwrap();
    assert_eq!(
        outcome([unused, honest(15), honest(15), honest(15)]),
        (15, false)
    );
}

#[test]
fn a_claim_that_nothing_reaches_does_not_hide_a_snapshot_short_of_it() {
    let mut beyond = old(logged(&[(60, 1)]));
    beyond.entries.drain(..59);
    assert_eq!(
        outcome([old(honest(12)), blank(), holding_alone(50), beyond]),
        (50, true)
    );
}

#[test]
fn either_of_two_rival_uncertified_states_is_better_than_none() {
    let holding = |version| Report {
        snapshots: vec![Holding {
            digest: batch(version),
            chunks: vec![true],
            head: Some((Round(3), batch(version))),
        }],
        ..blank()
    };
    assert_eq!(
        outcome([blank(), holding(1), holding(2), blank()]),
        (3, true)
    );
}

#[test]
fn a_state_from_an_earlier_attempt_is_kept_once_the_logs_behind_it_are_gone() {
    let rebuilt = |round, mut report: Report| {
        report.snapshots.push(Holding {
            digest: batch(8),
            chunks: vec![true],
            head: Some((Round(round), batch(8))),
        });
        report
    };
    let base = |reports| choice(reports).plan.snapshot;
    let (theirs, certified) = (Some(batch(8)), Some(honest(12).snapshots[0].digest));
    assert_eq!(
        base([blank(), blank(), blank(), rebuilt(15, honest(12))]),
        theirs
    );
    let among_intact = [honest(12), honest(12), blank(), rebuilt(15, honest(12))];
    assert_eq!(choice(among_intact).stake, None);

    // Nobody has the batch of version 9.
    for (version, expected) in [(9, theirs), (2, certified)] {
        let voter = proposing(12, version, old(honest(12)));
        assert_eq!(
            base([voter, blank(), blank(), rebuilt(13, old(honest(12)))]),
            expected
        );
    }
}
