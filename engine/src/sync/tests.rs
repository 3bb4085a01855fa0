use super::{
    catch_up::CatchUp,
    checkpoints::{Checkpointer, Retention},
    download::{Downloader, Piece},
    serve::Donor,
    snapshot::write_snapshot,
    upload::Uploads,
    wants::Lacks,
};
use crate::{
    id::{Digest, Epoch, Round, Signature},
    link::{Cost, Flow},
    order::Window,
    pace::{Retry, Timing},
    store::Checkpoint,
    testing::{Bench, at, frame_at, id, passes},
    wire::{Checkpoints, Entries, Frame, PieceName, Wants},
};

fn give_log(bench: &mut Bench, catch_up: &mut CatchUp, from: u8, stamps: &[u64]) {
    bench.hear(from, frame_at(9));
    let entries = stamps.iter().copied().map(passes).collect();
    bench.peers.set_entries(
        id(from),
        Entries {
            first: Round(0),
            entries,
        },
    );
    catch_up.compare_logs(bench.facts());
}

fn snapshot(bench: &Bench) -> Checkpoint {
    let state = bench.execution.capture(&bench.app);
    write_snapshot(&bench.setup, &bench.store, Epoch(0), &state).unwrap()
}

fn hear_signature(bench: &mut Bench, from: u8, signed: (Checkpoint, Signature)) {
    let checkpoints = Some(Checkpoints {
        signed: vec![signed],
        ..Checkpoints::default()
    });
    bench.hear(
        from,
        Frame {
            checkpoints,
            ..frame_at(1)
        },
    );
}

#[test]
fn an_entry_is_believed_only_as_far_as_two_peers_agree() {
    let (mut bench, mut catch_up) = (Bench::new(), CatchUp::default());
    give_log(&mut bench, &mut catch_up, 1, &[1, 2, 3]);
    assert_eq!(catch_up.entry(Round(0)), None);
    give_log(&mut bench, &mut catch_up, 2, &[1, 2, 9]);
    assert_eq!(*catch_up.entries(), [passes(1), passes(2)]);

    catch_up.drop_applied(Round(1));
    assert_eq!(*catch_up.entries(), [passes(2)]);
    assert_eq!(catch_up.entry(Round(1)), Some(&passes(2)));
}

#[test]
fn one_peer_is_asked_for_a_batch_and_then_all_are() {
    let mut bench = Bench::new();
    (1..4).for_each(|peer| bench.hear(peer, frame_at(5)));
    let lacks = Lacks {
        batches: vec![Digest([7; 32])],
        ..Lacks::default()
    };
    let (facts, window, retry) = (bench.facts(), Window::default(), Retry::new(at(0)));
    for (millis, expected) in [(199, 1), (200, 3)] {
        let timing = Timing::new(at(millis), &bench.setup.tuning, false);
        let sources = lacks.sources(facts, &window, &retry, timing);
        let wants = bench
            .peers
            .iter()
            .map(|peer| lacks.wants_from(peer, &sources, facts, &window));
        assert_eq!(
            wants.filter(|wants| wants.batches == lacks.batches).count(),
            expected
        );
    }
}

#[test]
fn only_entries_on_disk_are_served() {
    let mut bench = Bench::new();
    bench.apply(passes(1));
    bench.commit();
    bench.apply(passes(2));
    let wants = Some(Wants {
        entries: Some(Round(0)),
        ..Wants::default()
    });
    bench.hear(
        1,
        Frame {
            wants,
            ..frame_at(0)
        },
    );

    let (peer, mut frame) = (bench.peers.get(id(1)).unwrap(), Frame::default());
    let mut donor = Donor {
        facts: bench.facts(),
        store: &bench.store,
        uploads: &mut Uploads::default(),
        now: at(0),
    };
    donor.serve(peer, &mut frame).unwrap();
    assert_eq!(frame.entries.unwrap().entries, [passes(1)]);
}

