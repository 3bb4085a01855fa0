//! Values as people write them: durations, sizes, addresses and keys.

use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener},
    time::Duration,
};

use serde::{Deserialize, Deserializer, de};
use toml::{Spanned, Value};

use super::{
    Error,
    file::{Source, hide_keys},
    ranges::Range,
};

/// Reads a duration such as `"30s"` or `"1h 30m"`.
pub(super) fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let hint = "expected a duration with its unit, such as \"30s\" or \"15ms\"";
    match Value::deserialize(deserializer)? {
        Value::String(text) => humantime::parse_duration(text.trim()).map_err(|cause| {
            de::Error::custom(hide_keys(&format!("{hint}, not {text:?}: {cause}")))
        }),
        _ => Err(de::Error::custom(hint)),
    }
}

/// Reads a size such as `"64MiB"`, or a number of bytes; for `#[serde(deserialize_with)]`.
pub fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let bytes = match Value::deserialize(deserializer)? {
        Value::String(text) => text.trim().parse().ok().map(|bytesize::ByteSize(n)| n),
        Value::Integer(number) => number.try_into().ok(),
        _ => None,
    };
    bytes.ok_or_else(|| de::Error::custom("expected a size, such as \"64MiB\" or 4096"))
}

#[derive(Deserialize)]
pub(super) struct Time(#[serde(deserialize_with = "duration")] Duration);

#[derive(Deserialize)]
pub(super) struct Size(#[serde(deserialize_with = "size")] u64);

impl From<Time> for Duration {
    fn from(time: Time) -> Duration {
        time.0
    }
}

impl From<Size> for u64 {
    fn from(size: Size) -> u64 {
        size.0
    }
}

/// A key that may be left out, with its place in the file.
pub(super) type Setting<T> = Option<Spanned<T>>;

impl Source {
    /// Replaces `target` with the setting, if that is given and in range.
    pub fn set<T: PartialOrd + fmt::Debug>(
        &self,
        target: &mut T,
        setting: Setting<impl Into<T>>,
        range: Range<T>,
    ) -> Result<(), Error> {
        let Some(setting) = setting else {
            return Ok(());
        };
        let span = setting.span();
        let value = setting.into_inner().into();
        range.check(&value).map_err(|why| self.error(span, why))?;
        *target = value;
        Ok(())
    }
}

/// Bytes in hex. Neither `Debug` nor an error shows them.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Hex(pub Vec<u8>);

impl TryFrom<String> for Hex {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Hex, Self::Error> {
        let bytes = hex::decode(text.trim());
        bytes.map(Hex).or(Err("expected pairs of hex digits"))
    }
}

impl fmt::Debug for Hex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("…")
    }
}

/// A secret key in hex.
#[derive(Deserialize)]
#[serde(try_from = "Hex")]
pub(super) struct Secret(pub [u8; 32]);

impl TryFrom<Hex> for Secret {
    type Error = &'static str;

    fn try_from(hex: Hex) -> Result<Secret, Self::Error> {
        let bytes = hex.0.try_into();
        bytes.map(Secret).or(Err("a secret key has 64 hex digits"))
    }
}

/// An address to listen on.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Bind(pub SocketAddr);

impl TryFrom<String> for Bind {
    type Error = String;

    fn try_from(text: String) -> Result<Bind, String> {
        let address = match text.trim().split_once(':') {
            Some(("*", port)) => port.parse().ok().map(every_interface),
            Some(("localhost", port)) => port.parse().ok().map(|p| (Ipv4Addr::LOCALHOST, p).into()),
            _ => text.trim().parse().ok(),
        };
        address.map(Bind).ok_or_else(|| {
            format!("expected an address such as \"127.0.0.1:7400\", \"[::1]:7400\" or \"*:7400\", not {text:?}")
        })
    }
}

/// IPv6's wildcard takes IPv4 too, but only on a host that has IPv6.
fn every_interface(port: u16) -> SocketAddr {
    match TcpListener::bind((Ipv6Addr::UNSPECIFIED, 0)) {
        Ok(_) => (Ipv6Addr::UNSPECIFIED, port).into(),
        Err(_) => (Ipv4Addr::UNSPECIFIED, port).into(),
    }
}

/// Splits a name, IPv4 or IPv6 address from its port, if it has one. IPv6 loses its brackets.
pub(super) fn split_host(text: &str) -> Result<(&str, Option<u16>), String> {
    let bad = || {
        format!("{text:?} is not a host name, an IPv4 or an IPv6 address, with or without a port")
    };
    if text.parse::<Ipv6Addr>().is_ok() {
        return Ok((text, None));
    }
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => match port.parse() {
            Ok(port @ 1..) => (host, Some(port)),
            _ => return Err(bad()),
        },
        _ => (text, None),
    };
    if let Some(inner) = host.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
        return inner
            .parse::<Ipv6Addr>()
            .map(|_| (inner, port))
            .map_err(|_| bad());
    }
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    let valid = if host.chars().all(|c| c.is_ascii_digit() || c == '.') {
        host.parse::<Ipv4Addr>().is_ok()
    } else {
        host.strip_suffix('.')
            .unwrap_or(host)
            .split('.')
            .all(is_label)
    };
    valid.then_some((host, port)).ok_or_else(bad)
}
