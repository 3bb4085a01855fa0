//! The front end without sockets.
