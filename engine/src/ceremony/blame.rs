//! Why an attempt fails.

use smr_mvc::ReplicaId;

use crate::charter::Objection;

/// What a voter did that no correct one does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Lie {
    /// Its message is of another step, unsigned, or holds no points of the curve.
    #[error("sent a message that is malformed, or not signed for this attempt")]
    Malformed,
    /// With more than `t + 1` commitments, `t + 1` shares would not toss the coin.
    #[error("dealt a polynomial of the wrong degree")]
    Degree,
    /// It departed from what it had signed, or from what the others were shown.
    #[error("told different things at different times, or to different voters")]
    TwoFaced,
    /// The piece for this voter does not fit its commitments.
    #[error("dealt voter {0} a bad piece")]
    BadPiece(ReplicaId),
    /// It complained of a good piece, or did not reveal its own key.
    #[error("accused another voter falsely")]
    FalseAccusation,
}

/// A liar, by its index in the draft.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("voter {voter} {lie}")]
pub struct Blame {
    /// Who.
    pub voter: ReplicaId,
    /// What it did.
    pub lie: Lie,
}

/// Why a voter does not take a step. It has then given nothing away.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The summons is not an administrator's.
    #[error("no administrator has signed this draft for this attempt")]
    Unsummoned,
    /// The draft could never take effect.
    #[error("the draft is refused: {0}")]
    Draft(#[from] Objection),
    /// The draft has no seat for the voter's key.
    #[error("the draft does not name its key")]
    Unseated,
    /// The request is of another attempt, skips a step, or differs from one that it has answered.
    #[error("the request does not follow from the steps that it has taken in this attempt")]
    OutOfTurn,
    /// The relay passed on what it should have refused.
    #[error("it was shown that {0}")]
    Shown(#[from] Blame),
    /// It could not get ready for the era.
    #[error("it cannot prepare the era's files: {0}")]
    Unprepared(String),
}
