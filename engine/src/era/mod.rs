//! How one era's charter gives way to the next: what is signed, and what proves it.
//!
//! Membership is configuration, and never replicated state: a recovery needs the keys before it
//! can choose a state. A fault may forge the replicas' signatures, but not the administrators'.
//! So whatever happens, a chain holds only charters that administrators signed.
//!
//! | Step | Gives | Signed by |
//! |---|---|---|
//! | Administrators agree | An [`Amendment`] | A majority of them; every voter, if the coin is new |
//! | The log closes the era | An [`Endorsement`] of the opening state | Each old and new voter |
//! | Enough of those meet | An [`Activation`] | `n - t` old voters, and `n' - t'` new ones |
//! | A replica or a client takes that | One more era in its [`Chain`] | |

mod activation;
mod amendment;
mod chain;
mod premises;
#[cfg(test)]
mod tests;

pub use self::{
    activation::{Activation, Endorsement, MAX_ACTIVATION_BYTES},
    amendment::Amendment,
    chain::{Chain, Learned, Unproven},
    premises::{Keyring, Premises, Seat, file_prefix, folder_of},
};
