//! Replies on the wire.

use crate::store::Reply;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

fn header(out: &mut Vec<u8>, kind: u8, number: impl itoa::Integer) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

fn string(out: &mut Vec<u8>, kind: u8, prefix: &[u8], bytes: &[u8]) {
    header(out, kind, prefix.len() + bytes.len());
    for piece in [prefix, bytes, b"\r\n"] {
        out.extend_from_slice(piece);
    }
}

/// A message may quote a client, whose line ends would pass for further replies.
fn line(out: &mut Vec<u8>, kind: u8, text: &str) {
    out.push(kind);
    out.extend(text.bytes().map(|byte| match byte {
        b'\r' | b'\n' => b' ',
        byte => byte,
    }));
    out.extend_from_slice(b"\r\n");
}

impl Protocol {
    pub fn write(self, reply: &Reply, out: &mut Vec<u8>) {
        let modern = self == Protocol::Resp3;
        match reply {
            Reply::Ok => out.extend_from_slice(b"+OK\r\n"),
            Reply::Nil | Reply::NilArray | Reply::Aborted if modern => {
                out.extend_from_slice(b"_\r\n")
            }
            Reply::Nil => out.extend_from_slice(b"$-1\r\n"),
            Reply::NilArray | Reply::Aborted => out.extend_from_slice(b"*-1\r\n"),
            Reply::Integer(number) => header(out, b':', *number),
            Reply::Bulk(bytes) => string(out, b'$', b"", bytes),
            Reply::Text(text) if modern => string(out, b'=', b"txt:", text.as_bytes()),
            Reply::Double(text) if modern => line(out, b',', text),
            Reply::BigNumber(text) if modern => line(out, b'(', text),
            Reply::Text(text) | Reply::Double(text) | Reply::BigNumber(text) => {
                string(out, b'$', b"", text.as_bytes());
            }
            Reply::Verbatim(bytes) if modern => string(out, b'=', b"", bytes),
            Reply::Verbatim(bytes) => string(out, b'$', b"", bytes.get(4..).unwrap_or_default()),
            Reply::Boolean(truth) if modern => line(out, b'#', if *truth { "t" } else { "f" }),
            Reply::Boolean(truth) => header(out, b':', u8::from(*truth)),
            Reply::Set(items) if modern => self.list(b'~', items.len(), items, out),
            Reply::Status(word) => line(out, b'+', word),
            Reply::Error(refusal) => line(out, b'-', refusal.as_str()),
            Reply::Map(items) if modern => self.list(b'%', items.len() / 2, items, out),
            Reply::Pairs(items) if modern => {
                header(out, b'*', items.len().div_ceil(2));
                (items.chunks(2)).for_each(|pair| self.list(b'*', pair.len(), pair, out));
            }
            Reply::Array(items) | Reply::Map(items) | Reply::Set(items) | Reply::Pairs(items) => {
                self.list(b'*', items.len(), items, out);
            }
        }
    }

    /// What the server sends a subscriber unasked.
    pub fn push(self, items: &[Reply], out: &mut Vec<u8>) {
        let kind = if self == Protocol::Resp3 { b'>' } else { b'*' };
        self.list(kind, items.len(), items, out);
    }

    fn list(self, kind: u8, len: usize, items: &[Reply], out: &mut Vec<u8>) {
        header(out, kind, len);
        items.iter().for_each(|item| self.write(item, out));
    }
}
