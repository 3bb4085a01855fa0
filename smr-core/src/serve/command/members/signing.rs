//! `members sign` and `members submit`, and what they share with `members change`.

use std::path::PathBuf;

use super::super::{
    DEFAULT_DIR,
    access::load_cluster,
    say,
    text::{program, quoted},
};
use crate::{
    ClientKey, ClusterConfig, Failure,
    members::{Administrator, Error, Proposal},
};

/// The flags by which a command acts as an administrator.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub(super) struct Signing {
    /// A folder with the cluster's cluster.toml
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,
    /// An administrator's key file; what it signs is kept beside it, in changes/
    /// [default: DIR/administrator.key, or else DIR/authority.key]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Go on even if the cluster will tolerate fewer faults
    #[arg(long)]
    reduce_tolerance: bool,
    /// Go on even if this key has signed another change for the same era
    #[arg(long)]
    supersede: bool,
    /// How long to wait for a host that does not answer
    #[arg(long, value_name = "TIME", default_value = "20s")]
    patience: humantime::Duration,
    /// How long hosts may take to catch up, and again to hand over
    #[arg(long, value_name = "TIME", default_value = "5m")]
    timeout: humantime::Duration,
}

impl Signing {
    pub fn load(&self) -> Result<(ClusterConfig, Administrator), Failure> {
        let cluster = load_cluster(&self.dir)?;
        let mut usual = ["administrator.key", "authority.key"]
            .map(|it| self.dir.join(it))
            .into_iter();
        let path = self.key.clone().or_else(|| usual.find(|it| it.exists()));
        let path = path.ok_or_else(|| {
            let dir = self.dir.display();
            format!("{dir} has no administrator.key or authority.key; give --key FILE")
        })?;
        let journal = path.with_file_name("changes");
        let mut administrator = Administrator::new(&cluster, ClientKey::load(path)?, journal)?
            .with_patience(*self.patience)
            .with_timeout(*self.timeout)
            .on_progress(|progress| drop(say(progress)));
        if self.reduce_tolerance {
            administrator = administrator.reducing_tolerance();
        }
        if self.supersede {
            administrator = administrator.superseding();
        }
        Ok((cluster, administrator))
    }

    /// Saves the new era, and says what to do next.
    pub fn conclude(
        &self,
        before: &ClusterConfig,
        after: Result<ClusterConfig, Error>,
    ) -> Result<(), Failure> {
        let (after, path) = (
            after.map_err(|it| self.advise(it))?,
            self.dir.join("cluster.toml"),
        );
        let saved = after.update_file(&path);
        saved.map_err(|cause| format!("the change is in effect, but {cause}"))?;
        let names = Vec::from_iter(after.replicas.iter().map(|voter| voter.name.as_str()));
        say(format!(
            "The voters of era {} are {}; {} of them may fail or lie.",
            after.era(),
            names.join(", "),
            after.quorum().t()
        ))?;
        let (revoked, smr) = (after.revoked(), program());
        for old in before
            .replicas
            .iter()
            .filter(|it| revoked.contains(&it.key))
        {
            let stays = after.replicas.iter().any(|it| it.address == old.address);
            let state = if stays {
                "has a new key"
            } else {
                "may be stopped now"
            };
            say(format!(
                "{} {state}. To destroy its old key, run on its host: {smr} retire --dir DIR",
                old.name
            ))?;
        }
        Ok(say(format!(
            "{} is up to date. Give it to the clients: an older copy works only while one of its \
             addresses answers.",
            quoted(&path)
        ))?)
    }

    fn advise(&self, error: Error) -> Failure {
        let (smr, dir) = (program(), quoted(&self.dir));
        let advice = match &error {
            Error::Tolerance { .. } => "If you mean that, add --reduce-tolerance.".into(),
            Error::Sibling { file } => format!(
                "Finish that one with `{smr} members submit {} --dir {dir}`, or add --supersede.",
                quoted(file)
            ),
            Error::NotReady(_) | Error::Absent(_) => {
                "Nothing has changed. Mend that, or leave the host out (--remove drops a present \
                 voter), and run this again."
                    .into()
            }
            Error::Cheated(_) => {
                "Nothing has changed. Run this again without that host (--remove drops a present \
                 voter)."
                    .into()
            }
            Error::Unsigned { file, .. } => format!(
                "Nothing has changed yet. Each of them runs: {smr} members sign {file} --dir DIR \
                 --key KEY\nThen run: {smr} members submit {file} --dir {dir}",
                file = quoted(file)
            ),
            Error::Overtaken(_) => format!(
                "See it with `{smr} members show --dir {dir}`, and run `members change` again if \
                 yours is still wanted."
            ),
            Error::Unfinished(_) => {
                format!("See `{smr} status --dir {dir}`, and run this again to go on.")
            }
            _ => return error.into(),
        };
        format!("{error}\n{advice}").into()
    }
}

/// Add an administrator's signature to a proposed change, which is final
///
/// Read it first, with `members show FILE`.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr members sign era-3.toml --dir prod --key carol.key")]
pub struct Sign {
    /// The proposal, which gets the signature
    file: PathBuf,
    #[command(flatten)]
    signing: Signing,
}

impl Sign {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let (mut proposal, (_, administrator)) =
            (Proposal::load(&self.file)?, self.signing.load()?);
        let signed = administrator.sign(&mut proposal).await;
        signed.map_err(|error| self.signing.advise(error))?;
        proposal.save(&self.file)?;
        Ok(say(format!(
            "{file} has {} signatures. Pass it on; once it has all, a present administrator runs: \
             {} members submit {file} --dir DIR",
            proposal.signers().len(),
            program(),
            file = quoted(&self.file),
        ))?)
    }
}

/// Put a signed change into effect, or go on with one that was interrupted
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr members submit era-3.toml --dir prod
  smr members submit from-bob.toml from-carol.toml --dir prod")]
pub struct Submit {
    /// The proposal
    file: PathBuf,
    /// Other copies of it, whose signatures count too
    copies: Vec<PathBuf>,
    #[command(flatten)]
    signing: Signing,
}

impl Submit {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let mut proposal = Proposal::load(&self.file)?;
        for copy in &self.copies {
            proposal.merge(&Proposal::load(copy)?)?;
        }
        let (before, administrator) = self.signing.load()?;
        let mut after = administrator.submit(&proposal).await;
        if let Err(Error::Unsigned { file, .. }) = &mut after {
            file.clone_from(&self.file);
        }
        self.signing.conclude(&before, after)
    }
}
