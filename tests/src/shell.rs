//! What an operator does at a shell.

use std::{fs, path::Path, process::Command};

use crate::smr;

/// `smr` with the words of `line`, in the folder `dir`.
pub fn command(dir: &Path, line: &str) -> Command {
    let mut command = smr();
    command.current_dir(dir).args(line.split_whitespace());
    command
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn succeeds(dir: &Path, line: &str) -> String {
    let output = command(dir, line).output().unwrap();
    assert!(output.status.success(), "smr {line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Runs a command that must fail, with `cause` on standard error.
#[track_caller]
pub fn fails(dir: &Path, line: &str, cause: &str) {
    let output = command(dir, line).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && said.contains(cause),
        "smr {line}: {output:?}"
    );
}

/// Replaces text that the file must have.
#[track_caller]
pub fn replace(path: &Path, old: &str, new: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(old), "{} has no {old}", path.display());
    fs::write(path, text.replace(old, new)).unwrap();
}

/// Copies the files of one flat folder into another.
pub fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_file() {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}
