//! The followers that the voters serve. No charter lists them, so `t + 1` voters must.

use std::{cmp::Reverse, collections::BTreeMap};

use serde::Serialize;
use smr_engine::MAX_FOLLOWERS;

use crate::{FollowerStatus, PublicKey, Slot, Status, command::text::plain};

#[derive(Serialize)]
pub(super) struct Follower {
    pub name: String,
    key: PublicKey,
    pub address: String,
    /// `ok` or `behind`.
    state: &'static str,
    applied_slot: Slot,
}

/// Those that more than `t` of the `voters` name, by name.
pub(super) fn confirmed<'a>(voters: impl Iterator<Item = &'a Status>, t: usize) -> Vec<Follower> {
    let mut views = BTreeMap::<PublicKey, Vec<&FollowerStatus>>::new();
    for voter in voters {
        // One word each, however many it gave.
        let own = voter.followers.iter().take(MAX_FOLLOWERS);
        for (key, view) in BTreeMap::from_iter(own.map(|view| (view.key, view))) {
            views.entry(key).or_default().push(view);
        }
    }
    let describe = |mut views: Vec<&FollowerStatus>| {
        views.sort_by_key(|view| Reverse(view.applied_slot));
        let applied_slot = views.get(t)?.applied_slot;
        let backers = |one: &&&FollowerStatus| {
            let alike =
                |it: &&&FollowerStatus| (&it.name, &it.address) == (&one.name, &one.address);
            views.iter().filter(alike).count()
        };
        let commonest = views.iter().max_by_key(backers)?;
        let is_well = views.iter().filter(|view| view.in_step).count() > t;
        Some(Follower {
            name: plain(&commonest.name),
            key: commonest.key,
            address: plain(&commonest.address),
            state: if is_well { "ok" } else { "behind" },
            applied_slot,
        })
    };
    let mut followers = Vec::from_iter(views.into_values().filter_map(describe));
    followers.sort_by(|a, b| a.name.cmp(&b.name));
    followers
}

impl Follower {
    /// With so much room for the address and the name.
    pub fn line(&self, (addresses, names): (usize, usize)) -> String {
        format!(
            "follower   {:addresses$}  {:11}  {:names$}  slot {}",
            self.address, self.state, self.name, self.applied_slot
        )
    }
}
