//! Frames on one stream: a four-byte length, a channel, and the payload.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind, IoSlice},
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWrite};

use crate::Stream;

const HEADER: usize = 5;
/// What a queued frame costs besides its payload.
const OVERHEAD: usize = 64;
/// The input buffer grows by this much, and only as bytes arrive.
const READ_STEP: usize = 32 << 10;
/// After this many bytes a connection lets the others have their turn.
pub(crate) const READ_TURN: usize = 2 << 20;
/// A frame counts as this many further bytes of a turn, for each one makes work.
const FRAME_COST: usize = 8 << 10;
/// What a stream may keep ahead of its socket, and so the most that one system call writes.
pub(crate) const WRITE_BUFFER: usize = 512 << 10;
/// The frames in one write.
const WRITE_FRAMES: usize = 32;
/// A connection that is silent for more ticks than this is dead. Ticks are counted, not
/// time, so that a pause of this process is not held against its peers.
const SILENT_TICKS: u8 = 5;

/// Tells kinds of frames on one link apart. Its meaning is the user's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channel(pub u8);

pub(crate) struct Connection {
    stream: Box<dyn Stream>,
    waker: Waker,
    max_frame: usize,
    max_queue: usize,
    input: BytesMut,
    queue: VecDeque<([u8; HEADER], Bytes)>,
    queued: usize,
    /// How much of the first queued frame is written.
    written: usize,
    unflushed: bool,
    /// What the stream took since it was last flushed.
    handed: usize,
    sent_lately: bool,
    silent_ticks: u8,
}

impl Connection {
    pub fn new(stream: Box<dyn Stream>, waker: Waker, max_frame: usize, max_queue: usize) -> Self {
        waker.wake_by_ref();
        Connection {
            stream,
            waker,
            max_frame,
            max_queue,
            input: BytesMut::new(),
            queue: VecDeque::new(),
            queued: 0,
            written: 0,
            unflushed: false,
            handed: 0,
            sent_lately: false,
            silent_ticks: 0,
        }
    }

    pub fn is_flushed(&self) -> bool {
        !self.unflushed
    }

    pub fn has_room(&self) -> bool {
        self.queued < self.max_queue
    }

    /// The memory that its frames take, on their way in and out.
    pub fn held(&self) -> usize {
        self.input.capacity() + self.queued + self.handed
    }

    pub fn wake(&self) {
        self.waker.wake_by_ref();
    }

    /// Queues a frame, unless the queue is full.
    pub fn push(&mut self, Channel(channel): Channel, payload: Bytes) -> bool {
        let (true, Ok(len)) = (self.has_room(), u32::try_from(payload.len())) else {
            return false;
        };
        let [a, b, c, d] = len.to_le_bytes();
        self.queued += payload.len() + OVERHEAD;
        self.queue.push_back(([a, b, c, d, channel], payload));
        (self.unflushed, self.sent_lately) = (true, true);
        true
    }

    /// Writes what the stream takes now. If that is not all, the waker fires when it takes more.
    pub fn flush(&mut self) -> io::Result<()> {
        let waker = self.waker.clone();
        let mut context = Context::from_waker(&waker);
        while !self.queue.is_empty() {
            let mut slices = [IoSlice::new(&[]); 2 * WRITE_FRAMES];
            let parts = (self.queue.iter()).flat_map(|(header, payload)| [&header[..], payload]);
            let filled = slices
                .iter_mut()
                .zip(parts)
                .map(|(slice, part)| *slice = IoSlice::new(part));
            let count = filled.count();
            let mut slices = &mut slices[..count];
            IoSlice::advance_slices(&mut slices, self.written);
            match Pin::new(&mut self.stream).poll_write_vectored(&mut context, slices)? {
                Poll::Pending => return Ok(()),
                Poll::Ready(0) => return Err(ErrorKind::WriteZero.into()),
                Poll::Ready(count) => {
                    self.written += count;
                    self.handed = (self.handed + count).min(WRITE_BUFFER);
                }
            }
            while let Some((_, payload)) = self
                .queue
                .pop_front_if(|f| HEADER + f.1.len() <= self.written)
            {
                self.written -= HEADER + payload.len();
                self.queued -= payload.len() + OVERHEAD;
            }
        }
        if self.unflushed {
            self.unflushed = Pin::new(&mut self.stream)
                .poll_flush(&mut context)?
                .is_pending();
        }
        if !self.unflushed {
            self.handed = 0;
        }
        Ok(())
    }

    /// Delivers the frames that have arrived, and returns how much of a turn that took.
    /// If it is less than a whole one, the waker fires when there is more.
    pub fn read(&mut self, mut deliver: impl FnMut(Channel, Bytes)) -> io::Result<usize> {
        let mut turn = 0;
        while turn < READ_TURN {
            if self.input.capacity() - self.input.len() < READ_STEP / 8 {
                self.input.reserve(READ_STEP);
            }
            let read = pin!(self.stream.read_buf(&mut self.input))
                .poll(&mut Context::from_waker(&self.waker))?;
            match read {
                Poll::Pending => break,
                Poll::Ready(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Poll::Ready(count) => turn += count,
            }
            self.silent_ticks = 0;
            while let Some((channel, payload)) = self.take_frame()? {
                turn += FRAME_COST;
                if !payload.is_empty() {
                    deliver(channel, payload);
                }
            }
        }
        Ok(turn)
    }

    fn take_frame(&mut self) -> io::Result<Option<(Channel, Bytes)>> {
        let Some(&[a, b, c, d, channel]) = self.input.first_chunk() else {
            return Ok(None);
        };
        let len = u32::from_le_bytes([a, b, c, d]) as usize;
        if len > self.max_frame {
            let why = format!(
                "it sent a frame of {len} bytes, and the limit is {}",
                self.max_frame
            );
            return Err(io::Error::new(ErrorKind::InvalidData, why));
        }
        if self.input.len() - HEADER < len {
            return Ok(None);
        }
        self.input.advance(HEADER);
        let payload = self.input.split_to(len).freeze();
        if len > READ_STEP {
            // Else one byte of the next frame would keep all the memory that this one took.
            self.input = BytesMut::from(&self.input[..]);
        }
        Ok(Some((Channel(channel), payload)))
    }

    /// Shows the other end that this one lives, and fails if it has not done the same.
    pub fn tick(&mut self) -> io::Result<()> {
        self.silent_ticks += 1;
        if self.silent_ticks > SILENT_TICKS {
            return Err(io::Error::new(ErrorKind::TimedOut, "it fell silent"));
        }
        if self.input.is_empty() {
            self.input = BytesMut::new();
        }
        self.queue.shrink_to(2 * self.queue.len().max(WRITE_FRAMES));
        if !self.sent_lately {
            self.push(Channel(0), Bytes::new());
        }
        self.sent_lately = false;
        self.flush()
    }
}
