//! The kinds of lie and of accident that a scenario can draw.

/// A way to lie. A run draws up to three.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attack {
    /// Says nothing, to all or to some.
    Silent,
    /// Offers each peer another value, and gives every vote any value.
    Equivocate,
    /// Offers each peer another value, and tells each that it is right.
    Flatter,
    /// Runs two correct engines under one identity, each for a part of the cluster.
    Twins,
    /// Sends old frames, its own and others', as they were or under a new round or epoch.
    Replay,
    /// Takes votes back.
    Retract,
    /// Gives its batches to some peers only.
    Withhold,
    /// Helps some peers to decide, and tells the others of a log that it never gives them.
    Stonewall,
    /// Puts forged, altered and replayed commands in its batches.
    ForgeCommands,
    /// Claims decisions and log entries that never were.
    FalseDecided,
    /// Gives clients wrong outputs, and peers wrong hashes of them.
    FalseOutputs,
    /// Signs wrong states, forges certificates, and serves wrong chunks.
    FalseSnapshots,
    /// Lies about its position and epoch, and calls for recoveries.
    FalseStatus,
    /// Sends rows for far rounds, batches that nobody wants, and requests for everything.
    Flood,
    /// Flips bits in its frames, and cuts them short.
    Garble,
    /// Schedules the network, and votes, against each coin as soon as it can know it.
    SteerCoin,
    /// Opens one empty round after another.
    Churn,
    /// Fills its batches with commands that have applied, and asks for checkpoints.
    Pad,
    /// Tells peers and clients a time that is an hour behind.
    LateClock,
    /// Endorses other opening states, with good signatures and bad, and passes off others' as its own.
    FalseEndorsements,
    /// Offers activations that only liars have signed.
    FalseActivations,
    /// Keeps its endorsement to itself, and gives the activation that it makes of that to few.
    Hoard,
    /// Signs the opening state, and says nothing in the new era.
    Desert,
}

impl Attack {
    /// The attacks on a change of era.
    pub const HAND_OVER: [Attack; 4] = [
        Attack::FalseEndorsements,
        Attack::FalseActivations,
        Attack::Hoard,
        Attack::Desert,
    ];

    /// Every attack within one era.
    pub const ALL: [Attack; 19] = [
        Attack::Silent,
        Attack::Equivocate,
        Attack::Flatter,
        Attack::Twins,
        Attack::Replay,
        Attack::Retract,
        Attack::Withhold,
        Attack::Stonewall,
        Attack::ForgeCommands,
        Attack::FalseDecided,
        Attack::FalseOutputs,
        Attack::FalseSnapshots,
        Attack::FalseStatus,
        Attack::Flood,
        Attack::Garble,
        Attack::SteerCoin,
        Attack::Churn,
        Attack::Pad,
        Attack::LateClock,
    ];
}

/// A kind of trouble. A run draws a few kinds, since all at once would hide each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Messages are lost, duplicated and reordered.
    Weather,
    /// Groups of replicas cannot talk, or only one way.
    Partition,
    /// Everything to and from one replica is slow.
    Starvation,
    /// One process dies, perhaps inside a disk operation, perhaps with its machine.
    Crash,
    /// Every machine loses power at once.
    Blackout,
    /// One disk fails writes and syncs.
    FailingDisk,
    /// One replica's timers fire at once, or almost never.
    Timers,
    /// One wall clock jumps.
    ClockJump,
}

impl Fault {
    /// Every kind.
    pub const ALL: [Fault; 8] = [
        Fault::Weather,
        Fault::Partition,
        Fault::Starvation,
        Fault::Crash,
        Fault::Blackout,
        Fault::FailingDisk,
        Fault::Timers,
        Fault::ClockJump,
    ];
}
