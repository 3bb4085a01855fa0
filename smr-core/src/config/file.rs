//! Reads text files as people save them, and says where they are wrong.

use std::{
    fmt,
    fs::File,
    io::Read,
    ops::Range,
    path::{Path, PathBuf},
};

use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, Deserializer},
};

use super::{ERAS_VERSION, VERSION};

const MAX_FILE_BYTES: u64 = 64 << 20;

/// What is wrong with a configuration, and where. It never quotes a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    path: Option<PathBuf>,
    line: Option<usize>,
    message: String,
}

impl Error {
    pub(crate) fn new(message: impl fmt::Display) -> Error {
        Error {
            path: None,
            line: None,
            message: message.to_string(),
        }
    }

    /// What is wrong, without the place.
    pub(super) fn message(&self) -> &str {
        &self.message
    }

    pub(crate) fn in_file(path: &Path, message: impl fmt::Display) -> Error {
        Error {
            path: Some(path.to_owned()),
            ..Error::new(message)
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.path, self.line) {
            (Some(path), Some(line)) => write!(f, "{}, line {line}: ", path.display())?,
            (Some(path), None) => write!(f, "{}: ", path.display())?,
            (None, _) => {}
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Reads up to 64 MiB of UTF-8 or UTF-16, with or without a byte-order mark.
/// Every kind of line end becomes `\n`.
pub fn read_text(path: impl AsRef<Path>) -> Result<String, Error> {
    let path = path.as_ref();
    let name = path.as_os_str().as_encoded_bytes();
    if name.len() >= 64 && name.iter().all(u8::is_ascii_hexdigit) && !path.exists() {
        return Err(Error::new(
            "expected the path of a file, and got what looks like a key",
        ));
    }
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::in_file(path, format!("cannot read it: {cause}")))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(Error::in_file(path, "it is over the limit of 64 MiB"));
    }
    let text = decode(&bytes).map_err(|line| Error {
        line,
        ..Error::in_file(path, "this is not UTF-8 or UTF-16 text; save it as UTF-8")
    })?;
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// Reads a TOML file with [`read_text`]. If `T` has `#[serde(deny_unknown_fields)]`,
/// an unknown key is an error that gives its line and the nearest known key.
pub fn read_toml<T: DeserializeOwned>(path: impl AsRef<Path>) -> Result<T, Error> {
    let source = Source::read(path.as_ref())?;
    source.parse(source.table()?)
}

/// Fails with the line of the first bad byte, if that is known.
fn decode(bytes: &[u8]) -> Result<String, Option<usize>> {
    let utf16 = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => char::decode_utf16(pairs.iter().copied().map(unit))
            .collect::<Result<String, _>>()
            .map_err(|_| None),
        _ => Err(None),
    };
    // TOML starts with an ASCII character, which shows UTF-16's byte order without a mark.
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => Err(None),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(str::to_owned)
            .map_err(|bad| Some(line_at(bytes, bad.valid_up_to()))),
    }
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&b| b == b'\n').count()
}

/// A file's text, kept to turn positions into lines.
#[derive(Clone, Default)]
pub(super) struct Source {
    pub path: PathBuf,
    pub text: String,
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}

impl Source {
    pub fn read(path: &Path) -> Result<Source, Error> {
        Ok(Source {
            path: path.to_owned(),
            text: read_text(path)?,
        })
    }

