//! Arguments that the commands on lists, sets and sorted sets have in common.

use std::{ops::Range, time::Duration};

use crate::{
    decimal,
    store::{
        args::{Args, Keyword, integer},
        collections::End,
        reply::{self, Refusal},
    },
};

pub(super) const NOT_POSITIVE: Refusal =
    Refusal::fixed("ERR value is out of range, must be positive");

/// A whole number from `least` up.
pub(super) fn at_least(least: i64, text: &[u8], wrong: Refusal) -> Result<usize, Refusal> {
    let number = integer(text).ok().filter(|number| *number >= least);
    (number.map(|number| usize::try_from(number).unwrap_or(usize::MAX))).ok_or(wrong)
}

/// A whole number that can be negated.
pub(super) fn signed(text: &[u8]) -> Result<i64, Refusal> {
    match integer(text)? {
        i64::MIN => Err(Refusal::fixed(
            "ERR value is out of range, value must between -9223372036854775807 and \
             9223372036854775807",
        )),
        number => Ok(number),
    }
}

/// The count of a random choice, and whether the word `extra` follows it.
pub(super) fn random_count(mut args: Args, extra: &str) -> Result<(Option<i64>, bool), Refusal> {
    let count = args.next().map(signed).transpose()?;
    match (args.next(), args.len()) {
        (None, _) => Ok((count, false)),
        (Some(word), 0) if Keyword::new(word).as_str() == extra => match count {
            Some(count) if count.abs() > i64::MAX / 2 => {
                Err(Refusal::fixed("ERR value is out of range"))
            }
            _ => Ok((count, true)),
        },
        _ => Err(reply::SYNTAX),
    }
}

/// The indices from `start` to `stop`, both included. Negative ones count from the end.
pub(super) fn span(start: i64, stop: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let from_end = |index: i64| if index < 0 { index + len } else { index };
    let start = from_end(start).clamp(0, len);
    start as usize..from_end(stop).saturating_add(1).clamp(start, len) as usize
}

/// One of two words, for the front and the back.
pub(super) fn end(word: &[u8], [front, back]: [&str; 2]) -> Result<End, Refusal> {
    match Keyword::new(word).as_str() {
        word if word == front => Ok(End::Front),
        word if word == back => Ok(End::Back),
        _ => Err(reply::SYNTAX),
    }
}

/// How long a blocking command may wait, which is for ever if `None`.
pub(crate) fn timeout(text: &[u8]) -> Result<Option<Duration>, Refusal> {
    let seconds = decimal::prefix(text)
        .filter(|(seconds, len)| *len == text.len() && !seconds.is_nan())
        .filter(|_| !text.first().copied().is_some_and(decimal::is_space));
    let not_float = Refusal::fixed("ERR timeout is not a float or out of range");
    match (seconds.ok_or(not_float)?.0 * 1000.0).ceil() {
        0.0 => Ok(None),
        millis @ 0.0..9.223_37e18 => Ok(Some(Duration::from_millis(millis as u64))),
        // In Redis one that is too large has overflowed.
        _ => Err(Refusal::fixed("ERR timeout is negative")),
    }
}

/// The keys of `BLPOP` and its like, once the timeout behind them is checked.
pub(super) fn keys_before_timeout<'a>(
    args: Args<'a>,
) -> Result<impl Iterator<Item = &'a [u8]>, Refusal> {
    timeout(args.last().unwrap_or_default())?;
    Ok(args.take(args.len().saturating_sub(1)))
}

/// The arguments of `LMPOP` and `ZMPOP`.
pub(super) struct MultiPop<'a> {
    pub keys: Args<'a>,
    pub end: End,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    pub fn parse(mut args: Args<'a>, ends: [&str; 2]) -> Result<MultiPop<'a>, Refusal> {
        let keys = at_least(1, args.word(), reply::NO_KEYS)?;
        let keys = args.split_off(keys).ok_or(reply::SYNTAX)?;
        let (end, mut count) = (end(args.word(), ends)?, None);
        while let Some(word) = args.next() {
            if count.is_some() || args.len() == 0 || Keyword::new(word).as_str() != "count" {
                return Err(reply::SYNTAX);
            }
            let wrong = Refusal::fixed("ERR count should be greater than 0");
            count = Some(at_least(1, args.word(), wrong)?);
        }
        let count = count.unwrap_or(1);
        Ok(MultiPop { keys, end, count })
    }

    /// The same, behind a timeout.
    pub fn blocking(mut args: Args<'a>, ends: [&str; 2]) -> Result<MultiPop<'a>, Refusal> {
        let wait = args.word();
        let pop = MultiPop::parse(args, ends)?;
        timeout(wait).map(|_| pop)
    }
}
