//! `ledger export` and `ledger verify`.

use std::{
    io::BufWriter,
    path::{Path, PathBuf},
};

use clap::Args;
use smr_core::{
    ClusterConfig, Digest, Era, Failure,
    blocks::{Header, Height, Verifier},
    command::{Access, say},
};

use super::connect::{connect, follower};
use crate::{Book, Genesis};

/// Write the blocks, each with its certificate, to a file
#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    access: Access,
    /// The file to write. It is never overwritten
    file: PathBuf,
    /// The first block
    #[arg(long, value_name = "HEIGHT", default_value_t = 1)]
    from: u64,
    /// Read the archive of the follower that has this card, and not the voters'
    #[arg(long, value_name = "CARD")]
    follower: Option<PathBuf>,
    #[command(flatten)]
    former: Former,
}

/// Check exports offline, and that they are of one history
#[derive(Args)]
pub struct Verify {
    /// The exports
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The cluster's public file, of any era
    #[arg(long, value_name = "FILE", default_value = "smr-cluster/cluster.toml")]
    cluster: PathBuf,
    #[command(flatten)]
    former: Former,
    /// Refuse a file unless this era or a later one signed its last block, whose hash pins the rest
    #[arg(long, value_name = "N")]
    min_era: Option<u64>,
    /// Also execute the transfers from this genesis file, and print the supply
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
}

#[derive(Args)]
#[command(about = None, long_about = None)]
struct Former {
    /// The cluster.toml of a cluster that this one was restored from; may be repeated
    #[arg(long, value_name = "FILE")]
    former: Vec<PathBuf>,
}

impl Former {
    fn verifier(&self, cluster: &ClusterConfig) -> Result<Verifier, Failure> {
        let trust = |verifier: Verifier, path| Ok(verifier.trusting(&ClusterConfig::load(path)?));
        self.former.iter().try_fold(Verifier::new(cluster), trust)
    }
}

impl Export {
    pub async fn run(self) -> Result<(), Failure> {
        let shown = self.file.display();
        if self.file.symlink_metadata().is_ok() {
            return Err(format!("{shown} already exists, and is never overwritten").into());
        }
        let failed = |cause: std::io::Error| format!("cannot write {shown}: {cause}");
        // It gets its name only when it is whole.
        let folder = self.file.parent().unwrap_or(Path::new("."));
        let mut partial = tempfile::Builder::new();
        partial.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        let mut out = BufWriter::new(partial.tempfile_in(folder).map_err(failed)?);
        let (cluster, mut wallet) = connect(&self.access).await?;
        if let Some(card) = &self.follower {
            wallet = wallet.reading_from(follower(&self.access, card)?);
        }
        let first = Height(self.from);
        let last = wallet
            .export(first, self.former.verifier(&cluster)?, &mut out)
            .await?;
        let file = out
            .into_inner()
            .map_err(|cause| failed(cause.into_error()))?;
        file.as_file().sync_all().map_err(failed)?;
        file.persist_noclobber(&self.file)
            .map_err(|cause| failed(cause.error))?;
        Ok(say(format!("Wrote {} to {shown}.", span(first, last)))?)
    }
}

fn span(first: Height, last: Height) -> String {
    match first <= last {
        true => format!("blocks {first} to {last}"),
        false => "no blocks".into(),
    }
}

impl Verify {
    pub fn run(self) -> Result<(), Failure> {
        let cluster = ClusterConfig::load(&self.cluster)?;
        let verifier = self.former.verifier(&cluster)?;
        let strict = (self.min_era).map(|era| Verifier::new(&cluster).since(Era(era)));
        let genesis = self.genesis.as_deref().map(Genesis::load).transpose()?;
        let mut earlier: Vec<(&Path, Vec<Header>)> = Vec::new();
        for path in &self.files {
            let headers = check(
                path,
                (cluster.id, verifier.clone(), strict.clone()),
                genesis.as_ref().map(Book::new),
            )?;
            for (other, theirs) in &earlier {
                let both = |fork| format!("{} and {}: {fork}", other.display(), path.display());
                compare(theirs, &headers).map_err(both)?;
            }
            earlier.push((path, headers));
        }
        match unlinked(earlier.iter().map(|(_, headers)| &headers[..])) {
            Some(gap) => Ok(say(format!(
                "No file has {gap}, so a fork there may not show."
            ))?),
            None if earlier.len() > 1 => Ok(say("They are of one history.")?),
            None => Ok(()),
        }
    }
}

/// Verifies one export of the cluster `own`, says what it holds, and returns its headers. Its last block must pass the
/// `strict` verifier too.
fn check(
    path: &Path,
    (own, verifier, strict): (Digest, Verifier, Option<Verifier>),
    mut book: Option<Book>,
) -> Result<Vec<Header>, Failure> {
    let (mut export, shown) = (crate::Export::open(path, verifier)?, path.display());
    let (mut headers, mut transfers, mut done) = (Vec::new(), 0, 0);
    let (mut signers, mut newest) = (Vec::new(), None);
    while let Some(block) = export.read()? {
        let signer = (block.certificate.cluster(), block.certificate.era());
        if signers.last().is_none_or(|(last, _)| *last != signer) {
            signers.push((signer, block.header.height));
        }
        if let Some(book) = &mut book {
            done += book
                .execute(&block)
                .map_err(|why| format!("{shown}: {why}"))?;
        }
        transfers += block.transactions.len();
        headers.push(block.header);
        newest = Some(block);
    }
    if let Some((mut strict, block)) = strict.zip(newest) {
        let height = block.header.height;
        (strict.push(&block)).map_err(|why| format!("{shown}, block {height}: {why}"))?;
    }
    let (Some(first), Some(last)) = (headers.first(), headers.last()) else {
        say(format!("{shown}: no blocks"))?;
        return Ok(headers);
    };
    let blocks = span(first.height, last.height);
    say(format!(
        "{shown}: {blocks} are certified and linked, with {transfers} transfer(s)"
    ))?;
    say(format!("  the last has the hash {}", last.hash()))?;
    for header in headers
        .iter()
        .filter(|header| header.height == header.epoch_start || *header == first)
    {
        say(format!(
            "  epoch {} from block {}",
            header.epoch, header.epoch_start
        ))?;
    }
    for ((cluster, era), from) in signers {
        let whose = match cluster == own {
            true => String::new(),
            false => format!(" of the former cluster {cluster:?}"),
        };
        say(format!("  signed by era {era}{whose} from block {from}"))?;
    }
    if let Some(book) = book {
        say(format!(
            "  {done} of them moved funds, and the supply is {}",
            book.supply()
        ))?;
    }
    Ok(headers)
}

/// Holds each of `ours` against the nearest of `theirs`, lowest first.
fn compare(theirs: &[Header], ours: &[Header]) -> Result<(), smr_core::blocks::Fork> {
    let fork = ours.iter().find_map(|header| {
        let nearest = theirs.partition_point(|their| their.height < header.height);
        theirs.get(nearest).or(theirs.last())?.fork_from(header)
    });
    fork.map_or(Ok(()), Err)
}

/// The first blocks that lie between the files.
fn unlinked<'a>(files: impl Iterator<Item = &'a [Header]>) -> Option<String> {
    let ends = |headers: &[Header]| Some((headers.first()?.height, headers.last()?.height));
    let mut spans: Vec<_> = files.filter_map(ends).collect();
    spans.sort_unstable();
    let mut reached = spans.first()?.1;
    for (first, last) in spans {
        if first > reached.next() {
            return Some(span(reached.next(), Height(first.0 - 1)));
        }
        reached = reached.max(last);
    }
    None
}
