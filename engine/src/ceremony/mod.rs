//! How the voters of an era make its coin together.

mod wrap;

pub use self::wrap::{unwrap_coin, wrap_share};
