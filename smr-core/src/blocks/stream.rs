//! The blocks of a chain, one after another.

use std::{collections::VecDeque, fmt};

use futures_util::{Stream, stream};

use super::{Block, Error, Extent, Header, Height, Orderer, Validator};

/// Certified blocks in order, with no gap and no repeat.
///
/// It fetches only when asked, a run of at most 4 MiB at a time, so a slow consumer
/// holds nobody up and costs no more than that.
pub struct Blocks<V = ()> {
    orderer: Orderer<V>,
    next: Height,
    last: Option<Header>,
    fetched: VecDeque<Block>,
}

impl<V: Validator> Orderer<V> {
    /// The blocks from `height` on.
    pub fn blocks_from(&self, height: Height) -> Blocks<V> {
        Blocks::new(self.clone(), height.max(Height::FIRST), None)
    }

    /// The blocks that follow `last`. Unlike [`blocks_from`](Self::blocks_from), it
    /// notices if `last` was given up while the consumer was away.
    pub fn blocks_after(&self, last: &Header) -> Blocks<V> {
        Blocks::new(self.clone(), last.height.next(), Some(*last))
    }
}

impl<V: Validator> Blocks<V> {
    fn new(orderer: Orderer<V>, next: Height, last: Option<Header>) -> Blocks<V> {
        let fetched = VecDeque::new();
        Blocks {
            orderer,
            next,
            last,
            fetched,
        }
    }

    /// Waits for the next block, for as long as the chain is idle.
    ///
    /// Neither an error nor dropping the future loses a block. [`Error::Dropped`] and
    /// [`Error::GivenUp`] repeat; after any other, call it again.
    pub async fn next(&mut self) -> Result<Block, Error> {
        let last = self.last;
        if self.fetched.is_empty() {
            let lacks = |extent: &Extent, last: Header| {
                extent.tip < last.height
                    || (extent.tip == last.height && extent.hash != last.hash())
            };
            let surprising = |extent: &Extent| last.is_some_and(|last| lacks(extent, last));
            let run = self.orderer.run(self.next, None, surprising).await?;
            self.fetched = run.unwrap_or_default().into();
        }
        let follows =
            |block: &mut Block| last.is_none_or(|last| block.header.parent == last.hash());
        let Some(block) = self.fetched.pop_front_if(follows) else {
            let (height, epoch) = last
                .map(|header| (header.height, header.epoch))
                .unwrap_or_default();
            return Err(Error::GivenUp { height, epoch });
        };
        (self.next, self.last) = (block.header.height.next(), Some(block.header));
        Ok(block)
    }

    /// The same, as a `futures` stream. It ends after an error that would repeat.
    pub fn into_stream(self) -> impl Stream<Item = Result<Block, Error>> + Send {
        stream::unfold(Some(self), |blocks| async {
            let mut blocks = blocks?;
            let item = blocks.next().await;
            let over = matches!(item, Err(Error::Dropped { .. } | Error::GivenUp { .. }));
            Some((item, (!over).then_some(blocks)))
        })
    }
}

impl<V> fmt::Debug for Blocks<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Blocks").field("next", &self.next).finish()
    }
}
