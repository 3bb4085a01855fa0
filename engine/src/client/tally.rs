//! The `t + 1` check: what the replicas say about one bundle.

use smr_mvc::{Quorum, ReplicaId};

use crate::{
    id::Epoch,
    request::{Answer, Packed, Refusal, Sequence, Session, Verdict, outputs_digest},
};

#[derive(Clone)]
struct Vote {
    epoch: Epoch,
    verdict: Verdict,
    /// Not checked until the verdict has its quorum, so that they are hashed once.
    outputs: Option<Packed>,
    /// Its latest word is [`Verdict::TooOld`], whatever it said before.
    forgot: bool,
}

/// What at least one correct replica vouches for.
pub(super) enum Finding {
    Nothing,
    /// It applied, but nobody has sent outputs that match.
    OutputsMissing,
    Applied(Packed),
    TooOld,
    Refused(Refusal),
}

/// One vote for each replica.
pub(super) struct Tally(Vec<Option<Vote>>);

impl Tally {
    pub fn new(quorum: Quorum) -> Tally {
        Tally(vec![None; quorum.n()])
    }

    pub fn record(&mut self, from: ReplicaId, answer: Answer) {
        let Some(held) = self.0.get_mut(from.index()) else {
            return;
        };
        let mut vote = Vote {
            epoch: answer.epoch,
            verdict: answer.verdict,
            outputs: answer.outputs,
            forgot: answer.verdict == Verdict::TooOld,
        };
        if let Some(old) = held.as_mut().filter(|old| old.epoch == vote.epoch) {
            if old.verdict == vote.verdict {
                vote.outputs = vote.outputs.or(old.outputs.take());
            } else if !matches!(vote.verdict, Verdict::Applied(_)) && old.applied() {
                // Forgetting a bundle does not undo it.
                old.forgot |= vote.forgot;
                return;
            }
        }
        *held = Some(vote);
    }

    /// For a bundle that is sent anew.
    pub fn forget_refusals(&mut self) {
        for vote in &mut self.0 {
            vote.take_if(|vote| matches!(vote.verdict, Verdict::Refused(_)));
        }
    }

    pub fn has_voted(&self, replica: ReplicaId) -> bool {
        matches!(self.0.get(replica.index()), Some(Some(_)))
    }

    pub fn finding(&mut self, quorum: Quorum, session: &Session, sequence: Sequence) -> Finding {
        let votes = || self.0.iter().flatten();
        let vouched = |vote: &&Vote| {
            let same = votes().filter(|v| (v.epoch, v.verdict) == (vote.epoch, vote.verdict));
            same.count() >= quorum.weak()
        };
        let best = votes().filter(vouched).max_by_key(|vote| vote.applied());
        let forgetful = || votes().filter(|vote| vote.forgot);
        let forgotten = forgetful()
            .any(|vote| forgetful().filter(|v| v.epoch == vote.epoch).count() >= quorum.weak());
        let finding = match best.map(|vote| vote.verdict) {
            None | Some(Verdict::TooOld) => Finding::Nothing,
            Some(Verdict::Refused(why)) => Finding::Refused(why),
            Some(Verdict::Applied(digest)) => (self.0.iter_mut().flatten())
                .filter_map(|vote| vote.outputs.take())
                .find(|outputs| outputs_digest(session, sequence, outputs) == digest)
                .map_or(Finding::OutputsMissing, Finding::Applied),
        };
        match finding {
            Finding::Nothing | Finding::OutputsMissing if forgotten => Finding::TooOld,
            finding => finding,
        }
    }
}

impl Vote {
    fn applied(&self) -> bool {
        matches!(self.verdict, Verdict::Applied(_))
    }
}
