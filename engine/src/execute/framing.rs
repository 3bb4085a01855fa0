//! Marks where the application's bytes end within a snapshot, so that more can follow them.
//!
//! They are cut into frames, each behind a four-byte length. All but the last are full.

use std::io::{self, Read, Write};

const FRAME: usize = 64 << 10;

pub(super) struct FrameWriter<'a> {
    out: &'a mut dyn Write,
    frame: Vec<u8>,
}

impl<'a> FrameWriter<'a> {
    pub fn new(out: &'a mut dyn Write) -> FrameWriter<'a> {
        FrameWriter {
            out,
            frame: Vec::new(),
        }
    }

    fn write_frame(&mut self) -> io::Result<()> {
        self.out
            .write_all(&(self.frame.len() as u32).to_le_bytes())?;
        self.out.write_all(&self.frame)?;
        self.frame.clear();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.write_frame()
    }
}

impl Write for FrameWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(FRAME - self.frame.len());
        self.frame.extend_from_slice(&bytes[..taken]);
        if self.frame.len() == FRAME {
            self.write_frame()?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct FrameReader<'a> {
    input: &'a mut dyn Read,
    frame: io::Cursor<Vec<u8>>,
    is_last: bool,
}

impl<'a> FrameReader<'a> {
    pub fn new(input: &'a mut dyn Read) -> FrameReader<'a> {
        FrameReader {
            input,
            frame: io::Cursor::default(),
            is_last: false,
        }
    }

    #[cold]
    fn read_frame(&mut self) -> io::Result<()> {
        let mut len = [0; size_of::<u32>()];
        self.input.read_exact(&mut len)?;
        let len = u32::from_le_bytes(len) as usize;
        if len > FRAME {
            return Err(io::Error::other("a frame of the state is too long"));
        }
        self.is_last = len < FRAME;
        self.frame.set_position(0);
        self.frame.get_mut().resize(len, 0);
        self.input.read_exact(self.frame.get_mut())
    }
}

impl Read for FrameReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.frame.position() >= self.frame.get_ref().len() as u64 && !self.is_last {
            self.read_frame()?;
        }
        self.frame.read(buffer)
    }

    /// A state is read a few bytes at a time, and nearly all of them are within a frame.
    fn read_exact(&mut self, mut buffer: &mut [u8]) -> io::Result<()> {
        if self.frame.position() + buffer.len() as u64 <= self.frame.get_ref().len() as u64 {
            return self.frame.read_exact(buffer);
        }
        while !buffer.is_empty() {
            match self.read(buffer)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => buffer = &mut buffer[count..],
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_come_back_and_what_follows_them_stays_however_they_were_written() {
        for len in [0, 1, FRAME - 1, FRAME, FRAME + 1, 3 * FRAME] {
            let bytes: Vec<u8> = (0..len).map(|at| at as u8).collect();
            let [whole, in_pieces] = [usize::MAX, 1000].map(|piece| {
                let mut framed = Vec::new();
                let mut writer = FrameWriter::new(&mut framed);
                (bytes.chunks(piece)).for_each(|piece| writer.write_all(piece).unwrap());
                writer.finish().unwrap();
                [&framed[..], b"after"].concat()
            });
            assert_eq!(whole, in_pieces);
            let (mut input, mut read) = (&whole[..], Vec::new());
            FrameReader::new(&mut input).read_to_end(&mut read).unwrap();
            assert_eq!((&read, input), (&bytes, &b"after"[..]));

            let mut input = &whole[..];
            let mut reader = FrameReader::new(&mut input);
            read.fill(0);
            (read.chunks_mut(1000)).for_each(|piece| reader.read_exact(piece).unwrap());
            assert_eq!(read, bytes);
            assert!(reader.read_exact(&mut [0]).is_err());
        }
    }
}
