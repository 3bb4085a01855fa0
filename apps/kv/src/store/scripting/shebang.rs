//! A script's optional first line, such as `#!lua flags=no-writes`.

use crate::store::reply::{Refusal, quote};

/// What a script says of itself. With no such line it is judged by its commands.
#[derive(Clone, Copy)]
pub(super) struct Declared {
    pub writes: bool,
    pub runs_when_full: bool,
}

/// Also gives the code, whose lines keep their numbers.
pub(super) fn split(text: &[u8]) -> Result<(Option<Declared>, &[u8]), Refusal> {
    if !text.starts_with(b"#!") {
        return Ok((None, text));
    }
    let end = text.iter().position(|byte| *byte == b'\n');
    let (line, code) = text.split_at(end.ok_or(Refusal::fixed("ERR Invalid script shebang"))?);
    let refuse = |why, word| Err(Refusal::new(format!("ERR {why}: {}", quote(word))));
    let mut words = line
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty());
    if let Some(engine) = words.next().filter(|engine| *engine != b"#!lua") {
        return refuse("Unexpected engine in script shebang", engine);
    }
    let mut declared = Declared {
        writes: true,
        runs_when_full: false,
    };
    for word in words {
        let Some(flags) = word.strip_prefix(b"flags=") else {
            return refuse("Unknown lua shebang option", word);
        };
        for flag in flags
            .split(|byte| *byte == b',')
            .filter(|_| !flags.is_empty())
        {
            match flag {
                b"no-writes" => (declared.writes, declared.runs_when_full) = (false, true),
                b"allow-oom" => declared.runs_when_full = true,
                b"allow-stale" | b"no-cluster" | b"allow-cross-slot-keys" => {}
                _ => return refuse("Unexpected flag in script shebang", flag),
            }
        }
    }
    Ok((Some(declared), code))
}
