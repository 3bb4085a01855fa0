//! The ledger's command line, which `smr` offers as `smr ledger` and `smr init --app ledger`.

mod bench;
mod connect;
mod files;
mod setup;

use std::path::PathBuf;

use clap::{Args, Subcommand};
use smr_core::{
    Digest, Failure,
    blocks::transaction_hash,
    command::{Access, say},
};

use self::connect::connect;
pub use self::setup::Setup;
use crate::{Account, AccountKey, Transfer};

/// Use a cluster that runs the ledger: keys, transfers, balances and exports
#[derive(Args)]
#[command(after_help = "Examples:
  smr dev --app ledger
  smr ledger key shop.key
  smr ledger transfer --from smr-cluster/treasury.key --to shop.key --amount 25
  smr ledger balance shop.key
  smr ledger export chain.blocks
  smr ledger verify chain.blocks --cluster smr-cluster/cluster.toml")]
pub struct Ledger {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make an account's key, and print the account
    Key {
        /// The file to write. It is never overwritten
        file: PathBuf,
    },
    Transfer(Pay),
    /// Print an account's funds and next nonce
    Balance {
        #[command(flatten)]
        access: Access,
        /// An account in hex, or its key file
        account: String,
    },
    /// Look a transfer up among the retained blocks, and verify its proof
    Find {
        #[command(flatten)]
        access: Access,
        /// The hash that `transfer` printed
        hash: Digest,
    },
    /// Print the newest hash of all balances that the bookkeepers have attested, and verify its proof
    Attested {
        #[command(flatten)]
        access: Access,
    },
    Export(files::Export),
    Verify(files::Verify),
    Bench(bench::Bench),
}

/// Move funds, and wait until that is done or refused
#[derive(Args)]
struct Pay {
    #[command(flatten)]
    access: Access,
    /// The payer's key file
    #[arg(long, value_name = "FILE")]
    from: PathBuf,
    /// An account in hex, or its key file
    #[arg(long, value_name = "ACCOUNT")]
    to: String,
    /// How much, as a whole number
    #[arg(long)]
    amount: u64,
    /// How many transfers the payer has made before. Give it to retry safely [default: ask the ledger]
    #[arg(long)]
    nonce: Option<u64>,
    /// Text to carry along, up to 1024 bytes
    #[arg(long, default_value = "", hide_default_value = true)]
    memo: String,
}

impl Ledger {
    /// Does what the arguments say, and prints the result.
    pub async fn run(self) -> Result<(), Failure> {
        match self.command {
            Command::Key { file } => {
                let key = AccountKey::generate()?;
                key.save(&file)?;
                Ok(say(key.account())?)
            }
            Command::Transfer(pay) => pay.run().await,
            Command::Balance { access, account } => {
                let account = account_of(&account)?;
                let balance = connect(&access).await?.1.balance(account).await?;
                Ok(say(format!(
                    "{} (next nonce {})",
                    balance.funds, balance.nonce
                ))?)
            }
            Command::Find { access, hash } => find(&access, hash).await,
            Command::Attested { access } => attested(&access).await,
            Command::Export(export) => export.run().await,
            Command::Verify(verify) => verify.run(),
            Command::Bench(bench) => bench.run().await,
        }
    }
}

impl Pay {
    async fn run(self) -> Result<(), Failure> {
        let (key, to) = (AccountKey::load(&self.from)?, account_of(&self.to)?);
        let (_, wallet) = connect(&self.access).await?;
        let nonce = match self.nonce {
            Some(nonce) => nonce,
            None => wallet.balance(key.account()).await?.nonce,
        };
        let transaction = wallet.sign(&key, to, self.amount, nonce, self.memo.into());
        let hash = transaction_hash(&transaction);
        let unknown = |cause: Failure| {
            format!("{cause}; to try again and not pay twice, give --nonce {nonce}")
        };
        let place = match wallet.orderer().submit(transaction).await {
            Ok(place) => place,
            Err(rejected @ smr_core::blocks::Error::Rejected(_)) => return Err(rejected.into()),
            Err(cause) => return Err(unknown(cause.into()).into()),
        };
        let (amount, height) = (self.amount, place.height);
        match wallet.outcome(place).await.map_err(unknown)? {
            Ok(()) => Ok(say(format!(
                "Moved {amount} in block {height}, as transfer {hash}"
            ))?),
            Err(why) => Err(format!("the transfer was refused in block {height}: {why}").into()),
        }
    }
}

async fn find(access: &Access, hash: Digest) -> Result<(), Failure> {
    let (cluster, wallet) = connect(access).await?;
    let proof = wallet.orderer().find(hash).await?;
    let proof = proof.ok_or("no retained block has that transfer; older blocks are in `export`")?;
    proof.verify(&cluster)?;
    let Transfer {
        from,
        to,
        amount,
        nonce,
        ..
    } = Transfer::read(&proof.transaction)?;
    let (height, epoch) = (proof.header.height, proof.certificate.epoch());
    let era = proof.certificate.era();
    Ok(say(format!(
        "Block {height}, certified in epoch {epoch} by the voters of era {era}, has this order:\n  {amount} with nonce {nonce}\n  from {from}\n  to   {to}"
    ))?)
}

async fn attested(access: &Access) -> Result<(), Failure> {
    let (cluster, wallet) = connect(access).await?;
    let attested = wallet.orderer().attested().await?;
    let attested = attested.ok_or("the bookkeepers have not attested the same balances yet")?;
    attested.verify(&cluster)?;
    let (height, state, era) = (attested.height, attested.state, attested.era());
    Ok(say(format!(
        "After block {height}, the balances have the hash {state}, say the voters of era {era}"
    ))?)
}

fn account_of(text: &str) -> Result<Account, Failure> {
    match text.parse() {
        Ok(account) => Ok(account),
        Err(_) if std::path::Path::new(text).exists() => {
            Ok(AccountKey::load(text.as_ref())?.account())
        }
        Err(why) => Err(format!("{text:?} is neither a key file nor an account: {why}").into()),
    }
}
