//! A liar cannot make the correct replicas do many times the work that their clients need.

use smr_sim::{Attack, amplification::measure};

#[test]
fn an_idle_cluster_rests_though_a_liar_opens_round_after_round() {
    let found = measure((0, 4), 0, &[Attack::Churn]).unwrap();
    assert!((0.5..3.0).contains(&found.idle_rounds), "{found}");
}

#[test]
fn padding_and_contested_slots_cost_a_small_factor() {
    for (padding, attacks) in [
        (16 << 10, &[Attack::Pad][..]),
        (0, &[Attack::Churn, Attack::Pad, Attack::Flatter]),
    ] {
        let found = measure((0, 4), padding, attacks).unwrap();
        assert!(found.written > 1.0, "the attack cost nothing: {found}");
        assert!(padding == 0 || found.written < 1.2, "{found}");
    }
}
