//! What `recover` prints: what it did, how things stand, and what to do next.

use serde_json::{Value, json};

use crate::{
    Digest, Health, Loss, ReplicaId,
    command::text::{date, names, plain, program},
    http::word,
    operator::{Assessment, Wait},
};

/// The most lines that one replica's list may fill, as a liar's can be of any length.
const MAX_LINES: usize = 256;

pub(super) struct Report {
    /// The command line that reaches this cluster.
    command: String,
    /// `None` if that was not asked for.
    accepted: Option<Vec<Wait>>,
    acknowledged: Option<Vec<(ReplicaId, Loss)>>,
}

impl Report {
    pub fn new(command: String) -> Report {
        Report {
            command,
            accepted: None,
            acknowledged: None,
        }
    }

    pub fn accepted(&mut self, before: &Assessment, plans: &[Digest]) {
        let waits = (before.cluster_wait().into_iter())
            .chain(before.lone_waits())
            .chain(before.unconfirmed_waits());
        self.accepted = Some(
            waits
                .filter(|wait| plans.contains(&wait.plan))
                .cloned()
                .collect(),
        );
    }

    pub fn acknowledged(&mut self, before: &Assessment, after: &Assessment) {
        let gone = |(replica, loss): &(ReplicaId, &Loss)| {
            let status = after.replies().find(|(replier, _)| replier == replica);
            status.is_some_and(|(_, reply)| reply.is_ok_and(|status| !status.losses.contains(loss)))
        };
        let gone = listed_losses(before).filter(gone);
        self.acknowledged = Some(
            gone.map(|(replica, loss)| (replica, loss.clone()))
                .collect(),
        );
    }

    pub fn json(&self, now: &Assessment) -> Value {
        let loss = |replica: ReplicaId, loss: &Loss| json!({ "replica": replica, "at": loss.at, "what": loss.what, "aside": loss.aside });
        let replicas = now.replies().map(|(replica, reply)| {
            let (state, note) = state(reply);
            json!({ "replica": replica, "state": state, "note": note })
        });
        let acknowledged = self.acknowledged.iter().flatten();
        json!({
            "can_commit": now.can_commit(),
            "waiting": now.cluster_wait(),
            "waiting_alone": Vec::from_iter(now.lone_waits()),
            "unconfirmed": Vec::from_iter(now.unconfirmed_waits()),
            "losses": Vec::from_iter(listed_losses(now).map(|(replica, lost)| loss(replica, lost))),
            "accepted": Vec::from_iter(self.accepted.iter().flatten()),
            "acknowledged": Vec::from_iter(acknowledged.map(|(replica, lost)| loss(*replica, lost))),
            "replicas": Vec::from_iter(replicas),
        })
    }

    pub fn text(&self, now: &Assessment) -> String {
        let mut paragraphs = self.done();
        paragraphs.push(standing(now));
        let waits = now.cluster_wait().into_iter().chain(now.lone_waits());
        paragraphs.extend(waits.map(|wait| self.question(wait)));
        paragraphs.extend(now.unconfirmed_waits().map(|wait| self.rumour(wait)));
        paragraphs.extend(self.losses(now));
        paragraphs.join("\n\n")
    }

    fn done(&self) -> Vec<String> {
        let mut done = Vec::new();
        if self.accepted.as_ref().is_some_and(Vec::is_empty) {
            done.push(
                "Nothing waits, so nothing was accepted. A later loss will ask again.".into(),
            );
        }
        for wait in self.accepted.iter().flatten() {
            done.push(format!(
                "Accepted the plan {}.{}",
                wait.plan,
                accounts(wait)
            ));
        }
        done.extend(self.acknowledged.as_ref().map(|losses| match &losses[..] {
            [] => "There was no loss to acknowledge.".into(),
            _ => format!(
                "Acknowledged:{}",
                lines(losses.iter().map(|(replica, loss)| (*replica, loss)))
            ),
        }));
        done
    }

    fn was_accepted(&self, wait: &Wait) -> bool {
        self.accepted
            .iter()
            .flatten()
            .any(|shown| shown.plan == wait.plan)
    }

    fn question(&self, wait: &Wait) -> String {
        let (who, command, plan) = (names(&wait.replicas), &self.command, wait.plan);
        if self.was_accepted(wait) {
            return format!(
                "Still waiting: {who}. Run this with the authority's key, or in the folder of each:\n  \
                 {} recover --dir . --accept-loss --plan {plan}",
                program()
            );
        }
        let (opening, other_way) = match wait.whole_cluster {
            true => (
                format!("The cluster can go on only by giving up history, say {who}."),
                "If the missing data exists, as on a volume that is not mounted, put it back and \
                 restart those replicas: nothing is lost then."
                    .into(),
            ),
            false => (
                format!("The cluster has gone on without history that is held by {who}."),
                format!(
                    "To save that history first, stop the replica and run \
                     `{} aside --config CONFIG --live --out FILE` on its host.",
                    program()
                ),
            ),
        };
        format!(
            "{opening}{}\n\n{other_way}\nTo accept the loss:\n  {command} --accept-loss --plan {plan}",
            accounts(wait)
        )
    }

