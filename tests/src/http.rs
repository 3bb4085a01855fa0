//! Just enough HTTP to read a replica's pages.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, TcpStream},
    time::Duration,
};

/// The status code and the body of `path` at a loopback port.
pub fn http_get(port: u16, path: &str) -> io::Result<(u16, String)> {
    request("GET", port, path)
}

/// The same for a `POST` with no body.
pub fn http_post(port: u16, path: &str) -> io::Result<(u16, String)> {
    request("POST", port, path)
}

fn request(method: &str, port: u16, path: &str) -> io::Result<(u16, String)> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(Duration::from_secs(10)))?;
    stream.write_all(
        format!("{method} {path} HTTP/1.0\r\nHost: 127.0.0.1:{port}\r\n\r\n").as_bytes(),
    )?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let parsed = response
        .split_once("\r\n\r\n")
        .and_then(|(head, body)| Some((head.split(' ').nth(1)?.parse().ok()?, body.to_owned())));
    parsed.ok_or_else(|| io::Error::other(format!("not HTTP: {response:?}")))
}
