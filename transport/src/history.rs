//! What two ends of different eras say to each other: proofs of the eras that one of them lacks.
//!
//! A proof speaks for itself, so it is taken from any key. Each is a four-byte length and a body,
//! and a length of zero ends them. The end that was called goes first.

use std::{io, sync::Arc};

use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::Stream;

/// The most bytes in one proof.
const MAX_PROOF: u32 = 512 << 10;

/// The eras of a cluster, as far as one end knows them. They are numbered from 0.
pub trait History: Send + Sync {
    /// What proves that `era` followed the one before, if this end knows of it.
    fn proof(&self, era: u64) -> Option<Bytes>;

    /// Takes another end's proof of `era`, and says whether it verifies.
    fn learn(&self, era: u64, proof: &[u8]) -> bool;
}

/// That of an end which neither tells nor learns.
pub(crate) fn none() -> Arc<dyn History> {
    struct Unchanging;
    impl History for Unchanging {
        fn proof(&self, _: u64) -> Option<Bytes> {
            None
        }

        fn learn(&self, _: u64, _: &[u8]) -> bool {
            false
        }
    }
    Arc::new(Unchanging)
}

/// Tells an end in era `theirs` what came since. Its own era comes first, which shows a fork.
pub(crate) async fn tell(
    stream: &mut dyn Stream,
    history: &dyn History,
    (ours, theirs): (u64, u64),
) -> io::Result<()> {
    if ours < theirs {
        return Ok(());
    }
    for proof in (theirs.max(1)..=u64::MAX).map_while(|era| history.proof(era)) {
        let len = u32::try_from(proof.len()).map_err(io::Error::other)?;
        stream
            .write_all(&[&len.to_le_bytes()[..], &proof].concat())
            .await?;
    }
    stream.write_u32_le(0).await?;
    stream.flush().await
}

/// Takes what [`tell`] sends, one proof at a time, up to the first that does not verify.
pub(crate) async fn hear(
    stream: &mut dyn Stream,
    history: &dyn History,
    (ours, theirs): (u64, u64),
) -> io::Result<()> {
    if theirs < ours {
        return Ok(());
    }
    for era in ours.max(1)..=u64::MAX {
        let (len, mut proof) = (stream.read_u32_le().await?, Vec::new());
        if len == 0 {
            break;
        } else if len > MAX_PROOF {
            return Err(io::Error::other(format!(
                "its proof of era {era} is too long"
            )));
        }
        (&mut *stream)
            .take(len.into())
            .read_to_end(&mut proof)
            .await?;
        if !history.learn(era, &proof) {
            return Err(io::Error::other(format!(
                "its proof of era {era} does not verify"
            )));
        }
    }
    Ok(())
}
