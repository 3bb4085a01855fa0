// Written by `scripts/released_api` from the last release. Do not edit.
use super::*;

use smr_examples as _;

use smr_examples::counter as _;

use smr_examples::counter::Counter as _;
const _: () = { fn f(x: smr_examples::counter::Counter) { let _: Is<i64> = type_of(&x.0); } };
const _: () = { fn f(_0: i64) -> smr_examples::counter::Counter { smr_examples::counter::Counter(_0) } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: std::default::Default {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: serde::ser::Serialize {} needs() } };
const _: () = { fn f<'de>() { fn needs<'de>() where smr_examples::counter::Counter: serde::de::Deserialize<'de> {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::counter::Counter: smr_core::StateMachine<Command = i64, Output = i64> {} needs() } };

use smr_examples::kv as _;

use smr_examples::kv::Command as _;
const _: () = { fn f<A>(a0: impl std::iter::IntoIterator<Item = A>) -> std::result::Result<smr_examples::kv::Command, smr_examples::kv::Refusal> where A: std::convert::AsRef<[u8]> { <smr_examples::kv::Command>::new::<A>(a0) } };
const _: () = { fn f(a0: impl std::convert::AsRef<[u8]>) -> smr_examples::kv::Command { <smr_examples::kv::Command>::get(a0) } };
const _: () = { fn f(a0: impl std::convert::AsRef<[u8]>, a1: impl std::convert::AsRef<[u8]>) -> smr_examples::kv::Command { <smr_examples::kv::Command>::set(a0, a1) } };
const _: () = { fn f(a0: impl std::iter::IntoIterator<Item = smr_examples::kv::Command>) -> smr_examples::kv::Command { <smr_examples::kv::Command>::transaction(a0) } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Command: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Command: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Command: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Command: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Command: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Command: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Command: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Command: serde::ser::Serialize {} needs() } };
const _: () = { fn f<'de>() { fn needs<'de>() where smr_examples::kv::Command: serde::de::Deserialize<'de> {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Command: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Command: std::cmp::Eq {} needs() } };

use smr_examples::kv::DEFAULT_CAPACITY as _;
const _: u64 = smr_examples::kv::DEFAULT_CAPACITY;

use smr_examples::kv::MAX_ARGUMENTS as _;
const _: usize = smr_examples::kv::MAX_ARGUMENTS;

use smr_examples::kv::MAX_COMMAND_BYTES as _;
const _: usize = smr_examples::kv::MAX_COMMAND_BYTES;

use smr_examples::kv::MAX_REPLY_BYTES as _;
const _: usize = smr_examples::kv::MAX_REPLY_BYTES;

use smr_examples::kv::MAX_TRANSACTION_COMMANDS as _;
const _: usize = smr_examples::kv::MAX_TRANSACTION_COMMANDS;

use smr_examples::kv::MAX_VALUE_BYTES as _;
const _: usize = smr_examples::kv::MAX_VALUE_BYTES;

use smr_examples::kv::Refusal as _;
const _: () = { fn f<'this>(a0: &'this smr_examples::kv::Refusal) -> &'this str { <smr_examples::kv::Refusal>::as_str(a0) } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: serde::ser::Serialize {} needs() } };
const _: () = { fn f<'de>() { fn needs<'de>() where smr_examples::kv::Refusal: serde::de::Deserialize<'de> {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::error::Error {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Refusal: std::fmt::Display {} needs() } };

use smr_examples::kv::Reply as _;
const _: () = { fn f() -> smr_examples::kv::Reply { smr_examples::kv::Reply::Ok } };
const _: () = { fn f() -> smr_examples::kv::Reply { smr_examples::kv::Reply::Nil } };
const _: () = { fn f(_0: i64) -> smr_examples::kv::Reply { smr_examples::kv::Reply::Integer(_0) } };
const _: () = { fn f(_0: bytes::Bytes) -> smr_examples::kv::Reply { smr_examples::kv::Reply::Bulk(_0) } };
const _: () = { fn f(_0: smr_examples::kv::Refusal) -> smr_examples::kv::Reply { smr_examples::kv::Reply::Error(_0) } };
const _: () = { fn f(_0: std::vec::Vec<smr_examples::kv::Reply>) -> smr_examples::kv::Reply { smr_examples::kv::Reply::Array(_0) } };
const _: () = { fn f(_0: std::vec::Vec<smr_examples::kv::Reply>) -> smr_examples::kv::Reply { smr_examples::kv::Reply::Map(_0) } };
const _: () = { fn f(_0: std::vec::Vec<smr_examples::kv::Reply>) -> smr_examples::kv::Reply { smr_examples::kv::Reply::Pairs(_0) } };
const _: () = { fn f(_0: std::borrow::Cow<'static, str>) -> smr_examples::kv::Reply { smr_examples::kv::Reply::Status(_0) } };
const _: () = { fn f(_0: std::string::String) -> smr_examples::kv::Reply { smr_examples::kv::Reply::Text(_0) } };
const _: () = { fn f() -> smr_examples::kv::Reply { smr_examples::kv::Reply::Aborted } };
const _: () = { fn f(x: &smr_examples::kv::Reply) { match x { smr_examples::kv::Reply::Ok => { } smr_examples::kv::Reply::Nil => { } smr_examples::kv::Reply::Integer(_0) => { let _: Is<i64> = type_of(_0); } smr_examples::kv::Reply::Bulk(_0) => { let _: Is<bytes::Bytes> = type_of(_0); } smr_examples::kv::Reply::Error(_0) => { let _: Is<smr_examples::kv::Refusal> = type_of(_0); } smr_examples::kv::Reply::Array(_0) => { let _: Is<std::vec::Vec<smr_examples::kv::Reply>> = type_of(_0); } smr_examples::kv::Reply::Map(_0) => { let _: Is<std::vec::Vec<smr_examples::kv::Reply>> = type_of(_0); } smr_examples::kv::Reply::Pairs(_0) => { let _: Is<std::vec::Vec<smr_examples::kv::Reply>> = type_of(_0); } smr_examples::kv::Reply::Status(_0) => { let _: Is<std::borrow::Cow<'static, str>> = type_of(_0); } smr_examples::kv::Reply::Text(_0) => { let _: Is<std::string::String> = type_of(_0); } smr_examples::kv::Reply::Aborted => { } _ => {} } } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Reply: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Reply: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Reply: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Reply: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Reply: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Reply: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Reply: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Reply: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Reply: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Reply: serde::ser::Serialize {} needs() } };
const _: () = { fn f<'de>() { fn needs<'de>() where smr_examples::kv::Reply: serde::de::Deserialize<'de> {} needs() } };

use smr_examples::kv::Store as _;
const _: () = { fn f(a0: u64) -> smr_examples::kv::Store { <smr_examples::kv::Store>::with_capacity(a0) } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Store: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Store: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Store: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Store: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Store: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Store: serde::ser::Serialize {} needs() } };
const _: () = { fn f<'de>() { fn needs<'de>() where smr_examples::kv::Store: serde::de::Deserialize<'de> {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Store: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Store: std::default::Default {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::kv::Store: smr_core::StateMachine<Command = smr_examples::kv::Command, Output = smr_examples::kv::Reply> {} needs() } };

use smr_examples::ledger as _;

use smr_examples::ledger::Account as _;
const _: () = { fn f(x: smr_examples::ledger::Account) { let _: Is<smr_core::PublicKey> = type_of(&x.0); } };
const _: () = { fn f(_0: smr_core::PublicKey) -> smr_examples::ledger::Account { smr_examples::ledger::Account(_0) } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::marker::Copy {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::cmp::PartialOrd {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::cmp::Ord {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::hash::Hash {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: serde::ser::Serialize {} needs() } };
const _: () = { fn f<'de>() { fn needs<'de>() where smr_examples::ledger::Account: serde::de::Deserialize<'de> {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::fmt::Display {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Account: std::str::FromStr<Err = std::string::String> {} needs() } };

use smr_examples::ledger::AccountKey as _;
const _: () = { fn f() -> std::result::Result<smr_examples::ledger::AccountKey, smr_core::Failure> { <smr_examples::ledger::AccountKey>::generate() } };
const _: () = { fn f(a0: [u8; 32]) -> smr_examples::ledger::AccountKey { <smr_examples::ledger::AccountKey>::from_secret(a0) } };
const _: () = { fn f(a0: &std::path::Path) -> std::result::Result<smr_examples::ledger::AccountKey, smr_core::Failure> { <smr_examples::ledger::AccountKey>::load(a0) } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::AccountKey, a1: &std::path::Path) -> std::result::Result<(), smr_core::Failure> { <smr_examples::ledger::AccountKey>::save(a0, a1) } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::AccountKey) -> smr_examples::ledger::Account { <smr_examples::ledger::AccountKey>::account(a0) } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::AccountKey: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::AccountKey: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::AccountKey: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::AccountKey: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::AccountKey: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::AccountKey: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::AccountKey: std::fmt::Debug {} needs() } };

use smr_examples::ledger::Balance as _;
const _: () = { fn f(x: smr_examples::ledger::Balance) { let _: Is<u64> = type_of(&x.funds); } };
const _: () = { fn f(x: smr_examples::ledger::Balance) { let _: Is<u64> = type_of(&x.nonce); } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::marker::Copy {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::default::Default {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Balance: serde::ser::Serialize {} needs() } };
const _: () = { fn f<'de>() { fn needs<'de>() where smr_examples::ledger::Balance: serde::de::Deserialize<'de> {} needs() } };

use smr_examples::ledger::Book as _;
const _: () = { fn f(a0: &smr_examples::ledger::Genesis) -> smr_examples::ledger::Book { <smr_examples::ledger::Book>::new(a0) } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Book) -> (smr_core::blocks::Height, smr_core::Digest) { <smr_examples::ledger::Book>::tip(a0) } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Book) -> u128 { <smr_examples::ledger::Book>::supply(a0) } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Book, a1: &smr_examples::ledger::Account) -> smr_examples::ledger::Balance { <smr_examples::ledger::Book>::balance(a0, a1) } };
const _: () = { fn f<'this>(a0: &'this mut smr_examples::ledger::Book, a1: &smr_core::blocks::Block) -> std::result::Result<usize, std::string::String> { <smr_examples::ledger::Book>::execute(a0, a1) } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Book: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Book: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Book: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Book: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Book: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Book: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Book: std::fmt::Debug {} needs() } };

use smr_examples::ledger::Export as _;
const _: () = { fn f(a0: &std::path::Path, a1: smr_core::blocks::Verifier) -> std::result::Result<smr_examples::ledger::Export, smr_core::Failure> { <smr_examples::ledger::Export>::open(a0, a1) } };
const _: () = { fn f<'this>(a0: &'this mut smr_examples::ledger::Export) -> std::result::Result<std::option::Option<smr_core::blocks::Block>, smr_core::Failure> { <smr_examples::ledger::Export>::read(a0) } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Export: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Export: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Export: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Export: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Export: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Export: std::fmt::Debug {} needs() } };

use smr_examples::ledger::Genesis as _;
const _: () = { const fn f() -> &'static str { <smr_examples::ledger::Genesis>::FILE } };
const _: () = { fn f(a0: smr_examples::ledger::Account, a1: u64) -> std::string::String { <smr_examples::ledger::Genesis>::text(a0, a1) } };
const _: () = { fn f(a0: &std::path::Path) -> std::result::Result<smr_examples::ledger::Genesis, smr_core::Failure> { <smr_examples::ledger::Genesis>::load(a0) } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Genesis) -> smr_core::Digest { <smr_examples::ledger::Genesis>::id(a0) } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Genesis, a1: smr_mvc::Quorum) -> smr_core::blocks::Chain<smr_examples::ledger::Signed> { <smr_examples::ledger::Genesis>::chain(a0, a1) } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Genesis: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Genesis: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Genesis: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Genesis: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Genesis: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Genesis: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Genesis: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Genesis: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Genesis: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Genesis: serde::ser::Serialize {} needs() } };

use smr_examples::ledger::NAME as _;
const _: &str = smr_examples::ledger::NAME;

use smr_examples::ledger::Refusal as _;
const _: () = { fn f() -> smr_examples::ledger::Refusal { smr_examples::ledger::Refusal::OtherLedger } };
const _: () = { fn f(_0: u64) -> smr_examples::ledger::Refusal { smr_examples::ledger::Refusal::Nonce(_0) } };
const _: () = { fn f(_0: u64) -> smr_examples::ledger::Refusal { smr_examples::ledger::Refusal::Funds(_0) } };
const _: () = { fn f(x: &smr_examples::ledger::Refusal) { match x { smr_examples::ledger::Refusal::OtherLedger => { } smr_examples::ledger::Refusal::Nonce(_0) => { let _: Is<u64> = type_of(_0); } smr_examples::ledger::Refusal::Funds(_0) => { let _: Is<u64> = type_of(_0); } _ => {} } } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::marker::Copy {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: serde::ser::Serialize {} needs() } };
const _: () = { fn f<'de>() { fn needs<'de>() where smr_examples::ledger::Refusal: serde::de::Deserialize<'de> {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::error::Error {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Refusal: std::fmt::Display {} needs() } };

use smr_examples::ledger::Signed as _;
const _: () = { fn f() -> smr_examples::ledger::Signed { smr_examples::ledger::Signed } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Signed: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Signed: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Signed: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Signed: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Signed: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Signed: smr_core::blocks::Validator {} needs() } };

use smr_examples::ledger::Transfer as _;
const _: () = { fn f(x: smr_examples::ledger::Transfer) { let _: Is<smr_core::Digest> = type_of(&x.ledger); } };
const _: () = { fn f(x: smr_examples::ledger::Transfer) { let _: Is<smr_examples::ledger::Account> = type_of(&x.from); } };
const _: () = { fn f(x: smr_examples::ledger::Transfer) { let _: Is<smr_examples::ledger::Account> = type_of(&x.to); } };
const _: () = { fn f(x: smr_examples::ledger::Transfer) { let _: Is<u64> = type_of(&x.amount); } };
const _: () = { fn f(x: smr_examples::ledger::Transfer) { let _: Is<u64> = type_of(&x.nonce); } };
const _: () = { fn f(x: smr_examples::ledger::Transfer) { let _: Is<bytes::Bytes> = type_of(&x.memo); } };
const _: () = { fn f(_ledger: smr_core::Digest, _from: smr_examples::ledger::Account, _to: smr_examples::ledger::Account, _amount: u64, _nonce: u64, _memo: bytes::Bytes) -> smr_examples::ledger::Transfer { smr_examples::ledger::Transfer { ledger: _ledger, from: _from, to: _to, amount: _amount, nonce: _nonce, memo: _memo } } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Transfer, a1: &smr_examples::ledger::AccountKey) -> bytes::Bytes { <smr_examples::ledger::Transfer>::sign(a0, a1) } };
const _: () = { fn f(a0: &[u8]) -> std::result::Result<smr_examples::ledger::Transfer, std::string::String> { <smr_examples::ledger::Transfer>::read(a0) } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Transfer: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Transfer: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Transfer: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Transfer: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Transfer: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Transfer: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Transfer: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Transfer: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Transfer: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Transfer: serde::ser::Serialize {} needs() } };
const _: () = { fn f<'de>() { fn needs<'de>() where smr_examples::ledger::Transfer: serde::de::Deserialize<'de> {} needs() } };

use smr_examples::ledger::Wallet as _;
const _: () = { fn f(a0: smr_core::Client<smr_core::blocks::Chain<smr_examples::ledger::Signed>>, a1: &smr_core::ClusterConfig, a2: &smr_examples::ledger::Genesis) -> smr_examples::ledger::Wallet { <smr_examples::ledger::Wallet>::new(a0, a1, a2) } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Wallet) -> &'this smr_core::blocks::Orderer<smr_examples::ledger::Signed> { <smr_examples::ledger::Wallet>::orderer(a0) } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Wallet, a1: &smr_examples::ledger::AccountKey, a2: smr_examples::ledger::Account, a3: u64, a4: u64, a5: bytes::Bytes) -> bytes::Bytes { <smr_examples::ledger::Wallet>::sign(a0, a1, a2, a3, a4, a5) } };
const _: () = { async fn f<'this>(a0: &'this smr_examples::ledger::Wallet, a1: smr_core::blocks::Place) -> std::result::Result<std::result::Result<(), smr_examples::ledger::Refusal>, smr_core::Failure> { <smr_examples::ledger::Wallet>::outcome(a0, a1).await } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Wallet, a1: smr_core::blocks::Place) { is_send(<smr_examples::ledger::Wallet>::outcome(a0, a1)) } };
const _: () = { async fn f<'this>(a0: &'this smr_examples::ledger::Wallet, a1: smr_examples::ledger::Account) -> std::result::Result<smr_examples::ledger::Balance, smr_core::Failure> { <smr_examples::ledger::Wallet>::balance(a0, a1).await } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Wallet, a1: smr_examples::ledger::Account) { is_send(<smr_examples::ledger::Wallet>::balance(a0, a1)) } };
const _: () = { async fn f<'this>(a0: &'this smr_examples::ledger::Wallet, a1: smr_core::blocks::Height, a2: smr_core::blocks::Verifier, a3: impl std::io::Write) -> std::result::Result<smr_core::blocks::Height, smr_core::Failure> { <smr_examples::ledger::Wallet>::export(a0, a1, a2, a3).await } };
const _: () = { fn f<'this>(a0: &'this smr_examples::ledger::Wallet, a1: smr_core::blocks::Height, a2: smr_core::blocks::Verifier, a3: impl std::io::Write + Send) { is_send(<smr_examples::ledger::Wallet>::export(a0, a1, a2, a3)) } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Wallet: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Wallet: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Wallet: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Wallet: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::ledger::Wallet: std::fmt::Debug {} needs() } };

