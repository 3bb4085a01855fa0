//! `draft.toml`: a cluster that is yet to be founded, as its operators read and check it.

use std::{collections::BTreeSet, path::Path};

use serde::Deserialize;
use smr_engine::charter::{Charter, Voter};

use super::{
    Error, Member, VERSION,
    cluster::{RulesFile, check_member},
    file::Source,
    folder::rule_lines,
    text::quoted,
};
use crate::{Digest, PublicKey, Rules};

/// All that a draft says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DraftFile {
    /// Keeps two foundings by the same hosts apart.
    pub nonce: Digest,
    pub app: String,
    /// Names the state of the backup that it opens from.
    pub backup: Option<Digest>,
    /// With no id and no coin.
    pub charter: Charter,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    nonce: Digest,
    app: String,
    backup: Option<Digest>,
    replicas: Vec<Member>,
    administrators: BTreeSet<PublicKey>,
    authority: Option<PublicKey>,
    clients: BTreeSet<PublicKey>,
    replicas_as_clients: bool,
    rules: RulesFile,
}

impl DraftFile {
    pub fn read(path: &Path) -> Result<DraftFile, Error> {
        let source = Source::read(path)?;
        let fields: Fields = source.parse(source.versioned_table()?)?;
        let mut voters = Vec::new();
        for member in fields.replicas {
            check_member(&member, &[]).map_err(|why| Error::in_file(path, why))?;
            voters.push(Voter {
                name: member.name,
                key: member.key,
                address: member.address,
                share: None,
            });
        }
        let charter = Charter {
            voters,
            rules: fields.rules.apply(Rules::default(), &source)?,
            administrators: fields.administrators,
            authority: fields.authority,
            clients: fields.clients,
            replicas_as_clients: fields.replicas_as_clients,
            ..Charter::first(Digest::default(), [])
        };
        Ok(DraftFile {
            nonce: fields.nonce,
            app: fields.app,
            backup: fields.backup,
            charter,
        })
    }

    pub fn to_text(&self) -> String {
        let charter = &self.charter;
        let voter = |it: &Voter| {
            let (name, address, key) = (quoted(&it.name), quoted(&it.address), it.key);
            format!("  {{ name = {name}, address = {address}, key = \"{key}\" }},\n")
        };
        let list = |keys: &BTreeSet<PublicKey>| {
            String::from_iter(keys.iter().map(|key| format!("\n  \"{key}\",\n")))
        };
        let backup = self.backup.map(|state| format!("backup = \"{state}\"\n"));
        let authority = (charter.authority).map(|key| format!("authority = \"{key}\"\n"));
        format!(
            "# Public. Check it before you run `join --draft`: it says whom your host will trust.\n\
             version = {VERSION}\nnonce = \"{}\"\napp = {}\n{}\nreplicas = [\n{}]\n\n\
             # A majority of these can change anything.\nadministrators = [{}]\n\n\
             # Who may send commands: keys with a permit from the authority, listed keys, replicas.\n\
             {}clients = [{}]\nreplicas_as_clients = {}\n\n{}\n",
            self.nonce,
            quoted(&self.app),
            backup.unwrap_or_default(),
            String::from_iter(charter.voters.iter().map(voter)),
            list(&charter.administrators),
            authority.unwrap_or_default(),
            list(&charter.clients),
            charter.replicas_as_clients,
            rule_lines(&charter.rules).join("\n"),
        )
    }
}