    pub fn table(&self) -> Result<Spanned<DeTable<'_>>, Error> {
        DeTable::parse(&self.text).map_err(|error| self.explain(&error))
    }

    /// The table less its `version`, which is checked first: a later format's keys are not typos.
    pub fn versioned_table(&self) -> Result<Spanned<DeTable<'_>>, Error> {
        let mut table = self.table()?;
        let version = table.get_mut().remove("version").ok_or_else(|| {
            Error::in_file(&self.path, "it has no `version`; was it written by `init`?")
        })?;
        let span = version.span();
        match self.parse_value::<u32>(version)? {
            VERSION..=ERAS_VERSION => Ok(table),
            other => Err(self.error(
                span,
                format!("this release reads versions {VERSION} to {ERAS_VERSION}, not {other}; upgrade smr"),
            )),
        }
    }

    pub fn parse<T: DeserializeOwned>(&self, table: Spanned<DeTable<'_>>) -> Result<T, Error> {
        T::deserialize(Deserializer::from(table)).map_err(|error| self.explain(&error))
    }

    pub fn parse_value<T: DeserializeOwned>(
        &self,
        value: Spanned<toml::de::DeValue<'_>>,
    ) -> Result<T, Error> {
        T::deserialize(toml::de::ValueDeserializer::from(value))
            .map_err(|error| self.explain(&error))
    }

    pub fn error(&self, span: Range<usize>, message: impl fmt::Display) -> Error {
        Error {
            line: Some(line_at(self.text.as_bytes(), span.start)),
            ..Error::in_file(&self.path, message)
        }
    }

    /// `path`, taken as relative to this file.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// The file `name` beside this one. Unless this is a `config.toml`, its own name goes first,
    /// as other replicas' files may share the folder.
    pub fn beside(&self, name: &str) -> PathBuf {
        match self.path.file_stem().filter(|stem| *stem != "config") {
            Some(stem) => self.resolve(format!("{}.{name}", stem.display())),
            None => self.resolve(name),
        }
    }

    /// The parser's own display quotes the line, which may hold a secret.
    fn explain(&self, error: &toml::de::Error) -> Error {
        let message = match error.message().strip_prefix("unknown field ") {
            Some(names) => {
                let mut names = names.split('`').skip(1).step_by(2);
                unknown_key(names.next().unwrap_or_default(), names)
            }
            None => hide_value(error.message()).replace("missing field", "missing key"),
        };
        let message = hide_keys(&message);
        match error.span().filter(|span| *span != (0..0)) {
            Some(span) => self.error(span, message),
            None => Error::in_file(&self.path, message),
        }
    }

    /// Warns if a file that holds secrets can be read by others.
    pub fn expect_private(&self) {
        use std::os::unix::fs::MetadataExt;
        if std::fs::metadata(&self.path).is_ok_and(|file| file.mode() & 0o077 != 0) {
            let path = self.path.display();
            tracing::warn!("{path} holds secret keys and is open to other users; chmod 600 it");
        }
    }
}

pub(super) fn unknown_key<'a>(key: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let shown: String = key.chars().take(80).flat_map(char::escape_debug).collect();
    let shown = hide_keys(&shown);
    let lower = shown.to_lowercase();
    let nearest = known
        .into_iter()
        .map(|known| (strsim::jaro_winkler(&lower, known), known))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((_, nearest)) => {
            format!("unknown key `{shown}`; the nearest known one is `{nearest}`")
        }
        None => format!("unknown key `{shown}`"),
    }
}

/// Drops the value that serde quotes when it is of the wrong kind, for it may be a password.
fn hide_value(message: &str) -> String {
    let parts = message.rsplit_once(", expected ");
    let Some((found, expected)) = parts.filter(|_| message.starts_with("invalid ")) else {
        return message.into();
    };
    let kind = found
        .split(['`', '"'])
        .next()
        .unwrap_or_default()
        .trim_end();
    let advice = if expected == "a string" {
        " in quotes"
    } else {
        ""
    };
    format!("{kind}, expected {expected}{advice}")
}

/// Drops long runs of hex digits: a secret may have been pasted under any key.
pub(super) fn hide_keys(message: &str) -> String {
    message
        .split_inclusive(|c: char| !c.is_ascii_hexdigit())
        .map(
            |run| match run.trim_start_matches(|c: char| c.is_ascii_hexdigit()) {
                end if run.len() - end.len() >= 32 => format!("…{end}"),
                _ => run.to_owned(),
            },
        )
        .collect()
}
