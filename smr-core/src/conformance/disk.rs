//! The rules of a [`Disk`].

use std::{
    io::{self, ErrorKind},
    thread,
};

use super::flaw::{Flaw, pattern, require};
use crate::{Failure, disk::Disk};

type Checked = Result<(), Failure>;
type Rule = (&'static str, fn(&dyn Disk) -> Checked);

/// Each starts with an empty disk.
const RULES: [Rule; 8] = [
    (
        "a missing file has no size, and cannot be read, synced or renamed",
        missing,
    ),
    (
        "a write makes its file, fills a gap with zeros, and keeps the other bytes",
        writes,
    ),
    ("a read is short only at the end of its file", reads),
    ("a rename moves a file over any other", renames),
    ("a removed file is gone with its bytes", removals),
    ("every name is listed once, as it was given", names),
    ("a large file keeps its bytes", large),
    ("threads may use different files at once", threads),
];
const DURABLE: &str = "what was synced is there after a restart";

/// Checks a [`Disk`], with about 10 MiB of files. If it passes, it is left empty.
///
/// `open` gives the same storage each time, which must be empty at first. The check drops one
/// disk before it opens the next. Only if `open` then discards what was not synced, as a loss of
/// power would, can the check notice a sync that does nothing.
pub fn check_disk<D: Disk>(mut open: impl FnMut() -> io::Result<D>) -> Result<(), Flaw> {
    check(&mut || Ok(Box::new(open()?)))
}

type Open<'a> = dyn FnMut() -> io::Result<Box<dyn Disk + 'a>> + 'a;

fn check(open: &mut Open<'_>) -> Result<(), Flaw> {
    // Whatever is there may be a replica's, so nothing is touched.
    let mut empty = || -> Result<_, Failure> {
        let disk = open()?;
        lists(&*disk, &[]).map(|()| disk)
    };
    let disk = empty().map_err(Flaw::of("the check starts with an empty disk"))?;
    for (rule, check) in RULES {
        check(&*disk)
            .and_then(|()| clear(&*disk))
            .map_err(Flaw::of(rule))?;
    }
    drop(disk);
    restarts(open).map_err(Flaw::of(DURABLE))
}

fn clear(disk: &dyn Disk) -> Checked {
    disk.list()?.iter().try_for_each(|name| disk.remove(name))?;
    disk.sync_folder()?;
    lists(disk, &[])
}

fn lists(disk: &dyn Disk, sorted: &[&str]) -> Checked {
    let mut names = disk.list()?;
    names.sort_unstable();
    require(
        names == sorted,
        format!("it lists {names:?}, not {sorted:?}"),
    )
}

fn holds(disk: &dyn Disk, name: &str, bytes: &[u8]) -> Checked {
    let (size, len) = (disk.size(name)?, bytes.len());
    require(
        size == Some(len as u64),
        format!("{name:?} has the size {size:?}, not {len}"),
    )?;
    require(
        disk.read_at(name, 0, len)? == bytes,
        format!("{name:?} has other bytes"),
    )
}

fn not_found<T>(call: &str, result: io::Result<T>) -> Checked {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(format!("`{call}` gave {:?}, not NotFound", error.kind()).into()),
        Ok(_) => Err(format!("`{call}` gave no error").into()),
    }
}

fn missing(disk: &dyn Disk) -> Checked {
    require(disk.size("a")?.is_none(), "it has a size")?;
    not_found("read_at", disk.read_at("a", 0, 1))?;
    not_found("sync", disk.sync("a"))?;
    not_found("rename", disk.rename("a", "b"))?;
    lists(disk, &[])
}

fn writes(disk: &dyn Disk) -> Checked {
    let steps: [(u64, &[u8], &[u8]); 5] = [
        (0, b"", b""),
        (2, b"abcd", b"\0\0abcd"),
        (3, b"X", b"\0\0aXcd"),
        (5, b"YZ", b"\0\0aXcYZ"),
        (8, b"!", b"\0\0aXcYZ\0!"),
    ];
    for (offset, bytes, whole) in steps {
        disk.write_at("a", offset, bytes)?;
        holds(disk, "a", whole)?;
    }
    Ok(())
}

