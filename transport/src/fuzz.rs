//! The decoders of a link's bytes, for the fuzzer.

use std::task::Waker;

use crate::{Cluster, connection::Connection, hello};

/// Reads `bytes` as a hello, as a verdict, and as a stream of frames.
pub fn link(bytes: &[u8]) {
    const MAX_FRAME: usize = 300;
    let cluster = Cluster::new([0; 32], "kv", [0; 32]);
    if let Ok(hello::Claim::Guest(credentials)) = hello::check(&cluster, bytes) {
        assert!(bytes.ends_with(credentials));
    }
    let _ = hello::read_verdict(bytes);

    let stream = tokio::io::join(std::io::Cursor::new(bytes.to_vec()), tokio::io::sink());
    let mut connection = Connection::new(Box::new(stream), Waker::noop().clone(), MAX_FRAME, 0);
    let mut delivered = 0;
    let mut take = |_, frame: bytes::Bytes| {
        delivered += frame.len();
        assert!(frame.len() <= MAX_FRAME && delivered < bytes.len());
    };
    while connection.read(&mut take).is_ok() {}
}

#[test]
fn a_frame_and_a_cut_header_pass() {
    link(b"\x02\0\0\0\x01hi\xff\xff");
}
