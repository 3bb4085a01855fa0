//! The one-call check of an upgrade, on a sound one and on each usual mistake.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use smr_engine::{Context, Previous, StateMachine};
use smr_sim::{Dice, Flaw, check_upgrade};

#[derive(Serialize, Deserialize)]
enum Command {
    Deposit(u8, u32),
    Close(u8),
}

fn command(dice: &mut Dice) -> Command {
    match (dice.between(0, 30) as u8, dice.percent(80)) {
        (account, true) => Command::Deposit(account, dice.between(0, 100) as u32),
        (account, false) => Command::Close(account),
    }
}

const SOUND: u8 = 0;
const CHANGES_THE_OLD_RULE: u8 = 1;
const WALKS_A_HASH_MAP: u8 = 2;
const PANICS: u8 = 3;
const LACKS_THE_OLD_VERSION: u8 = 4;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Bank<const MISTAKE: u8>(HashMap<u8, u64>);

impl<const MISTAKE: u8> StateMachine for Bank<MISTAKE> {
    type Command = Command;
    type Output = u64;

    fn apply(&mut self, command: Command, _: &Context) -> u64 {
        match command {
            Command::Deposit(account, amount) => {
                let balance = self.0.entry(account).or_default();
                *balance +=
                    u64::from(amount) + u64::from(MISTAKE == CHANGES_THE_OLD_RULE && amount == 99);
                *balance
            }
            Command::Close(account) => self.0.remove(&account).unwrap_or(0),
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Ranked<const MISTAKE: u8>(Bank<SOUND>, Vec<u8>);

impl<const MISTAKE: u8> StateMachine for Ranked<MISTAKE> {
    type Command = Command;
    type Output = u64;
    const VERSION: u32 = 1;

    fn previous() -> Option<Previous<Self>> {
        let upgrade = |Bank::<MISTAKE>(accounts)| {
            let mut ranks = Vec::from_iter(accounts.keys().copied());
            match MISTAKE {
                WALKS_A_HASH_MAP => {}
                PANICS => std::panic::resume_unwind(Box::new("no ranks")),
                _ => ranks.sort_unstable(),
            }
            Ranked(Bank(accounts), ranks)
        };
        (MISTAKE != LACKS_THE_OLD_VERSION).then(|| Previous::new(|_| Bank::default(), upgrade))
    }

    fn apply(&mut self, command: Command, context: &Context) -> u64 {
        self.0.apply(command, context)
    }
}

fn flaw<const MISTAKE: u8>() -> Option<String> {
    let checked = check_upgrade(
        Bank::<SOUND>::default,
        command,
        Ranked::<MISTAKE>::default,
        command,
    );
    checked.err().map(|flaw| match flaw {
        Flaw::Upgrade(why) => why,
        other => panic!("{other}"),
    })
}

#[test]
fn each_mistake_in_an_upgrade_is_named() {
    assert_eq!(flaw::<SOUND>(), None);
    for (flaw, words) in [
        (
            flaw::<CHANGES_THE_OLD_RULE>(),
            "is not the old one: it gave another output",
        ),
        (
            flaw::<WALKS_A_HASH_MAP>(),
            "the upgrade is not deterministic",
        ),
        (flaw::<PANICS>(), "the upgrade from version 0 to 1 panicked"),
        (
            flaw::<LACKS_THE_OLD_VERSION>(),
            "`StateMachine::previous` names the version before",
        ),
    ] {
        assert!(
            flaw.as_ref().is_some_and(|flaw| flaw.contains(words)),
            "{flaw:?}"
        );
    }
}

#[test]
fn a_variant_that_moves_is_named_if_old_clients_are_kept() {
    #[derive(Serialize, Deserialize)]
    enum Moved {
        Withdraw(u8, u32),
        Close(u8),
        Deposit(u8, u32),
    }
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Next;
    impl StateMachine for Next {
        type Command = Moved;
        type Output = u64;
        const VERSION: u32 = 1;

        fn previous() -> Option<Previous<Next>> {
            Some(Previous::new(|_| Bank::<SOUND>::default(), |_| Next).keeping_clients())
        }

        fn apply(&mut self, _: Moved, _: &Context) -> u64 {
            0
        }
    }
    let flaw = check_upgrade(
        Bank::<SOUND>::default,
        command,
        || Next,
        |_| Moved::Close(0),
    );
    let flaw = flaw.unwrap_err().to_string();
    assert!(
        flaw.contains("`Deposit") && flaw.contains("`Withdraw"),
        "{flaw}"
    );
}
