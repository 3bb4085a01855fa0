//! The messages of a broadcast, one after another.

use std::fmt;

use bytes::Bytes;
use futures_util::{Stream, stream};
use serde::{Deserialize, Serialize};

use crate::{
    Timestamp,
    blocks::{Block, Blocks, Error, Header, Orderer, Place},
};

/// One message, in its place.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// What was broadcast.
    pub message: Bytes,
    /// The place that its sender was given.
    pub place: Place,
    /// The agreed time at which it was ordered. It may step back.
    pub time: Timestamp,
    /// What to store, to [resume](super::Broadcast::deliveries_after) after it.
    pub cursor: Cursor,
}

/// Names one delivery, and all the history before it. Store it with any serde format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    header: Header,
    index: u32,
}

/// Messages in their one order, with no gap and no repeat.
///
/// It fetches only when asked, at most 4 MiB at a time, so a slow reader holds nobody up.
pub struct Deliveries {
    orderer: Orderer,
    blocks: Blocks,
    /// A block that was left part of the way through, and is to be fetched before any other.
    unfinished: Option<Header>,
    block: Option<Block>,
    /// All before this place is delivered, or was not asked for.
    next: Place,
}

impl Deliveries {
    pub(super) fn from_place(orderer: &Orderer, next: Place) -> Deliveries {
        Deliveries {
            orderer: orderer.clone(),
            blocks: orderer.blocks_from(next.height),
            unfinished: None,
            block: None,
            next,
        }
    }

    pub(super) fn after(orderer: &Orderer, Cursor { header, index }: Cursor) -> Deliveries {
        let (height, index) = (header.height, index.saturating_add(1));
        Deliveries {
            orderer: orderer.clone(),
            blocks: orderer.blocks_after(&header),
            unfinished: (index < header.count).then_some(header),
            block: None,
            next: Place { height, index },
        }
    }

    /// Waits for the next message, for as long as nobody broadcasts one.
    ///
    /// Neither an error nor dropping the future loses a message. [`Error::Dropped`] and
    /// [`Error::GivenUp`] repeat; after any other, call it again.
    pub async fn next(&mut self) -> Result<Delivery, Error> {
        if let Some(header) = self.unfinished {
            let (height, epoch) = (header.height, header.epoch);
            let block = self.orderer.block(height).await?;
            let same = block.filter(|block| block.header == header);
            self.block = Some(same.ok_or(Error::GivenUp { height, epoch })?);
            self.unfinished = None;
        }
        loop {
            if let Some(delivery) = self.take() {
                return Ok(delivery);
            }
            self.block = Some(self.blocks.next().await?);
        }
    }

    /// The next message of the block in hand.
    fn take(&mut self) -> Option<Delivery> {
        let (block, next) = (self.block.as_ref()?, self.next);
        let (header, height) = (block.header, block.header.height);
        let index = if height == next.height { next.index } else { 0 };
        let message = block.transactions.get(index as usize)?.clone();
        self.next = Place {
            height,
            index: index + 1,
        };
        Some(Delivery {
            message,
            place: Place { height, index },
            time: header.time,
            cursor: Cursor { header, index },
        })
    }

    /// The same, as a `futures` stream. It ends after an error that would repeat.
    pub fn into_stream(self) -> impl Stream<Item = Result<Delivery, Error>> + Send {
        stream::unfold(Some(self), |deliveries| async {
            let mut deliveries = deliveries?;
            let item = deliveries.next().await;
            let over = matches!(item, Err(Error::Dropped { .. } | Error::GivenUp { .. }));
            Some((item, (!over).then_some(deliveries)))
        })
    }
}

impl fmt::Debug for Deliveries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Deliveries")
            .field("next", &self.next)
            .finish()
    }
}
