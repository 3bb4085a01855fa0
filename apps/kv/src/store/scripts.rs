//! The scripts that `EVALSHA` can name.

use bytes::Bytes;
use imbl::OrdMap;
use serde::{Deserialize, Serialize};

const MAX_SCRIPTS: usize = 4096;
const MAX_BYTES: u64 = 16 << 20;

/// The SHA-1 of a script's text, by which Redis names it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Sha([u8; 20]);

impl Sha {
    pub fn of(text: &[u8]) -> Sha {
        Sha(sha1_smol::Sha1::from(text).digest().bytes())
    }

    pub fn parse(digits: &[u8]) -> Option<Sha> {
        hex::FromHex::from_hex(digits).ok().map(Sha)
    }

    pub fn hex(self) -> String {
        hex::encode(self.0)
    }
}

/// How a script came, which decides how long it is kept.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Origin {
    /// Until `SCRIPT FLUSH`.
    Load,
    /// Until newer scripts need its room.
    Eval,
}

#[derive(Clone, Serialize, Deserialize)]
struct Script {
    text: Bytes,
    origin: Origin,
    /// Scripts are numbered as they come.
    serial: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Scripts {
    by_sha: OrdMap<Sha, Script>,
    added: u64,
    bytes: u64,
}

impl Scripts {
    pub fn len(&self) -> usize {
        self.by_sha.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn get(&self, sha: Sha) -> Option<&Bytes> {
        self.by_sha.get(&sha).map(|script| &script.text)
    }

    /// Returns whether there was room. For a new script it may look at all the others.
    pub fn add(&mut self, sha: Sha, text: &[u8], origin: Origin) -> bool {
        if let Some(known) = self.by_sha.get_mut(&sha) {
            if origin == Origin::Load {
                known.origin = origin;
            }
            return true;
        } else if !self.make_room(text.len() as u64) {
            return false;
        }
        self.added = self.added.wrapping_add(1);
        self.bytes = self.bytes.saturating_add(text.len() as u64);
        let script = Script {
            text: Bytes::copy_from_slice(text),
            origin,
            serial: self.added,
        };
        self.by_sha.insert(sha, script);
        true
    }

    fn make_room(&mut self, bytes: u64) -> bool {
        let fits = |scripts: &Scripts| {
            scripts.len() < MAX_SCRIPTS && scripts.bytes.saturating_add(bytes) <= MAX_BYTES
        };
        if fits(self) {
            return true;
        }
        let mut spare: Vec<_> = (self.by_sha.iter())
            .filter(|(_, script)| script.origin == Origin::Eval)
            .map(|(sha, script)| (script.serial, *sha, script.text.len() as u64))
            .collect();
        spare.sort_unstable();
        let mut fewer = self.clone();
        for (_, sha, len) in spare {
            fewer.by_sha.remove(&sha);
            fewer.bytes = fewer.bytes.saturating_sub(len);
            if fits(&fewer) {
                *self = fewer;
                return true;
            }
        }
        false
    }
}
