//! The schedules on which the paper's printed rules go wrong, as `docs/protocol.md` numbers them.
//! Replica 3 is the liar, where there is one.

use smr_mvc::Outcome::{Corrupt, Decided, NoValue, Pending};
use smr_mvc::{Malformed, Reason, Relay, Vbb, VbbRow};

use crate::support::ideal::{View, mvc_seeing, vbb_seeing};
use crate::support::{four, id};

#[test]
fn e1_values_are_counted_among_the_inits() {
    // One VALID is enough, so its support can only come from the INITs.
    assert_eq!(vbb_seeing("aaaa", "-t--").deliver(id(1)), Decided(b'a'));
    assert_eq!(vbb_seeing("aaaa", "tttt").deliver(id(0)), Decided(b'a'));
}

#[test]
fn e2_an_undelivered_sender_does_not_count_as_different() {
    let mut vbb = vbb_seeing("a--a", "tttf");
    assert_eq!(vbb.deliver(id(3)), Pending);
    View::new("aaaa", "tttf").show_vbb(&mut vbb);
    assert_eq!(vbb.deliver(id(3)), Pending);
}

#[test]
fn e3_a_valid_may_overtake_its_init() {
    let mut vbb = vbb_seeing("a-aa", "tttt");
    assert_eq!(vbb.deliver(id(1)), Pending);
    View::new("aaaa", "tttt").show_vbb(&mut vbb);
    assert_eq!(vbb.deliver(id(1)), Decided(b'a'));
}

#[test]
fn e3_an_own_valid_without_init_is_an_alarm() {
    let mut row = VbbRow::<u8>::default();
    row.valid.sent = Some(true);
    let mut vbb = Vbb::new(four(), id(0));
    vbb.receive(id(3), row.clone()).unwrap();
    assert_eq!(vbb.deliver(id(3)), Pending);
    vbb.restore(row);
    assert_eq!(vbb.deliver(id(3)), Corrupt(Reason::ValidWithoutInit));
}

#[test]
fn e4_slow_inits_are_no_error_until_settled() {
    let mut vbb = vbb_seeing("a---", "ttt-");
    assert_eq!(vbb.deliver(id(0)), Pending);

    let mut settled = vbb.clone();
    settled.settle();
    assert_eq!(settled.deliver(id(0)), Corrupt(Reason::Undelivered));

    View::new("aaa-", "ttt-").show_vbb(&mut vbb);
    assert_eq!(vbb.deliver(id(0)), Decided(b'a'));
}

#[test]
fn e5_a_liar_cannot_speak_for_another_sender() {
    let mut vbb = Vbb::new(four(), id(0));
    vbb.broadcast(b'a');
    for peer in [1, 2] {
        let row = View::new("aaa-", "ttt-").vbb_row();
        vbb.receive(id(peer), row).unwrap();
    }
    let mut lie = View::new("zzzz", "ffff").vbb_row();
    lie.init.sent = Some(b'z');
    let (echo, ready) = (Some(b'z'), Some(b'z'));
    lie.init.relays[1] = Relay { echo, ready };
    vbb.receive(id(3), lie.clone()).unwrap();
    for nobody in [id(0), id(4)] {
        assert_eq!(
            vbb.receive(nobody, lie.clone()),
            Err(Malformed::Sender(nobody))
        );
    }
    vbb.step();
    for sender in 0..3 {
        assert_eq!(vbb.deliver(id(sender)), Decided(b'a'));
    }
}

#[test]
fn e6_true_waits_for_its_value_until_settled() {
    assert_eq!(
        mvc_seeing("aabc", "ttf-", Some(true)).outcome(),
        Decided(b'a')
    );

    let mut late = mvc_seeing("aabc", "t-ff", Some(true));
    assert_eq!(late.outcome(), Pending);

    let mut settled = late.clone();
    settled.settle();
    assert_eq!(settled.outcome(), Corrupt(Reason::TrueWithoutValue));

    View::new("aabc", "ttff").show_mvc(&mut late, Some(true));
    assert_eq!(late.outcome(), Decided(b'a'));
}

#[test]
fn e7_valid_is_written_once() {
    assert_eq!(vbb_seeing("abca", "----").row().valid.sent, Some(true));
    let mut vbb = vbb_seeing("abc-", "----");
    View::new("abca", "f---").show_vbb(&mut vbb);
    assert_eq!(vbb.row().valid.sent, Some(false));
    assert_eq!(vbb.deliver(id(0)), NoValue);
}

#[test]
fn e7_same_value_is_proposed_once() {
    let proposal = |mvc: &smr_mvc::Mvc<u8>| mvc.row().binary.rounds[0].estimate.sent;
    assert_eq!(proposal(&mvc_seeing("aabb", "ttft", None)), Some(false));
    let mut mvc = mvc_seeing("aabb", "ttf-", None);
    View::new("aabb", "ttft").show_mvc(&mut mvc, None);
    assert_eq!(proposal(&mvc), Some(true));
}
