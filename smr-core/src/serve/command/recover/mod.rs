//! `recover`: says what a waiting cluster would lose, and takes the operator's decision.

mod report;

use std::{path::PathBuf, time::Duration};

use indicatif::ProgressBar;
use tokio::time::{Instant, sleep};

use self::report::Report;
use super::{
    Access,
    keys::{Keys, repeated},
    say,
    text::plain,
};
use crate::{
    Digest, Failure,
    operator::{Assessment, Operator},
};

/// How long replicas that are still agreeing are given to reach a plan.
const AGREEING: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(200);

/// Say what a waiting cluster would lose, and let it go on
///
/// A cluster that can go on only by giving up history waits for an operator. Without a flag, this
/// changes nothing: it says what each replica holds, which history would go on and what would be
/// lost, and lists the losses that nobody has acknowledged.
///
/// Deciding takes the cluster's authority.key, or else the replicas' own keys, from
/// DIR/replica-i/config.toml or DIR/config.toml.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr recover --dir prod
  smr recover --dir prod --accept-loss
  smr recover --dir prod --acknowledge
  smr recover --dir prod --at archive/card.toml")]
pub struct Recover {
    #[command(flatten)]
    access: Access,
    /// Give up what the present plan loses, and go on. It allows no later loss
    #[arg(long)]
    accept_loss: bool,
    /// Accept only if this is still the plan
    #[arg(long, value_name = "ID", requires = "accept_loss")]
    plan: Option<Digest>,
    /// Take the listed losses out of the replicas' status
    #[arg(long)]
    acknowledge: bool,
    /// The authority's key file [default: DIR/authority.key]
    #[arg(long, value_name = "FILE")]
    authority: Option<PathBuf>,
    /// Ask and tell only this host: a follower by its card, or by its name a voter that waits in
    /// an era which the others have left [default: the follower whose folder DIR is, if it is one's]
    #[arg(long, value_name = "CARD|NAME")]
    at: Option<PathBuf>,
    /// How long the replicas may take to go on
    #[arg(long, value_name = "TIME", default_value = "2m")]
    timeout: humantime::Duration,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Recover {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let keys = Keys::find(&self.access, self.authority.as_deref(), self.at.as_deref()).await?;
        let deciding = self.accept_loss || self.acknowledge;
        let operator = keys.operator(deciding).await?.with_timeout(*self.timeout);
        let mut now = self.settled(&operator).await?;
        let mut report = Report::new(self.command());
        if self.accept_loss {
            let plans = self.plans(&now)?;
            report.accepted(&now, &plans);
            let _going = spinner("waiting for the replicas to go on");
            for plan in plans {
                now = operator.accept(plan).await?;
            }
        }
        if self.acknowledge {
            let after = operator.acknowledge(&now).await?;
            report.acknowledged(&now, &after);
            now = after;
        }
        Ok(say(match self.json {
            true => serde_json::to_string_pretty(&report.json(&now))?,
            false => report.text(&now),
        })?)
    }

    /// How things stand once the replicas have stopped agreeing, or have had some time to.
    async fn settled(&self, operator: &Operator) -> Result<Assessment, Failure> {
        let (began, _asking) = (Instant::now(), spinner("the replicas are still agreeing"));
        let mut now = operator.assess().await;
        while now.is_unsettled() && began.elapsed() < AGREEING.min(*self.timeout) {
            if self.plan.is_some_and(|plan| now.is_awaited(plan)) {
                break;
            }
            sleep(POLL).await;
            now = operator.assess().await;
        }
        let causes: Option<Vec<_>> = now.replies().map(|(_, reply)| reply.err()).collect();
        match causes.as_deref() {
            Some([first, ..]) => Err(format!("no replica answers: {}", plain(first)).into()),
            _ => Ok(now),
        }
    }

    /// The plans that `--accept-loss` is about.
    fn plans(&self, now: &Assessment) -> Result<Vec<Digest>, Failure> {
        let plans: Vec<_> = match (self.plan, now.cluster_wait()) {
            (Some(plan), _) => Vec::from_iter(now.is_awaited(plan).then_some(plan)),
            (None, Some(wait)) => vec![wait.plan],
            (None, None) => now.lone_waits().map(|wait| wait.plan).collect(),
        };
        let problem = match self.plan {
            Some(plan) if plans.is_empty() => format!("no replica waits on the plan {plan}"),
            None if plans.is_empty() && !now.can_commit() => {
                "the cluster cannot commit, but has agreed on no plan that loses anything".into()
            }
            _ => return Ok(plans),
        };
        let command = self.command();
        Err(format!("{problem}, so nothing was accepted; `{command}` says how it stands").into())
    }

    fn command(&self) -> String {
        repeated(
            "recover",
            &self.access,
            self.authority.as_deref(),
            self.at.as_deref(),
        )
    }
}

/// It shows only on a terminal, and until it is dropped.
fn spinner(message: &'static str) -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_message(message);
    spinner.enable_steady_tick(POLL);
    spinner
}
