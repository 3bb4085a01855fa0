//! Listening sockets that behave alike on every host.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
};

use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket};

/// Connections that may wait to be accepted, as when a pool of clients starts all at once.
/// Each one past it waits a second or more. The system may allow fewer.
const BACKLOG: u32 = 4096;

/// Listens on `address`. `[::]` is every interface, for IPv4 too, whatever the host's default
/// is and whether or not it has IPv6. This needs a Tokio runtime.
pub fn bind(mut address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match address.is_ipv6().then(dual_stack) {
        Some(Ok(socket)) => socket,
        Some(Err(error)) if !address.ip().is_unspecified() => return Err(error),
        Some(Err(_)) => {
            address.set_ip(Ipv4Addr::UNSPECIFIED.into());
            TcpSocket::new_v4()?
        }
        None => TcpSocket::new_v4()?,
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn dual_stack() -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v6()?;
    SockRef::from(&socket).set_only_v6(false)?;
    Ok(socket)
}