fn reads(disk: &dyn Disk) -> Checked {
    disk.write_at("a", 0, b"abcdef")?;
    // A damaged record may name any offset and any length.
    let cases: [(u64, usize, &[u8]); 7] = [
        (1, 3, b"bcd"),
        (2, 0, b""),
        (4, 9, b"ef"),
        (6, 1, b""),
        (7, 1, b""),
        (1, usize::MAX, b"bcdef"),
        (u64::MAX, usize::MAX, b""),
    ];
    for (offset, len, bytes) in cases {
        let read = disk.read_at("a", offset, len)?;
        let start = &read[..read.len().min(16)];
        require(
            read == bytes,
            format!("{len} bytes from {offset} gave {start:?}, not {bytes:?}"),
        )?;
    }
    Ok(())
}

fn renames(disk: &dyn Disk) -> Checked {
    disk.write_at("a", 0, b"new")?;
    disk.write_at("b", 0, b"the old one")?;
    disk.rename("a", "b")?;
    lists(disk, &["b"])?;
    holds(disk, "b", b"new")?;
    // A handle that was kept open must not lead either name to its former file.
    disk.write_at("a", 0, b"1")?;
    disk.write_at("b", 0, b"f")?;
    disk.rename("a", "c")?;
    holds(disk, "b", b"few")?;
    holds(disk, "c", b"1")
}

fn removals(disk: &dyn Disk) -> Checked {
    disk.write_at("a", 0, b"secret")?;
    disk.remove("a")?;
    disk.remove("a")?;
    missing(disk)?;
    disk.write_at("a", 2, b"x")?;
    holds(disk, "a", b"\0\0x")
}

fn names(disk: &dyn Disk) -> Checked {
    // As long as a replica's longest, and alike but for their ends.
    let name = |number| format!("aside-000001-snap-{number:064x}.tmp");
    let names = Vec::from_iter((0..200).map(name));
    for name in &names {
        disk.write_at(name, 0, name.as_bytes())?;
    }
    lists(disk, &Vec::from_iter(names.iter().map(String::as_str)))?;
    names
        .iter()
        .try_for_each(|name| holds(disk, name, name.as_bytes()))
}

fn large(disk: &dyn Disk) -> Checked {
    let bytes = pattern(1, (9 << 20) + 1);
    // Snapshots arrive out of order, and no piece keeps to a page.
    let (front, back) = bytes.split_at(4099);
    disk.write_at("a", front.len() as u64, back)?;
    disk.write_at("a", 0, front)?;
    disk.sync("a")?;
    holds(disk, "a", &bytes)?;
    let piece = disk.read_at("a", 65_535, 1 << 20)?;
    require(
        piece == bytes[65_535..][..1 << 20],
        "a piece has other bytes",
    )
}

fn threads(disk: &dyn Disk) -> Checked {
    let work = |seed: u8| -> Checked {
        let (draft, name, bytes) = (
            format!("{seed}.tmp"),
            seed.to_string(),
            pattern(seed, 1 << 16),
        );
        for (offset, piece) in (0..).step_by(256).zip(bytes.chunks(256)) {
            disk.write_at(&draft, offset, piece)?;
            disk.list()?;
        }
        disk.sync(&draft)?;
        disk.rename(&draft, &name)?;
        holds(disk, &name, &bytes)
    };
    thread::scope(|scope| {
        let threads = [0, 1, 2, 3].map(|seed| scope.spawn(move || work(seed)));
        let results = threads.map(|thread| thread.join().unwrap_or(Err("it panicked".into())));
        results.into_iter().collect::<Checked>()
    })?;
    lists(disk, &["0", "1", "2", "3"])
}

/// One kind of change for each restart, so that no later sync makes up for an earlier one.
fn restarts(open: &mut Open<'_>) -> Checked {
    type Step = (
        fn(&dyn Disk) -> io::Result<()>,
        &'static [&'static str],
        &'static [u8],
    );
    let steps: [Step; 5] = [
        (
            |disk| {
                disk.write_at("a", 0, b"one")
                    .and(disk.sync("a"))
                    .and(disk.sync_folder())
            },
            &["a"],
            b"one",
        ),
        (
            |disk| disk.write_at("a", 0, b"two").and(disk.sync("a")),
            &["a"],
            b"two",
        ),
        (
            |disk| disk.write_at("a", 3, b"more").and(disk.sync("a")),
            &["a"],
            b"twomore",
        ),
        (
            |disk| disk.rename("a", "b").and(disk.sync_folder()),
            &["b"],
            b"twomore",
        ),
        (|disk| disk.remove("b").and(disk.sync_folder()), &[], b""),
    ];
    for (change, names, bytes) in steps {
        change(&*open()?)?;
        let disk = open()?;
        lists(&*disk, names)?;
        names
            .iter()
            .try_for_each(|name| holds(&*disk, name, bytes))?;
    }
    Ok(())
}
