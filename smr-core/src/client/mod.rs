//! The client: signs commands, retries them, and trusts no single replica.

pub(crate) mod dispatcher;
mod error;
mod remote;
mod subscription;
mod task;
mod typed;

pub use error::QueryError;
pub use remote::Remote;
pub use subscription::{Gap, Subscription};
pub use typed::Client;
