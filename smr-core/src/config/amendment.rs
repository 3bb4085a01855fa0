//! The file of a proposal: a charter, with the signatures that it has so far.

use std::path::Path;

use serde::Deserialize;
use smr_engine::era::Amendment;
use toml::Spanned;

use super::{
    Error, VERSION,
    file::Source,
    text::{PUBLIC, replace},
    value::Hex,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProposalFile {
    amendment: Spanned<Hex>,
}

/// Nothing is verified.
pub(crate) fn read_amendment(path: &Path) -> Result<Amendment, Error> {
    let source = Source::read(path)?;
    let ProposalFile { amendment } = source.parse(source.versioned_table()?)?;
    Amendment::decode(&amendment.get_ref().0).map_err(|why| source.error(amendment.span(), why))
}

/// It says nothing in words, which could differ from what is signed.
pub(crate) fn write_amendment(path: &Path, amendment: &Amendment) -> Result<(), Error> {
    let text = format!(
        "# Public. A proposed charter: `members show` with this file says what it changes.\n\
         version = {VERSION}\namendment = \"{}\"\n",
        hex::encode(amendment.encode())
    );
    replace(path, PUBLIC, &text)
}
