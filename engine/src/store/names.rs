//! The exact names of a replica's files. Any other file in the folder is someone else's.

use crate::id::{Digest, Epoch, Era, Round};

/// The list of losses.
pub(super) const LOSSES: &str = "losses";
/// The stamps as of the last snapshot.
pub(super) const STAMPS: &str = "stamps";
/// A replacement of the history that is under way.
pub(super) const GIVING_UP: &str = "giving-up";
/// What the last rounds gave, and which is being applied.
pub(super) const PROGRESS: &str = "progress";
/// The commands that an operator has ordered skipped.
pub(super) const SKIPS: &str = "skips";

pub(super) fn segment_name(number: u64) -> String {
    format!("log-{number:016x}")
}

/// Numbers so high that the next might overflow are not segments' numbers.
pub(crate) fn segment_number(name: &str) -> Option<u64> {
    let number = u64::from_str_radix(name.strip_prefix("log-")?, 16).ok()?;
    (number < 1 << 62 && segment_name(number) == name).then_some(number)
}

/// The name of the snapshot with this digest.
pub fn snapshot_name(digest: &Digest) -> String {
    format!("snap-{digest}")
}

pub(super) fn snapshot_digest(name: &str) -> Option<Digest> {
    let digest = name.strip_prefix("snap-")?.parse().ok()?;
    (snapshot_name(&digest) == name).then_some(digest)
}

pub(super) fn certificate_name(epoch: Epoch, round: Round) -> String {
    format!("cert-{:016x}-{:016x}", epoch.0, round.0)
}

pub(super) fn is_certificate(name: &str) -> bool {
    let parse = || {
        let (epoch, round) = name.strip_prefix("cert-")?.split_once('-')?;
        let [epoch, round] = [epoch, round].map(|digits| u64::from_str_radix(digits, 16).ok());
        Some(certificate_name(Epoch(epoch?), Round(round?)))
    };
    parse().is_some_and(|exact| exact == name)
}

pub(super) fn activation_name(era: Era) -> String {
    format!("activation-{:06}", era.0)
}

pub(super) fn is_activation(name: &str) -> bool {
    let era = name
        .strip_prefix("activation-")
        .and_then(|it| it.parse().ok());
    era.is_some_and(|era| activation_name(Era(era)) == name)
}

/// Whether it is a file that a replica reads in one era.
pub(crate) fn is_in_use(name: &str) -> bool {
    name == LOSSES
        || segment_number(name).is_some()
        || snapshot_digest(name).is_some()
        || is_certificate(name)
}

/// What the file `name` is called once it is set aside as part of `set`.
pub fn aside_name(set: u32, name: &str) -> String {
    format!("aside-{set:06}-{name}")
}

/// The set and the former name of a file that was set aside.
pub fn aside_origin(name: &str) -> Option<(u32, &str)> {
    let (set, former) = name.strip_prefix("aside-")?.split_once('-')?;
    let set = set.parse().ok()?;
    (is_in_use(former) && aside_name(set, former) == name).then_some((set, former))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_exact_names_are_ours() {
        let ours = [
            segment_name(3),
            snapshot_name(&Digest([0xab; 32])),
            certificate_name(Epoch(7), Round(0xa)),
        ];
        for name in &ours {
            assert!(is_in_use(name));
            let aside = aside_name(2, name);
            assert_eq!(aside_origin(&aside), Some((2, &**name)));
            for copy in [format!("{name}.bak"), name.to_uppercase(), aside.clone()] {
                assert!(!is_in_use(&copy), "{copy}");
            }
            assert_eq!(aside_origin(&format!("{aside}.bak")), None);
            assert_eq!(aside_origin(&format!("aside-2-{name}")), None);
        }
        for name in [
            "cert-backup.pem",
            "cert-1-2",
            "lost+found",
            "log-+000000000000003",
        ] {
            assert!(!is_in_use(name), "{name}");
        }
        assert_eq!(aside_origin("aside-000001-notes.txt"), None);
    }
}
