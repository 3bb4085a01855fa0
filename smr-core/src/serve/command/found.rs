//! `found`: drafts a cluster, and relays the ceremony in which its hosts found it.

use std::{fs, path::PathBuf};

use super::{
    DEFAULT_DIR, Machines,
    backup::introduce,
    keys::public_key,
    say,
    text::{pair, program, quoted},
};
use crate::{
    ClientKey, ClusterConfig, Failure,
    members::{Card, Draft, Error, Founder},
};

/// Found a cluster whose hosts have made their own keys, with no trusted dealer
///
/// It writes DIR/draft.toml, and waits. Each host's operator checks that file, and runs `join
/// --draft` with it. The hosts then make the coin together, and no secret leaves any of them.
///
/// DIR also gets cluster.toml, and unless other keys are named, authority.key, which is the
/// administrator's too, and client.key. A KEY is a public key in hex, or a file that has it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr found a.toml b.toml c.toml d.toml --dir prod
  smr found a.toml b.toml c.toml d.toml --dir prod2 --from monday.smr")]
pub struct Found {
    /// Each host's card.toml
    #[arg(required = true, value_name = "CARD")]
    cards: Vec<PathBuf>,
    /// The folder to write
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,
    /// The state machine [default: this program's own, or kv]
    #[arg(long, conflicts_with = "from")]
    app: Option<String>,
    /// Open from this backup, with its rules and its listed clients; every host needs a copy
    #[arg(long, value_name = "BACKUP")]
    from: Option<PathBuf>,
    /// The founder's key file; that key is an administrator [default: a new one in DIR]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// A further administrator
    #[arg(long, value_name = "KEY")]
    administrator: Vec<String>,
    /// The key that signs permits [default: the founder's]
    #[arg(long, value_name = "KEY")]
    authority: Option<String>,
    /// A client that needs no permit
    #[arg(long, value_name = "KEY")]
    client: Vec<String>,
    /// A rule of cluster.toml
    #[arg(long, value_name = "RULE=VALUE", value_parser = pair)]
    set: Vec<(String, String)>,
    /// How long to wait for the hosts
    #[arg(long, value_name = "TIME", default_value = "1h")]
    timeout: humantime::Duration,
}

impl Found {
    pub(super) async fn run(self, machines: &dyn Machines) -> Result<(), Failure> {
        Founder::expect_own(&self.dir)?;
        let (file, public) = (self.dir.join("draft.toml"), self.dir.join("cluster.toml"));
        if public.exists() && !file.exists() {
            let why = "already exists, and is never overwritten; choose another folder";
            return Err(format!("{} {why}", public.display()).into());
        }
        let key_file = self
            .key
            .clone()
            .unwrap_or(self.dir.join(match self.authority {
                Some(_) => "administrator.key",
                None => "authority.key",
            }));
        let is_new = self.key.is_none() && !key_file.exists();
        let key = match is_new {
            true => ClientKey::generate()?,
            false => ClientKey::load(&key_file)?,
        };
        let draft = self.draft(machines, &key)?;
        let made = fs::create_dir_all(&self.dir);
        made.map_err(|cause| format!("cannot create {}: {cause}", self.dir.display()))?;
        if is_new {
            key.save(&key_file)?;
        }
        let (draft, smr) = (draft.save(&file)?, program());
        say(format!(
            "{} drafts the cluster {}.\nEach host's operator checks that file, and then runs \
             there: {smr} join --dir DIR --draft draft.toml{}",
            quoted(&file),
            draft.id(),
            if draft.has_backup() {
                " --from BACKUP"
            } else {
                ""
            }
        ))?;
        let founder = Founder::new(draft, key.clone(), &self.dir)?.with_timeout(*self.timeout);
        let founded = founder.on_progress(|it| drop(say(it))).found().await;
        if let Ok(_) | Err(Error::Unfinished(_)) = founded {
            self.admit_client(&ClusterConfig::load(&public)?, &key)?;
        }
        let quorum = founded
            .map_err(|error| advise(error, &quoted(&file)))?
            .quorum();
        Ok(say(format!(
            "Founded: {} voters, of which {} may fail or lie. Keep {} secret.\n\
             Each operator now runs: {smr} run --config DIR/config.toml\n\
             Then see: {smr} status --dir {}",
            quorum.n(),
            quorum.t(),
            quoted(&key_file),
            quoted(&self.dir)
        ))?)
    }

    fn draft(&self, machines: &dyn Machines, founder: &ClientKey) -> Result<Draft, Failure> {
        let cards: Vec<_> = self
            .cards
            .iter()
            .map(Card::load)
            .collect::<Result<_, _>>()?;
        let app = self.app.as_deref().unwrap_or(machines.usual_app());
        let mut draft = Draft::new(app, &cards, founder.public())?;
        if let Some(backup) = &self.from {
            introduce(backup)?;
            draft = draft.with_backup(backup)?;
        }
        machines.expect(draft.app())?;
        for key in &self.administrator {
            draft = draft.with_administrator(public_key(key)?)?;
        }
        if let Some(key) = &self.authority {
            draft = draft.with_authority(public_key(key)?)?;
        }
        for key in &self.client {
            draft = draft.with_client(public_key(key)?)?;
        }
        for (rule, value) in &self.set {
            draft = draft.with_rule(rule, value)?;
        }
        Ok(draft)
    }

    fn admit_client(&self, cluster: &ClusterConfig, key: &ClientKey) -> Result<(), Failure> {
        let path = self.dir.join("client.key");
        if self.client.is_empty() && cluster.authority == Some(key.public()) && !path.exists() {
            ClientKey::generate()?.admitted(cluster, key)?.save(path)?;
        }
        Ok(())
    }
}

fn advise(error: Error, draft: &str) -> Failure {
    let advice = match error {
        Error::Cheated(_) => format!(
            "Nothing is founded. Remove {draft}, and run this again without that host; the others \
             then join with the new draft."
        ),
        Error::Absent(_) | Error::NotReady(_) => "Nothing is founded. Run this again.".into(),
        Error::Unfinished(_) => {
            "Have each of them run `join --draft` again, and then its replica; and run this again."
                .into()
        }
        _ => return error.into(),
    };
    format!("{error}\n{advice}").into()
}
