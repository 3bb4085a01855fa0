//! Two charters compared, in words for whoever is to sign the second.

use std::collections::BTreeSet;

use smr_engine::charter::Charter;

use crate::{PublicKey, Quorum, config::rule_lines};

/// A line for each thing in which `next` differs from `parent`.
pub(crate) fn differences(parent: &Charter, next: &Charter) -> Vec<String> {
    let mut lines = Vec::new();
    for old in &parent.voters {
        if next.voters.iter().all(|voter| voter.name != old.name) {
            lines.push(format!("removes the voter {}", old.name));
        }
    }
    for new in &next.voters {
        let (name, address, key) = (&new.name, &new.address, new.key);
        let Some(old) = parent.voters.iter().find(|voter| voter.name == *name) else {
            lines.push(format!("adds the voter {name} at {address}, key {key}"));
            continue;
        };
        lines.extend((old.key != key).then(|| format!("gives {name} the key {key}")));
        lines.extend((old.address != *address).then(|| format!("moves {name} to {address}")));
    }
    lines.extend((next.coin != parent.coin).then(|| "makes a new coin".into()));
    let mut compare =
        |old: &BTreeSet<PublicKey>, new: &BTreeSet<PublicKey>, [gain, loss]: [&str; 2]| {
            lines.extend(new.difference(old).map(|key| format!("{gain} {key}")));
            lines.extend(old.difference(new).map(|key| format!("{loss} {key}")));
        };
    let verbs = ["adds the administrator", "removes the administrator"];
    compare(&parent.administrators, &next.administrators, verbs);
    let [old, new] = [parent, next].map(|it| BTreeSet::from_iter(it.authority));
    compare(&old, &new, ["takes the permits of", "ends the permits of"]);
    let verbs = ["lists the client", "unlists the client"];
    compare(&parent.clients, &next.clients, verbs);
    compare(&parent.revoked, &next.revoked, ["revokes", "reinstates"]);
    let [old, new] = [parent, next].map(|it| {
        let mut rules = rule_lines(&it.rules).to_vec();
        rules.push(format!("replicas_as_clients = {}", it.replicas_as_clients));
        rules.push(format!("chunk_bytes = {}", it.rules.chunk_bytes));
        rules
    });
    let changed = new.iter().filter(|line| !old.contains(line));
    lines.extend(changed.map(|line| format!("sets {line}")));
    lines
}

/// What may surprise whoever makes that change.
pub(super) fn cautions(parent: &Charter, next: &Charter) -> Vec<String> {
    let mut lines = Vec::new();
    if let Ok(quorum) = Quorum::new(next.voters.len())
        && quorum.n() != parent.voters.len()
        && quorum.n() != 3 * quorum.t() + 1
    {
        let (n, enough) = (quorum.n(), 3 * quorum.t() + 1);
        lines.push(format!("{n} voters tolerate no more faults than {enough}"));
    }
    if parent.authority.is_some() && next.authority != parent.authority {
        lines.push("every client and follower with a permit will need a new one".into());
    }
    if parent.replicas_as_clients && !next.replicas_as_clients {
        lines.push("a replica with `listen.app` will not start until that line is removed".into());
    }
    lines
}