use smr_examples::ledger::app as _;
const _: () = { fn f(a0: &smr_core::ReplicaConfig) -> std::result::Result<smr_core::App<smr_core::blocks::Chain<smr_examples::ledger::Signed>>, smr_core::Failure> { smr_examples::ledger::app(a0) } };

use smr_examples::redis as _;

use smr_examples::redis::Error as _;
const _: () = { fn f() { fn needs() where smr_examples::redis::Error: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Error: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Error: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Error: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Error: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Error: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Error: std::error::Error {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Error: std::fmt::Display {} needs() } };

use smr_examples::redis::Options as _;
const _: () = { fn f(x: smr_examples::redis::Options) { let _: Is<std::option::Option<std::string::String>> = type_of(&x.password); } };
const _: () = { fn f(x: smr_examples::redis::Options) { let _: Is<std::option::Option<std::path::PathBuf>> = type_of(&x.password_file); } };
const _: () = { fn f(x: smr_examples::redis::Options) { let _: Is<std::option::Option<std::path::PathBuf>> = type_of(&x.tls_certificate); } };
const _: () = { fn f(x: smr_examples::redis::Options) { let _: Is<std::option::Option<std::path::PathBuf>> = type_of(&x.tls_key); } };
const _: () = { fn f(x: smr_examples::redis::Options) { let _: Is<usize> = type_of(&x.max_connections); } };
const _: () = { fn f(a0: &smr_core::ReplicaConfig) -> std::result::Result<smr_examples::redis::Options, smr_examples::redis::Error> { <smr_examples::redis::Options>::of(a0) } };
const _: () = { fn f<'this>(a0: &'this smr_examples::redis::Options, a1: std::net::SocketAddr) -> std::result::Result<(), smr_examples::redis::Error> { <smr_examples::redis::Options>::check(a0, a1) } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Options: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Options: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Options: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Options: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Options: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Options: std::clone::Clone {} needs() } };
const _: () = { fn f<'de>() where smr_examples::redis::Options: std::default::Default { fn needs<'de>() where smr_examples::redis::Options: std::default::Default, smr_examples::redis::Options: serde::de::Deserialize<'de> {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Options: std::default::Default {} needs() } };
const _: () = { fn f() { fn needs() where smr_examples::redis::Options: std::fmt::Debug {} needs() } };

use smr_examples::redis::frontend as _;
const _: () = { async fn f(a0: tokio::net::TcpListener, a1: smr_core::Client<smr_examples::kv::Store>, a2: smr_core::ReplicaConfig) -> std::result::Result<(), smr_examples::redis::Error> { smr_examples::redis::frontend(a0, a1, a2).await } };
const _: () = { fn f(a0: tokio::net::TcpListener, a1: smr_core::Client<smr_examples::kv::Store>, a2: smr_core::ReplicaConfig) { is_send(smr_examples::redis::frontend(a0, a1, a2)) } };

use smr_examples::redis::serve as _;
const _: () = { async fn f(a0: tokio::net::TcpListener, a1: smr_core::Client<smr_examples::kv::Store>, a2: smr_examples::redis::Options) -> std::result::Result<(), smr_examples::redis::Error> { smr_examples::redis::serve(a0, a1, a2).await } };
const _: () = { fn f(a0: tokio::net::TcpListener, a1: smr_core::Client<smr_examples::kv::Store>, a2: smr_examples::redis::Options) { is_send(smr_examples::redis::serve(a0, a1, a2)) } };
