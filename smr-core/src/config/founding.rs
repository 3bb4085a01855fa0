//! `founding.toml`: what a ceremony has founded, and which hosts have been told.

use std::{collections::BTreeSet, path::Path};

use serde::Deserialize;

use super::{
    Error, VERSION,
    file::Source,
    text::{PUBLIC, quoted, replace},
    value::Hex,
};

pub(crate) struct FoundingFile {
    /// What each host is sent at the end.
    pub deed: Vec<u8>,
    /// The names of those that have taken it.
    pub told: BTreeSet<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    deed: Hex,
    told: BTreeSet<String>,
}

impl FoundingFile {
    pub fn read(path: &Path) -> Result<FoundingFile, Error> {
        let source = Source::read(path)?;
        let Fields { deed, told } = source.parse(source.versioned_table()?)?;
        Ok(FoundingFile { deed: deed.0, told })
    }

    pub fn write(&self, path: &Path) -> Result<(), Error> {
        let told = Vec::from_iter(self.told.iter().map(|name| quoted(name)));
        let text = format!(
            "# Public. It lets `found` go on after an interruption.\n\
             version = {VERSION}\ntold = [{}]\ndeed = \"{}\"\n",
            told.join(", "),
            hex::encode(&self.deed)
        );
        replace(path, PUBLIC, &text)
    }
}