    fn rumour(&self, wait: &Wait) -> String {
        if self.was_accepted(wait) {
            return self.question(wait);
        }
        format!(
            "Too few replicas to be believed ({}) say that the cluster waits on the plan {}.",
            names(&wait.replicas),
            wait.plan
        )
    }

    fn losses(&self, now: &Assessment) -> Option<String> {
        now.losses().next()?;
        Some(format!(
            "Losses that nobody has acknowledged:{}\n\n\
             `{} aside --config CONFIG` on a replica's host lists what it set aside, and exports it.\n\
             Once those who depend on the data know, clear the alarm with:\n  {} --acknowledge",
            lines(listed_losses(now)),
            program(),
            self.command
        ))
    }
}

fn listed_losses(now: &Assessment) -> impl Iterator<Item = (ReplicaId, &Loss)> {
    now.replies().flat_map(|(replica, reply)| {
        let losses = reply.map_or(&[][..], |status| &status.losses);
        losses
            .iter()
            .take(MAX_LINES)
            .map(move |loss| (replica, loss))
    })
}

fn state(reply: Result<&crate::Status, &str>) -> (String, Option<String>) {
    match reply {
        Ok(status) => (word(status.health), status.detail.clone()),
        Err(cause) => ("down".into(), Some(cause.into())),
    }
}

fn standing(now: &Assessment) -> String {
    let waits = now.cluster_wait().is_some() || now.lone_waits().next().is_some();
    let mut text = String::from(match (now.can_commit(), waits) {
        (_, false) if now.is_of_one_host() => "That host waits for no decision.",
        (_, true) if now.is_of_one_host() => "That host waits for a decision.",
        (true, false) => "The cluster can commit, and waits for no decision.",
        (true, true) => "The cluster can commit.",
        (false, true) => "The cluster cannot commit.",
        (false, false) => {
            "The cluster cannot commit, and has agreed on no plan that loses anything."
        }
    });
    for (replica, reply) in now.replies() {
        let (state, note) = state(reply);
        text += &format!("\n  replica {replica}  {state}");
        match reply {
            Ok(it) if [Health::Ok, Health::Waiting].contains(&it.health) => {
                text += &format!("  epoch {}  slot {}", it.epoch, it.applied_slot);
            }
            _ => text.extend(note.map(|note| format!("  ({})", plain(&note)))),
        }
    }
    text
}

fn accounts(wait: &Wait) -> String {
    let mut text = String::new();
    for account in &wait.accounts {
        if wait.accounts.len() > 1 {
            text += &format!("\nAccording to {}:", names(&account.replicas));
        }
        for (replica, holding) in account.holdings.iter().take(MAX_LINES) {
            text += &format!("\n  Replica {replica} holds: {}", plain(holding));
        }
        let (keeps, loses) = (plain(&account.keeps), plain(&account.loses));
        text += &format!("\n  The plan keeps: {keeps}\n  The plan loses: {loses}");
    }
    text
}

fn lines<'a>(losses: impl Iterator<Item = (ReplicaId, &'a Loss)>) -> String {
    let line = |(replica, loss): (ReplicaId, &Loss)| {
        let aside = loss.aside.map(|set| format!(" (set {set} aside)"));
        let (at, what) = (date(loss.at), plain(&loss.what));
        format!(
            "\n  replica {replica}, at {at}: {what}{}",
            aside.unwrap_or_default()
        )
    };
    losses.map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::operator::assessment;

    fn text(waits: [Option<(u8, bool, &str)>; 4]) -> String {
        Report::new("smr recover --dir d".into()).text(&assessment(waits))
    }

    #[test]
    fn a_replica_forges_no_line_and_steers_no_terminal() {
        let text = text([
            None,
            None,
            None,
            Some((1, false, "x\n  rm -r d\u{1b}[2J\u{202e}")),
        ]);
        assert!(text.contains("The plan loses: x   rm -r d [2J "), "{text}");
        assert!(!text.contains(['\u{1b}', '\u{202e}']) && !text.contains("\n  rm"));
    }

    #[test]
    fn only_a_plan_that_is_believed_gets_a_command() {
        let wait = Some((1, true, "slots 4 to 7"));
        let command = format!(
            "smr recover --dir d --accept-loss --plan {}",
            Digest([1; 32])
        );
        assert!(text([wait, wait, wait, None]).ends_with(&command));
        assert!(!text([wait, None, None, None]).contains("--accept-loss"));
    }
}
