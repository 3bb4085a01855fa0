//! One message of the fuzzer's in a ceremony of four that is otherwise correct.

use std::{ops::ControlFlow, sync::Arc};

use smr_engine::{
    Digest, ReplicaId,
    ceremony::{Attempt, Participant, Relay, Reply, Request, Statement, Summons, unwrap_coin},
    charter::Charter,
    crypto::Signer,
    keys::Keypair,
};

const LIAR: ReplicaId = ReplicaId::new(2);

fn key(index: u8) -> Arc<dyn Signer> {
    Arc::new(Keypair::from_secret([index; 32]))
}

/// The first byte picks the step, and whether the rest is a request to voter 0 or the liar's reply.
pub fn ceremony(bytes: &[u8]) {
    let Some((choice, bytes)) = bytes.split_first() else {
        return;
    };
    let (request, reply) = (Request::decode(bytes), Reply::decode(bytes));
    let step = usize::from(choice & 3) + 1;
    match choice & 4 {
        0 if request.is_some() => run(step, request, None),
        4 if reply.is_some() => run(step, None, reply),
        _ => return,
    };
}

pub fn messages() -> Vec<Vec<u8>> {
    run(0, None, None)
}

/// Gives the correct messages, as inputs for [`ceremony`].
fn run(step: usize, stray: Option<Request>, lie: Option<Reply>) -> Vec<Vec<u8>> {
    let (administrator, mut messages) = (key(9), Vec::new());
    let mut draft = Charter::first(Digest([1; 32]), (0..4).map(|it| key(it).public()));
    draft.administrators.insert(administrator.public());
    let summons = Summons::new(&draft, Attempt([2; 32]), &*administrator);
    let seat = |summons: &Summons, it| {
        Participant::new(summons, &draft.administrators, key(it), [it + 100; 32])
    };
    let mut voters = [0, 1, 2, 3].map(|it| seat(&summons, it).unwrap());
    let mut relay = Relay::new(summons.clone()).unwrap();
    loop {
        let (request, now) = (relay.request().clone(), relay.request().step());
        if let Some(stray) = stray.as_ref().filter(|_| now == step) {
            // Nobody can forge a signature, so whatever is taken is what the relay would have sent.
            if let Request::Greet(other) = stray {
                assert!(seat(other, 0).is_err() || **other == summons);
            }
            let _ = voters[0].answer(stray, |_| Ok(()));
        }
        let mut replies = voters
            .each_mut()
            .map(|it| it.answer(&request, |_| Ok(())).ok());
        let honest = replies[LIAR.index()].as_ref().map(Reply::encode);
        messages.push([vec![now as u8 - 1], request.encode()].concat());
        messages.push([vec![now as u8 + 3], honest.unwrap_or_default()].concat());
        if let Some(lie) = lie.clone().filter(|_| now == step) {
            replies[LIAR.index()] = Some(signed(lie, &request));
        }
        match relay.advance(&replies, &*administrator) {
            Ok(ControlFlow::Continue(next)) => relay = next,
            Ok(ControlFlow::Break(amendment)) => {
                for it in [0, 1, 3] {
                    assert!(
                        unwrap_coin(&amendment.charter, ReplicaId::new(it), &*key(it)).is_some()
                    );
                }
                return messages;
            }
            Err(blames) => {
                assert!(lie.is_some() && blames.iter().all(|blame| blame.voter == LIAR));
                return messages;
            }
        }
    }
}

fn signed(reply: Reply, request: &Request) -> Reply {
    let (id, key) = (request.ceremony(), key(LIAR.get()));
    match reply {
        Reply::Greeting(it) => Reply::Greeting(it.body.signed(id, LIAR, &*key)),
        Reply::Deal(it) => Reply::Deal(it.body.signed(id, LIAR, &*key)),
        Reply::Share(it) => Reply::Share(it.body.signed(id, LIAR, &*key)),
        Reply::Complaint(it) => Reply::Complaint(Box::new(it.body.signed(id, LIAR, &*key))),
        Reply::Acceptance(_) => reply,
    }
}