#[test]
fn a_certificate_takes_three_good_signatures_and_names_a_forger() {
    let (mut bench, mut checkpoints) = (Bench::new(), Checkpointer::default());
    bench.add(1);
    let checkpoint = snapshot(&bench);
    checkpoints.begin(checkpoint.round);
    assert!(checkpoints.sign(&bench.setup, checkpoint));

    let (mut offences, mut found) = (Vec::new(), Vec::new());
    for (from, signer) in [(1, 1), (2, 1), (3, 3)] {
        let signature = bench.signature(signer, &checkpoint);
        hear_signature(&mut bench, from, (checkpoint, signature));
        found.push(checkpoints.find_certificate(&bench.setup, &mut bench.peers, &mut offences));
    }
    let [None, None, Some(certificate)] = &found[..] else {
        panic!("{found:?}")
    };
    assert!(bench.setup.verifies(certificate));
    assert_eq!(
        offences
            .iter()
            .map(|offence| offence.peer)
            .collect::<Vec<_>>(),
        [id(2)]
    );

    checkpoints
        .adopt(&bench.store, certificate.clone(), &Default::default())
        .unwrap();
    assert_eq!(checkpoints.base(), Some(&checkpoint));
    assert!(checkpoints.pending().is_empty());
}

#[test]
fn the_log_is_kept_for_a_peer_that_is_catching_up() {
    let mut bench = Bench::new();
    let certify = |round| {
        bench.certify(Checkpoint {
            round: Round(round),
            ..Checkpoint::default()
        })
    };
    let stored = [10, 20, 30, 40].map(certify);
    let mut checkpoints = Checkpointer::resume(&stored, &stored[3].checkpoint);
    bench.hear(1, frame_at(25));
    assert_eq!(checkpoints.expire(retention(&bench, 0)), Some(Round(20)));
    bench.peers.disconnect(id(1));
    assert_eq!(checkpoints.expire(retention(&bench, 0)), Some(Round(30)));
}

fn retention(bench: &Bench, stored: u64) -> Retention<'_> {
    Retention {
        setup: &bench.setup,
        peers: &bench.peers,
        now: bench.now,
        stored,
        state: 0,
    }
}

#[test]
fn that_log_is_bounded_by_its_size_and_not_by_the_number_of_audits() {
    let (mut bench, mut checkpoints) = (Bench::new(), Checkpointer::default());
    bench.hear(1, frame_at(1));
    let mut certify = |round, stored| {
        let certificate = bench.certify(Checkpoint {
            round: Round(round),
            ..Checkpoint::default()
        });
        (checkpoints.adopt(&bench.store, certificate, &Default::default())).unwrap();
        checkpoints.expire(retention(&bench, stored));
        assert!(checkpoints.is_well_formed());
        checkpoints.certificates()[0].checkpoint.round
    };
    (1..30).for_each(|round| assert_eq!(certify(round, 128 << 20), Round(1)));
    assert_eq!(certify(30, (128 << 20) + 1), Round(2));
}

#[test]
fn a_download_takes_only_pieces_that_verify() {
    let (mut giver, taker) = (Bench::new(), Bench::new());
    giver.setup.rules.chunk_bytes = 64;
    giver.add(1);
    let (digest, mut downloader) = (snapshot(&giver).digest, Downloader::default());
    downloader.start(&taker.store, digest, None, at(0)).unwrap();

    let mut pieces = Vec::new();
    while downloader.finish(&taker.store).unwrap().is_none() {
        let (name, cost) = (downloader.wanted().unwrap(), &mut Cost::default());
        let slice = Uploads::default().next(&giver.store, (id(0), name), &Flow::default(), cost);
        let bytes = slice.unwrap().unwrap().bytes;
        let mut receive = |from, offset, bytes: &[u8]| {
            let name = (id(from), PieceName { offset, ..name });
            (downloader.receive(&taker.store, name, bytes, at(0))).unwrap()
        };
        let mut cut = 0;
        if name.chunk.is_some() && bytes.len() > 1 {
            cut = 1;
            assert_eq!(receive(1, 0, &bytes[..1]), Piece::Slice);
            assert_eq!(receive(2, 0, &[!bytes[0]]), Piece::Slice);
            assert_eq!(receive(2, 1, &bytes[1..]), Piece::Forged);
        }
        assert_eq!(receive(2, 0, &[&bytes[..], &[0]].concat()), Piece::Forged);
        pieces.push(receive(1, cut, &bytes[cut as usize..]));
        assert_eq!(receive(1, 0, &bytes), Piece::Unwanted);
    }
    assert_eq!(pieces[..3], [Piece::Manifest, Piece::Chunk, Piece::Chunk]);
    assert!(taker.store.is_whole(&digest).unwrap());
}
