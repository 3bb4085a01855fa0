//! Falls back on the folder of an earlier era, when a voter has no state of its own era left.
//!
//! If that folder reaches the closing, this gives the very state with which the era opened. If it
//! is an older copy, it gives a shorter history, which is still better than none. Either way the
//! replica does not go on from the snapshot: a recovery finds it in its report.

use crate::{
    era::{Chain, folder_of},
    execute::State,
    id::Round,
    salvage::{SalvageError, Salvager, Source},
    setup::Setup,
    store::{Fault, SnapshotWriter, Store},
};

/// Writes the latest state that an earlier era of `chain` has left on this machine, unless `store`
/// has a whole snapshot. Returns its position if it did.
pub(crate) fn carry_over(
    setup: &Setup,
    store: &Store,
    chain: &Chain,
) -> Result<Option<Round>, Fault> {
    for digest in store.snapshots()? {
        if store.is_whole(&digest)? {
            return Ok(None);
        }
    }
    let Some(state) = latest_state(setup, chain)? else {
        return Ok(None);
    };
    SnapshotWriter::for_rescue(store, &setup.rules)?.write_state(&state)?;
    Ok(Some(state.head.round))
}

fn latest_state(setup: &Setup, chain: &Chain) -> Result<Option<State>, Fault> {
    let Some(premises) = &setup.premises else {
        return Ok(None);
    };
    for members in chain.eras().rev().skip(1) {
        let (charter, seat) = (&members.charter, premises.seat(&members.charter));
        let salvager = Salvager {
            disk: folder_of(&premises.disk, charter),
            me: seat.me,
            members: members.clone(),
            signer: seat.signer,
            rules: charter.rules.clone(),
            app: setup.app.clone(),
        };
        let state = match salvager.rebuild(Source::Live) {
            Ok(salvaged) if salvaged.state.head.round > Round(0) => salvaged.state,
            Err(SalvageError::Fault(fault @ Fault::Disk(_))) => return Err(fault),
            // Damage there is no reason to hold this era's recovery up.
            Ok(_) | Err(_) => continue,
        };
        let time = state.head.time(members.quorum);
        let mut state = state.into_opening(&setup.members.charter, time);
        state.head.tenure.offset = setup.members.offset;
        return Ok(Some(state));
    }
    Ok(None)
}
