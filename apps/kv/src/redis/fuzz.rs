//! The decoder of a Redis client's bytes, for the fuzzer.

use super::parser::{Parsed, Parser};

/// The requests in `bytes`, which must not depend on how the bytes arrive.
pub fn requests(bytes: &[u8]) -> Vec<Vec<Vec<u8>>> {
    let whole = parse(bytes, bytes.len().max(1), true);
    assert_eq!(whole, parse(bytes, 3, true));
    assert!(whole.starts_with(&parse(bytes, 7, false)));
    whole
}

fn parse(bytes: &[u8], piece: usize, trusted: bool) -> Vec<Vec<Vec<u8>>> {
    let (mut parser, mut buffer, mut requests) = (Parser::default(), Vec::new(), Vec::new());
    for piece in bytes.chunks(piece) {
        buffer.extend_from_slice(piece);
        let mut rest = &buffer[..];
        while let Some(parsed) = parser.next(&mut rest, trusted) {
            match parsed {
                Parsed::Request(args) => requests.push(args.map(<[u8]>::to_vec).collect()),
                Parsed::TooLarge { .. } => {}
                Parsed::Broken(_) => return requests,
            }
        }
        buffer = rest.to_vec();
    }
    requests
}

#[test]
fn both_forms_of_a_request_are_read() {
    let read = requests(b"GET k\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\n*x\r\n");
    assert_eq!(read, [[&b"GET"[..], b"k"]; 2]);
}
