//! One replica's lowest parts on a temporary folder, for the tests of the parts above them.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId, ThresholdCoin};
use tempfile::TempDir;

use crate::{
    batch::{Batch, EncodedBatch, Entry, Nonce, Value},
    charter::Charter,
    codec,
    crypto::{Membership, Signer},
    execute::{AnyMachine, Application, Effects, Execution, Oversight},
    facts::Facts,
    id::{Digest, Round, Signature, Timestamp},
    keys::Keypair,
    machine::{Context, StateMachine},
    peers::{Peers, Receiver},
    request::{Bundle, Packed, Sequence, Session},
    settings::{Rules, Tuning},
    setup::Setup,
    store::{Certificate, Checkpoint, FIRST_START, Folder, Journal, Store},
    time::Now,
    wire::{Frame, Header},
};

/// Adds up its commands.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Sum(pub u64);

impl StateMachine for Sum {
    type Command = u64;
    type Output = u64;

    fn apply(&mut self, term: u64, _: &Context) -> u64 {
        self.0 += term;
        self.0
    }
}

const CLIENT: u8 = 9;

pub(crate) fn id(index: u8) -> ReplicaId {
    ReplicaId::new(index)
}

/// The key of a replica, by index.
pub(crate) fn key(index: u8) -> Keypair {
    Keypair::from_secret([index; 32])
}

/// The first era of a cluster whose keys are those of [`key`], with one listed client.
pub(crate) fn members(quorum: Quorum) -> Membership {
    let keys = quorum.replicas().map(|id| key(id.get()).public());
    let mut charter = Charter::first(Digest::default(), keys);
    charter.clients.insert(key(CLIENT).public());
    Membership::new(charter, quorum)
}

pub(crate) fn at(millis: u64) -> Now {
    Now {
        elapsed: Duration::from_millis(millis),
        wall: Timestamp(millis),
    }
}

/// A round in which every lane passes.
pub(crate) fn passes(stamp: u64) -> Entry {
    Entry(vec![Some(Value::Pass(Timestamp(stamp))); 4])
}

/// The frame of a voting peer of epoch 0, which has `rounds` rounds on its disk.
pub(crate) fn frame_at(rounds: u64) -> Frame {
    let header = Header {
        applied: Round(rounds),
        durable: Round(rounds),
        voting: true,
        ..Header::default()
    };
    Frame {
        header,
        ..Frame::default()
    }
}

/// Replica 0 of 4, at its first start.
pub(crate) struct Bench {
    pub setup: Setup,
    pub store: Store,
    pub app: AnyMachine,
    pub execution: Execution,
    pub journal: Journal,
    pub peers: Peers,
    pub now: Now,
    _folder: TempDir,
}

impl Bench {
    pub fn new() -> Bench {
        let (folder, quorum) = (tempfile::tempdir().unwrap(), Quorum::new(4).unwrap());
        std::fs::write(folder.path().join(FIRST_START), "").unwrap();
        let (public, mut shares) = ThresholdCoin::deal(quorum, [0; 32]);
        let setup = Setup {
            me: id(0),
            members: Arc::new(members(quorum)),
            rules: Rules::default(),
            tuning: Tuning::default(),
            signer: Arc::new(key(0)),
            coin: Arc::new(ThresholdCoin::new(public, id(0), shares.remove(0)).unwrap()),
            disk: Arc::new(Folder::open(folder.path()).unwrap()),
            app: Application::new(Sum::default),
            seed: 0,
            opening: None,
            premises: None,
        };
        let (store, mut journal) = (setup.store(), Journal::default());
        journal.standing_mut().votes_from = Some(Round(0));
        journal
            .finish_load(&store, store.scan().unwrap(), Round(0))
            .unwrap();
        Bench {
            app: setup.app.genesis(),
            execution: Execution::first(4),
            peers: Peers::new(&setup),
            now: at(0),
            _folder: folder,
            setup,
            store,
            journal,
        }
    }

    pub fn facts(&self) -> Facts<'_> {
        Facts {
            setup: &self.setup,
            execution: &self.execution,
            journal: &self.journal,
            peers: &self.peers,
            base: Round(0),
            diverged_at: None,
            stopped: false,
            awaits_operator: false,
            in_roll_call: false,
            held: false,
            unopened: false,
        }
    }

    pub fn hear(&mut self, from: u8, mut frame: Frame) {
        let own = Receiver {
            id: self.setup.me,
            position: self.execution.position(),
            life: Nonce(0),
            census: Nonce(0),
        };
        frame.survey.get_or_insert_default();
        self.peers
            .update(id(from), &mut frame, own, self.now)
            .unwrap();
    }

    /// Applies a round, and queues its entry.
    pub fn apply(&mut self, entry: Entry) -> Effects {
        let batches = self.journal.batches_of(&self.store, &entry).unwrap();
        let setting = self
            .setup
            .setting(self.execution.epoch(), Oversight::default());
        let effects = self
            .execution
            .apply(&mut self.app, setting, &entry, batches)
            .unwrap();
        self.journal.append(entry, self.execution.head().chain);
        effects
    }

    pub fn commit(&mut self) {
        let position = self.execution.position();
        self.journal
            .commit(&self.store, position, Vec::new(), false)
            .unwrap();
    }

    /// A signed bundle that adds `term`, in a session of its own.
    pub fn bundle(&self, term: u32) -> Bundle {
        let (client, mut commands) = (key(CLIENT), Vec::new());
        Packed::push(&mut commands, &codec::encode(&u64::from(term)).unwrap());
        let mut bundle = Bundle {
            session: Session {
                client: client.public(),
                instance: 0,
                channel: term,
            },
            sequence: Sequence(1),
            born: Round(0),
            commands: Packed(commands.into()),
            permit: None,
            signature: Signature::default(),
            terms: None,
        };
        bundle.signature = client.sign(&bundle.digest(&self.setup.members.cluster));
        bundle
    }

    /// The next batch of `lane`.
    pub fn batch(&self, lane: u8, bundles: Vec<Bundle>) -> EncodedBatch {
        let label = self.execution.head().next_label(id(lane));
        Batch {
            label,
            announcement: Some(self.setup.app.announcement()),
            stamp: self.now.wall,
            audit: false,
            nonce: None,
            bundles,
        }
        .encode()
    }

    /// Applies a round whose only batch is lane 1's, and adds `term`.
    pub fn add(&mut self, term: u32) -> Effects {
        let (batch, mut entry) = (self.batch(1, vec![self.bundle(term)]), passes(0));
        entry.0[1] = Some(Value::Batch(batch.digest()));
        self.journal.hold(batch.digest(), batch);
        self.apply(entry)
    }

    pub fn signature(&self, signer: u8, checkpoint: &Checkpoint) -> Signature {
        key(signer).sign(&checkpoint.statement(&self.setup.members.era))
    }

    pub fn certify(&self, checkpoint: Checkpoint) -> Certificate {
        let signatures = (0..3).map(|signer| (id(signer), self.signature(signer, &checkpoint)));
        Certificate {
            checkpoint,
            signatures: signatures.collect(),
        }
    }
}
