//! Consumers that compare their states, some of which lie.

use super::*;
use crate::{
    ClientKey, Digest,
    blocks::{
        attestation::{Attestation, Statement},
        register::{MAX_ATTESTERS, MAX_HEIGHTS, MAX_ROWS},
    },
};

const RIGHT: Digest = Digest([1; 32]);
const WRONG: Digest = Digest([2; 32]);

fn key(number: usize) -> ClientKey {
    ClientKey::from_secret(Digest::of("test", &[&number.to_le_bytes()]).0)
}

/// A chain, whose attesters are the keys 0 to 3.
struct Panel(Chain<Picky>, Vec<PublicKey>);

impl Panel {
    fn new(blocks: usize) -> Panel {
        let mut chain = Chain::default();
        (0..blocks).for_each(|_| drop(round(&mut chain, 0, &["a"])));
        Panel(chain, (0..4).map(|number| key(number).public()).collect())
    }

    fn statement(&self, height: u64, state: Digest) -> Statement {
        let height = Height(height);
        let block = self.0.cutter.retained.from(height).next();
        let block = block.map(|block| block.header.hash()).unwrap_or_default();
        Statement {
            height,
            block,
            state,
        }
    }

    fn send(&mut self, client: usize, signer: usize, statement: Statement) -> Output {
        let signature = key(signer).sign(&statement.digest());
        let command = Command::Attest(
            Box::new(Attestation {
                statement,
                signature,
            }),
            self.1.clone(),
        );
        self.0.apply(
            command,
            &Context::new(Slot(0), key(client).public(), Timestamp(0)),
        )
    }

    fn attest(&mut self, by: usize, height: u64, state: Digest) -> Verdict {
        match self.send(by, by, self.statement(height, state)) {
            Output::Verdict(verdict) => verdict,
            other => panic!("{other:?}"),
        }
    }

    fn attested(&mut self, height: Option<u64>) -> Option<Attested> {
        match self.0.apply(
            Command::Attested(height.map(Height), self.1.clone()),
            &context(0, 0),
        ) {
            Output::Attested(backed) => backed.map(|it| Attested::new(it, None)),
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn it_takes_more_than_t_attesters_to_dispute_or_to_prove_a_state() {
    use Verdict::*;
    let mut panel = Panel::new(2);
    // One liar, again and again, and any number of keys that are not attesters.
    for liar in [0, 0, 7, 8, 9] {
        assert_eq!(panel.attest(liar, 1, WRONG), Open);
        assert_eq!(panel.attest(liar, 2, WRONG), Open);
    }
    assert_eq!(
        (panel.attest(1, 1, RIGHT), panel.attested(None)),
        (Open, None)
    );
    assert_eq!(panel.attest(2, 1, RIGHT), Open);
    assert_eq!(
        panel.attested(None).map(|it| (it.height, it.state)),
        Some((Height(1), RIGHT))
    );
    assert_eq!(panel.attested(Some(2)), None);
    assert_eq!([0, 7].map(|by| panel.attest(by, 1, WRONG)), [Disputed; 2]);
    assert_eq!(
        [3, 1, 7, 0].map(|by| panel.attest(by, 1, RIGHT)),
        [Confirmed; 4]
    );
    // The others need not agree among themselves.
    panel.attest(1, 2, Digest([3; 32]));
    assert_eq!(panel.attest(2, 2, RIGHT), Disputed);
}

#[test]
fn an_attestation_is_its_senders_own_and_of_this_chain() {
    let mut panel = Panel::new(1);
    let good = panel.statement(1, RIGHT);
    for (signer, statement, why) in [
        (1, good, "own key"),
        (0, panel.statement(0, RIGHT), "no block 0"),
        (0, panel.statement(2, RIGHT), "no block 2"),
        (
            0,
            Statement {
                block: WRONG,
                ..good
            },
            "another block 1",
        ),
    ] {
        let output = panel.send(0, signer, statement);
        assert!(
            matches!(&output, Output::Rejected(said) if said.contains(why)),
            "{output:?}"
        );
    }
    for count in [0, MAX_ATTESTERS + 1] {
        panel.1 = vec![PublicKey::default(); count];
        assert!(matches!(panel.send(0, 0, good), Output::Rejected(_)));
    }
    assert_eq!(panel.0.register.bytes(), 0);
}

#[test]
fn a_proof_holds_only_as_it_was_signed() {
    let mut panel = Panel::new(1);
    assert_eq!(
        [0, 1].map(|by| panel.attest(by, 1, RIGHT)),
        [Verdict::Open; 2]
    );
    let mut snapshot = Vec::new();
    panel.0.snapshot(&mut snapshot).unwrap();
    panel.0 = Chain::restore(&mut &snapshot[..]).unwrap();
    let proof = panel.attested(Some(1)).unwrap();
    assert_eq!(proof.verify_among(&panel.1), Ok(()));
    let outsider = (
        key(9).public(),
        key(9).sign(&panel.statement(1, RIGHT).digest()),
    );
    let forgeries: [&dyn Fn(&mut Attested); 6] = [
        &|proof| proof.state = WRONG,
        &|proof| proof.block = WRONG,
        &|proof| proof.height = Height(2),
        &|proof| proof.signatures.truncate(1),
        &|proof| proof.signatures[1] = proof.signatures[0],
        &|proof| {
            proof.signatures[1] = outsider;
            proof.signatures.sort();
        },
    ];
    for forge in forgeries {
        let mut forged = proof.clone();
        forge(&mut forged);
        assert_eq!(forged.verify_among(&panel.1), Err(Invalid::Signatures));
    }
    assert!(proof.verify_among(&[]).is_err() && proof.verify(&deal(4).cluster).is_err());
}

#[test]
fn the_register_is_bounded_and_keeps_those_who_still_attest() {
    let top = MAX_HEIGHTS as u64 + 1;
    let mut panel = Panel::new(MAX_HEIGHTS + 1);
    for height in 1..=top {
        assert_eq!(
            [0, 1].map(|by| panel.attest(by, height, RIGHT)),
            [Verdict::Open; 2]
        );
    }
    assert_eq!(
        [1, 2].map(|height| panel.attested(Some(height)).is_some()),
        [false, true]
    );
    let mut crowd = 10..;
    let mut admit = |panel: &mut Panel, count| {
        for by in crowd.by_ref().take(count) {
            panel.attest(by, 1, WRONG);
        }
    };
    admit(&mut panel, MAX_ROWS - 2);
    let full = panel.0.size_hint();
    assert_eq!(
        [0, 1].map(|by| panel.attest(by, top, RIGHT)),
        [Verdict::Open; 2]
    );
    admit(&mut panel, MAX_ROWS - 2);
    assert_eq!(
        (panel.0.size_hint(), panel.attested(Some(2)).is_some()),
        (full, true)
    );
    admit(&mut panel, 1);
    assert_eq!(panel.attested(None), None);
}
