//! Puts the parts in order: the replica as a pure function of its inputs, its clocks and its disk.
//!
//! The rules live in the parts. A file here only lends each part what it reads, and does what
//! the part returns. `run` holds the calls that a driver makes, so start reading there.
//!
//! A file calls only those below it in this table.
//!
//! | Files | Do |
//! |---|---|
//! | `run` | `open`, `step` and `commit` |
//! | `receive`, `send`, `followers`, `status` | Take inputs in; build frames and the status |
//! | `checkpoint`, `recover` | Certify, and run jobs; agree on a new epoch |
//! | `hand_over` | Endorse the next era, and leave for it |
//! | `watch`, `install` | Check for corruption; download and install a state |
//! | `give_up`, `repair` | Give up history; reload or stop |
//! | `load` | Build memory from the disk |
//! | `order`, `commit` | Offer, vote, apply and answer; sync |
//! | `execute`, `read`, `wake` | Apply one round; answer queries; mind the state machine's timer |
//! | `state`, `memory`, `io`, `job` | The types |

mod checkpoint;
mod commit;
mod execute;
mod followers;
mod give_up;
mod hand_over;
mod install;
mod io;
mod job;
mod load;
mod memory;
mod order;
mod read;
mod receive;
mod recover;
mod repair;
mod run;
mod send;
mod state;
mod status;
mod wake;
mod watch;

pub use self::{
    io::{Input, Output},
    job::{Done, Job},
    memory::Memory,
    state::Engine,
};
