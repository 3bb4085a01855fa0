//! What goes into blocks, and which blocks stay.

use super::*;
use crate::{Digest, blocks::cutter::MAX_HOLDS};

/// With its overheads, a block of this one transaction counts 1000 bytes.
const KILO: [[u8; 676]; 1] = [[7; 676]];

fn placed(height: u64, index: u32) -> Output {
    Output::Placed(Place {
        height: Height(height),
        index,
    })
}

fn keep(chain: &mut Chain<Picky>, client: u16, from: Option<u64>) -> Output {
    let output = chain.apply(Command::Keep(from.map(Height)), &context(client, 0));
    chain.end_round(&context(client, 0));
    output
}

/// Adds blocks, and returns the range that is then retained.
fn grow(chain: &mut Chain<Picky>, blocks: usize) -> (u64, u64) {
    (0..blocks).for_each(|_| drop(round(chain, 0, &KILO)));
    let extent = chain.extent();
    assert_eq!(
        chain.size_hint(),
        1000 * (extent.tip.0 + 1 - extent.oldest.0)
    );
    (extent.oldest.0, extent.tip.0)
}

#[test]
fn rejected_transactions_take_no_space_and_make_no_block() {
    let mut chain = Chain::new(Digest([9; 32]));
    let no = Output::Rejected(" luck".into());
    assert_eq!(
        round(&mut chain, 0, &["bad luck"]),
        std::slice::from_ref(&no)
    );
    assert_eq!(
        round(&mut chain, 0, &["a", "bad luck", ""]),
        [placed(1, 0), no, placed(1, 1)]
    );
    keep(&mut chain, 1, Some(1));
    assert_eq!(round(&mut chain, 0, &["a"]), [placed(2, 0)]);

    let [first, second] = &certify(&chain, &deal(1), 0, &[0])[..] else {
        panic!()
    };
    assert_eq!(first.transactions, ["a", ""]);
    assert_eq!(
        (first.header.parent, first.header.time),
        (Digest([9; 32]), Timestamp(77))
    );
    assert_eq!(second.header.parent, first.header.hash());
}

#[test]
fn transactions_reasons_and_blocks_have_limits() {
    let mut chain = Chain::default();
    let long = format!("badx{}", "é".repeat(200));
    let outputs = round(
        &mut chain,
        0,
        &[vec![0; MAX_TRANSACTION_BYTES + 1], long.into()],
    );
    let [Output::Rejected(large), Output::Rejected(cut)] = &outputs[..] else {
        panic!()
    };
    assert!(large.contains("the limit is 1048576"), "{large}");
    assert_eq!(cut.len(), 255);

    let outputs = round(&mut chain, 0, &vec![vec![0; MAX_TRANSACTION_BYTES]; 4]);
    assert_eq!(
        outputs,
        [placed(1, 0), placed(1, 1), placed(1, 2), placed(2, 0)]
    );
}

#[test]
fn a_consumer_has_blocks_kept_up_to_the_bound_and_then_lapses() {
    let mut chain = Chain::default().retaining(3000, 10_000);
    assert_eq!(grow(&mut chain, 5), (3, 5));
    keep(&mut chain, 1, Some(1));
    assert_eq!(grow(&mut chain, 7), (3, 12));
    keep(&mut chain, 1, Some(6));
    assert_eq!(grow(&mut chain, 3), (6, 15));
    assert_eq!(grow(&mut chain, 1), (14, 16));
    keep(&mut chain, 1, Some(14));
    assert_eq!(grow(&mut chain, 4), (14, 20));
    keep(&mut chain, 1, None);
    assert_eq!(grow(&mut chain, 0), (18, 20));
    assert_eq!(grow(&mut Chain::default().retaining(0, 0), 3), (3, 3));
}

#[test]
fn one_key_can_neither_drop_what_another_needs_nor_pass_the_bound() {
    let mut chain = Chain::default().retaining(3000, 10_000);
    keep(&mut chain, 1, Some(1));
    for lie in [Some(u64::MAX), None] {
        grow(&mut chain, 4);
        keep(&mut chain, 2, lie);
        assert_eq!(chain.extent().oldest, Height(1));
    }
    for _ in 0..30 {
        keep(&mut chain, 2, Some(0));
        let (oldest, tip) = grow(&mut chain, 1);
        assert!(tip - oldest < 10);
    }
}

#[test]
fn the_slowest_can_be_ignored_so_that_a_liar_hoards_nothing() {
    let mut chain = Chain::default()
        .retaining(3000, 100_000)
        .ignoring_slowest(1);
    for tip in 1..30 {
        keep(&mut chain, 0, Some(0));
        (1..4).for_each(|honest| drop(keep(&mut chain, honest, Some(tip))));
        assert_eq!(grow(&mut chain, 1), (tip.max(3) - 2, tip));
    }
    keep(&mut chain, 0, None);
    assert_eq!(grow(&mut chain, 10), (29, 39));
}

#[test]
fn the_table_of_consumers_is_bounded() {
    let mut chain = Chain::default();
    let mut accepts = |client| matches!(keep(&mut chain, client, Some(1)), Output::Extent(_));
    assert!((0..MAX_HOLDS as u16).all(&mut accepts));
    assert!(!accepts(u16::MAX) && accepts(5));
}

#[test]
fn a_snapshot_keeps_blocks_and_holds_and_names_its_format() {
    let mut chain = Chain::default().retaining(2000, 9000);
    keep(&mut chain, 1, Some(1));
    grow(&mut chain, 4);
    let mut bytes = Vec::new();
    chain.snapshot(&mut bytes).unwrap();
    let mut restored = Chain::<Picky>::restore(&mut &bytes[..]).unwrap();
    assert_eq!(grow(&mut restored, 1), (1, 5));
    bytes[0] = 2;
    let error = Chain::<Picky>::restore(&mut &bytes[..]).unwrap_err();
    assert!(error.to_string().contains("block format 2"), "{error}");
}

/// Says who checked: it breaks the trait's rule, so that each way gives another verdict.
struct Telling;

impl Validator for Telling {
    fn check(_: &[u8]) -> Result<(), String> {
        Err("alone".into())
    }

    fn all_pass(transactions: &[&[u8]]) -> bool {
        !transactions.contains(&&b"bad"[..])
    }

    fn check_in_version_0(_: &[u8]) -> Result<(), String> {
        Err("old".into())
    }
}

#[test]
fn a_group_s_verdict_covers_only_its_own_transactions_and_not_version_0() {
    let submit = |text: &'static str| Command::Submit(text.into());
    let passing = |prepared: &[&'static str], applied: [&'static str; 2]| {
        let mut chain = Chain::<Telling>::default();
        chain.prepare(&[submit("a"), submit("b")]);
        chain.prepare(&Vec::from_iter(prepared.iter().copied().map(submit)));
        applied
            .map(|it| chain.apply(submit(it), &context(0, 0)) != Output::Rejected("alone".into()))
    };
    assert_eq!(passing(&["a", "b"], ["a", "b"]), [true, true]);
    assert_eq!(passing(&["a", "b"], ["a", "c"]), [true, false]);
    assert_eq!(passing(&["a", "bad"], ["a", "bad"]), [false, false]);

    let mut old = cutter::Cutter::<Telling>::new(Digest::default());
    let output = old.apply(cutter::Command::Submit("a".into()), &context(0, 0));
    assert!(matches!(output, cutter::Output::Rejected(why) if why == "old"));
}
