//! `members change`: from flags to a change.

use std::path::PathBuf;

use super::{
    super::{keys::public_key, text::pair},
    signing::Signing,
};
use crate::{
    Failure, PublicKey,
    members::{self, Card},
};

/// Make any number of edits to the charter, which take effect together
///
/// It checks that the cluster and every newcomer are ready, has the new voters make a coin if the
/// voters change, signs, and returns once the removed replicas may be stopped. It asks nothing, and
/// adds the new era to DIR/cluster.toml. If more administrators must sign, it names the file for
/// them, and fails.
///
/// A KEY is a public key in hex, or a card or a key file that has it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr members change --dir prod --add oslo/card.toml --remove replica-0
  smr members change --dir prod --add replica-1/card.toml
  smr members change --dir prod --move oslo=192.0.2.7:7400
  smr members change --dir prod --revoke billing.key --set audit_interval=10s")]
pub struct Change {
    #[command(flatten)]
    signing: Signing,
    /// Make a follower a voter; with a voter's own card, move it or rotate its key
    #[arg(long, value_name = "CARD")]
    add: Vec<PathBuf>,
    /// Remove a voter, and revoke its key
    #[arg(long, value_name = "NAME")]
    remove: Vec<String>,
    /// Give a voter the address at which it now answers
    #[arg(long = "move", value_name = "NAME=ADDRESS", value_parser = pair)]
    moves: Vec<(String, String)>,
    /// Shut a client or a follower out for good
    #[arg(long, value_name = "KEY")]
    revoke: Vec<String>,
    /// Change a rule of cluster.toml
    #[arg(long, value_name = "RULE=VALUE", value_parser = pair)]
    set: Vec<(String, String)>,
    /// Let a client in without a permit
    #[arg(long, value_name = "KEY")]
    add_client: Vec<String>,
    /// Take a client off that list
    #[arg(long, value_name = "KEY")]
    remove_client: Vec<String>,
    /// Appoint an administrator, who must sign too
    #[arg(long, value_name = "KEY")]
    add_administrator: Vec<String>,
    /// Dismiss an administrator
    #[arg(long, value_name = "KEY")]
    remove_administrator: Vec<String>,
    /// Replace the key that signs permits; all present permits end
    #[arg(long, value_name = "KEY")]
    new_authority: Option<String>,
    /// Make a new coin even if the voters stay
    #[arg(long)]
    new_coin: bool,
}

type Edit = fn(members::Change, PublicKey) -> members::Change;

impl Change {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let change = self.change()?;
        if change == members::Change::new() {
            return Err("say what to change, as with --add or --remove; --help lists all".into());
        }
        let (before, administrator) = self.signing.load()?;
        let after = administrator.change(&change).await;
        self.signing.conclude(&before, after)
    }

    fn change(&self) -> Result<members::Change, Failure> {
        let mut change = members::Change::new();
        for card in &self.add {
            change = change.with_voter(Card::load(card)?);
        }
        for name in &self.remove {
            change = change.without_voter(name);
        }
        for (name, address) in &self.moves {
            change = change.with_address(name, address);
        }
        for (rule, value) in &self.set {
            change = change.with_rule(rule, value);
        }
        let edits: [(&[String], Edit); 6] = [
            (&self.revoke, members::Change::revoking),
            (&self.add_client, members::Change::with_client),
            (&self.remove_client, members::Change::without_client),
            (&self.add_administrator, members::Change::with_administrator),
            (
                &self.remove_administrator,
                members::Change::without_administrator,
            ),
            (
                self.new_authority.as_slice(),
                members::Change::with_authority,
            ),
        ];
        for (keys, edit) in edits {
            for key in keys {
                change = edit(change, public_key(key)?);
            }
        }
        Ok(match self.new_coin {
            true => change.with_new_coin(),
            false => change,
        })
    }
}
