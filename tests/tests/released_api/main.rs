//! A program that uses all of the public API of the last release. It only has to compile.
//!
//! `scripts/released_api` wrote the modules. Each line is one thing that a user may have written:
//! a path, a call, a field, a literal, an exhaustive match, a trait that a type has, or an
//! implementation of one of our traits. If a line stops compiling, so does that user's program.
//! Mend the API, not the line.

#![allow(warnings, clippy::all, clippy::panic)]

use std::marker::PhantomData;

// An item that several crates export is used in full under the first of them.
#[rustfmt::skip]
mod smr_mvc_uses;
#[rustfmt::skip]
mod smr_transport_uses;
#[rustfmt::skip]
mod smr_core_uses;
#[rustfmt::skip]
mod smr_examples_uses;
#[rustfmt::skip]
mod smr_sim_uses;
#[rustfmt::skip]
mod smr_cli_uses;

/// Stands for exactly one type: nothing coerces to it.
type Is<T> = PhantomData<fn(T) -> T>;

fn type_of<T>(_: &T) -> Is<T> {
    PhantomData
}

fn is_send(_: impl Send) {}
