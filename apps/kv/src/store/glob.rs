//! Redis's patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`, on bytes.

/// Whether `text` fits `pattern`, or `None` once `steps` have run out. Only the
/// latest `*` is ever tried again, so the work is at most the product of the lengths.
pub(crate) fn matches(pattern: &[u8], text: &[u8], steps: &mut usize) -> Option<bool> {
    if text.is_empty() {
        // In Redis not even `**` fits it.
        return Some(matches!(pattern, b"" | b"*"));
    }
    let (mut pattern_left, mut text_left) = (pattern, text);
    let mut retry = None;
    loop {
        *steps = steps.checked_sub(1)?;
        if let [b'*', rest @ ..] = pattern_left {
            if rest.is_empty() {
                return Some(true);
            }
            pattern_left = rest;
            retry = Some((rest, text_left));
            continue;
        }
        let Some((&byte, text_rest)) = text_left.split_first() else {
            return Some(pattern_left.is_empty());
        };
        let (fits, rest) = first(pattern_left, byte);
        *steps = steps.checked_sub(pattern_left.len() - rest.len())?;
        (pattern_left, text_left) = match retry {
            _ if fits => (rest, text_rest),
            Some((pattern, [_, text @ ..])) => *retry.insert((pattern, text)),
            _ => return Some(false),
        };
    }
}

/// Whether `byte` fits the pattern's first element, and the pattern after that element.
fn first(pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    match pattern {
        [] => (false, pattern),
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (fits, rest) = in_class(class, byte);
            (!fits, rest)
        }
        [b'[', class @ ..] => in_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    }
}

fn in_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut fits = false;
    loop {
        let (one, other, rest) = match class {
            [] => return (fits, class),
            [b']', rest @ ..] => return (fits, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        fits |= (one.min(other)..=one.max(other)).contains(&&byte);
        class = rest;
    }
}
