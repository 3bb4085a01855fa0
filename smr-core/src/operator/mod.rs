//! Gives a cluster an operator's orders, as the commands `recover`, `skip` and `upgrade` do.
//!
//! A cluster that can go on only by giving up history waits, unless `recovery.on_loss` is
//! `"proceed"`. What was given up then stays in each replica's status until it is acknowledged.
//!
//! ```no_run
//! use smr_core::{ClientKey, ClusterConfig, Failure, Remote, operator::Operator};
//!
//! # async fn run() -> Result<(), Failure> {
//! let cluster = ClusterConfig::load("prod/cluster.toml")?;
//! let remote = Remote::new(&cluster, &ClientKey::load("prod/client.key")?)?;
//! let operator = Operator::new(&cluster, remote).signing(ClientKey::load("prod/authority.key")?)?;
//! if let Some(wait) = operator.assess().await.cluster_wait() {
//!     println!("giving up {:?}", wait.accounts[0].loses);
//!     let after = operator.accept(wait.plan).await?;
//!     operator.acknowledge(&after).await?;
//! }
//! # Ok(()) }
//! ```

mod assessment;
mod decide;
mod interventions;
#[cfg(test)]
mod tests;

#[cfg(test)]
pub(crate) use assessment::tests::assessment;
pub use assessment::{Account, Assessment, Wait};
pub use decide::{Operator, OperatorError};
