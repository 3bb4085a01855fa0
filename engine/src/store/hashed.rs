//! Small files that are replaced whole: a label, one value, and a hash of the value.

use std::io;

use serde::{Serialize, de::DeserializeOwned};

use super::{handle::Store, label::Label};
use crate::{codec, id::Digest};

const MAX_FILE_BYTES: usize = 1 << 20;

impl Store {
    /// The value in the file `name`, if there is such a file; or a digest of it, if it is damaged.
    pub(super) fn read_hashed<T: DeserializeOwned>(
        &self,
        name: &str,
        purpose: &str,
    ) -> io::Result<Option<Result<T, Digest>>> {
        if self.disk.size(name)?.is_none() {
            return Ok(None);
        }
        let bytes = self.disk.read_at(name, 0, MAX_FILE_BYTES)?;
        let value = bytes.get(Label::LEN..).and_then(|rest| {
            let (body, sum) = rest.split_last_chunk()?;
            (Digest::of(purpose, &[body]).0 == *sum).then(|| codec::decode(body).ok())?
        });
        Ok(Some(value.ok_or_else(|| Digest::of(purpose, &[&bytes]))))
    }

    /// Replaces the file `name`, durably.
    pub(super) fn write_hashed<T: Serialize + ?Sized>(
        &self,
        name: &str,
        purpose: &str,
        value: &T,
    ) -> io::Result<()> {
        let body = codec::encode(value).map_err(io::Error::other)?;
        let bytes = [
            &self.label().encode()[..],
            &body,
            &Digest::of(purpose, &[&body]).0,
        ]
        .concat();
        let temporary = format!("{name}.tmp");
        self.disk.remove(&temporary)?;
        self.disk.write_at(&temporary, 0, &bytes)?;
        self.publish(&temporary, name)
    }
}
