//! Scores in arguments and replies.

use crate::{
    decimal,
    store::{
        call::Budget,
        collections::{Member, Score},
        reply::{Answer, Refusal, Reply},
    },
};

/// A number with nothing around it, which is neither too large nor too small for a double.
pub(super) fn parse(text: &[u8]) -> Option<Score> {
    let (value, _) = decimal::prefix(text).filter(|(_, len)| *len == text.len())?;
    let mut digits = (text.iter()).take_while(|byte| !b"eEpP".contains(byte));
    let out_of_range = match value.abs() {
        f64::INFINITY => text.iter().any(u8::is_ascii_digit),
        0.0 => digits.any(|byte| byte.is_ascii_hexdigit() && *byte != b'0'),
        _ => false,
    };
    Score::new(value).filter(|_| !out_of_range && !decimal::is_space(text[0]))
}

pub(in crate::store) fn text(score: Score, budget: &mut Budget) -> Result<String, Refusal> {
    budget.work(decimal::printing_steps(score.get()))?;
    let text = decimal::general(score.get(), 17);
    budget.room(text.len())?;
    Ok(text)
}

pub(super) fn show(score: Option<Score>, budget: &mut Budget) -> Answer {
    match score {
        Some(score) => text(score, budget).map(Reply::Double),
        None => budget.optional(None),
    }
}

/// Members and their scores, in turn.
pub(super) fn pairs<'a>(
    items: impl Iterator<Item = &'a (Member, Score)>,
    budget: &mut Budget,
) -> Result<Vec<Reply>, Refusal> {
    let mut out = Vec::new();
    for (member, score) in items {
        out.extend([budget.bulk(member.bytes())?, show(Some(*score), budget)?]);
    }
    Ok(out)
}

pub(super) fn list<'a>(
    items: impl Iterator<Item = &'a (Member, Score)>,
    with_scores: bool,
    budget: &mut Budget,
) -> Answer {
    match with_scores {
        true => pairs(items, budget).map(Reply::Pairs),
        false => (budget.bulks(items.map(|(member, _)| member.bytes()))).map(Reply::Array),
    }
}
