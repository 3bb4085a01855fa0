// Written by `scripts/released_api` from the last release. Do not edit.
use super::*;

use smr_transport as _;

use smr_transport::Admit as _;
const _: () = { fn f(x: smr_transport::Admit) -> std::boxed::Box<dyn std::ops::Fn(&smr_transport::Key, &[u8]) -> std::result::Result<(), std::string::String> + std::marker::Send> { x } };

use smr_transport::Channel as _;
const _: () = { fn f(x: smr_transport::Channel) { let _: Is<u8> = type_of(&x.0); } };
const _: () = { fn f(_0: u8) -> smr_transport::Channel { smr_transport::Channel(_0) } };
const _: () = { fn f() { fn needs() where smr_transport::Channel: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Channel: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Channel: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Channel: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Channel: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Channel: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Channel: std::marker::Copy {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Channel: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Channel: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Channel: std::cmp::Eq {} needs() } };

use smr_transport::Cluster as _;
const _: () = { fn f(a0: [u8; 32], a1: &str, a2: [u8; 32]) -> smr_transport::Cluster { <smr_transport::Cluster>::new(a0, a1, a2) } };
const _: () = { fn f() { fn needs() where smr_transport::Cluster: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Cluster: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Cluster: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Cluster: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Cluster: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Cluster: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Cluster: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Cluster: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Cluster: std::cmp::Eq {} needs() } };

use smr_transport::Config as _;
const _: () = { fn f(x: smr_transport::Config) { let _: Is<smr_transport::Cluster> = type_of(&x.cluster); } };
const _: () = { fn f(x: smr_transport::Config) { let _: Is<std::vec::Vec<smr_transport::Member>> = type_of(&x.members); } };
const _: () = { fn f(x: smr_transport::Config) { let _: Is<smr_transport::Role> = type_of(&x.role); } };
const _: () = { fn f(x: smr_transport::Config) { let _: Is<smr_transport::Limits> = type_of(&x.limits); } };
const _: () = { fn f(a0: smr_transport::Cluster, a1: std::vec::Vec<smr_transport::Member>, a2: smr_transport::Role) -> smr_transport::Config { <smr_transport::Config>::new(a0, a1, a2) } };
const _: () = { fn f() { fn needs() where smr_transport::Config: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Config: std::marker::Unpin {} needs() } };

use smr_transport::Endpoint as _;
const _: () = { fn f(a0: smr_transport::Config) -> smr_transport::Endpoint { <smr_transport::Endpoint>::new(a0) } };
const _: () = { fn f<'this>(a0: &'this mut smr_transport::Endpoint, a1: smr_transport::Link, a2: smr_transport::Channel, a3: bytes::Bytes) -> bool { <smr_transport::Endpoint>::send(a0, a1, a2, a3) } };
const _: () = { fn f<'this>(a0: &'this mut smr_transport::Endpoint) { <smr_transport::Endpoint>::flush(a0) } };
const _: () = { fn f<'this>(a0: &'this smr_transport::Endpoint, a1: smr_transport::Link) -> bool { <smr_transport::Endpoint>::has_room(a0, a1) } };
const _: () = { async fn f<'this>(a0: &'this mut smr_transport::Endpoint) -> std::vec::Vec<smr_transport::Event> { <smr_transport::Endpoint>::receive(a0).await } };
const _: () = { fn f<'this>(a0: &'this mut smr_transport::Endpoint) { is_send(<smr_transport::Endpoint>::receive(a0)) } };
const _: () = { fn f<'this>(a0: &'this mut smr_transport::Endpoint, a1: smr_transport::Link, a2: impl std::fmt::Display) { <smr_transport::Endpoint>::close(a0, a1, a2) } };
const _: () = { fn f<'this>(a0: &'this mut smr_transport::Endpoint, a1: &mut std::task::Context<'_>) -> std::task::Poll<std::vec::Vec<smr_transport::Event>> { <smr_transport::Endpoint>::poll_receive(a0, a1) } };
const _: () = { fn f() { fn needs() where smr_transport::Endpoint: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Endpoint: std::marker::Unpin {} needs() } };

use smr_transport::Event as _;
const _: () = { fn f(_0: smr_transport::Link, _1: smr_transport::Channel, _2: bytes::Bytes) -> smr_transport::Event { smr_transport::Event::Frame(_0, _1, _2) } };
const _: () = { fn f(_0: usize) -> smr_transport::Event { smr_transport::Event::Up(_0) } };
const _: () = { fn f(_0: usize, _1: smr_transport::LinkError) -> smr_transport::Event { smr_transport::Event::Down(_0, _1) } };
const _: () = { fn f(_0: smr_transport::Guest, _1: smr_transport::Key, _2: bytes::Bytes) -> smr_transport::Event { smr_transport::Event::Joined(_0, _1, _2) } };
const _: () = { fn f(_0: smr_transport::Guest) -> smr_transport::Event { smr_transport::Event::Left(_0) } };
const _: () = { fn f(x: &smr_transport::Event) { match x { smr_transport::Event::Frame(_0, _1, _2) => { let _: Is<smr_transport::Link> = type_of(_0); let _: Is<smr_transport::Channel> = type_of(_1); let _: Is<bytes::Bytes> = type_of(_2); } smr_transport::Event::Up(_0) => { let _: Is<usize> = type_of(_0); } smr_transport::Event::Down(_0, _1) => { let _: Is<usize> = type_of(_0); let _: Is<smr_transport::LinkError> = type_of(_1); } smr_transport::Event::Joined(_0, _1, _2) => { let _: Is<smr_transport::Guest> = type_of(_0); let _: Is<smr_transport::Key> = type_of(_1); let _: Is<bytes::Bytes> = type_of(_2); } smr_transport::Event::Left(_0) => { let _: Is<smr_transport::Guest> = type_of(_0); } _ => {} } } };
const _: () = { fn f() { fn needs() where smr_transport::Event: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Event: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Event: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Event: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Event: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Event: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Event: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Event: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Event: std::cmp::Eq {} needs() } };

use smr_transport::Guest as _;
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::marker::Copy {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Guest: std::hash::Hash {} needs() } };

use smr_transport::Incoming as _;
const _: () = { fn f(a0: std::option::Option<std::net::SocketAddr>, a1: impl std::future::Future<Output = std::io::Result<smr_transport::Secured>> + std::marker::Send + 'static) -> smr_transport::Incoming { <smr_transport::Incoming>::new(a0, a1) } };
const _: () = { fn f() { fn needs() where smr_transport::Incoming: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Incoming: std::marker::Unpin {} needs() } };

use smr_transport::Key as _;
const _: () = { fn f(x: smr_transport::Key) { let _: Is<[u8; 32]> = type_of(&x.0); } };
const _: () = { fn f(_0: [u8; 32]) -> smr_transport::Key { smr_transport::Key(_0) } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::marker::Copy {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::hash::Hash {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::fmt::Display {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Key: std::fmt::Debug {} needs() } };

use smr_transport::Limits as _;
const _: () = { fn f(x: smr_transport::Limits) { let _: Is<usize> = type_of(&x.member_frame); } };
const _: () = { fn f(x: smr_transport::Limits) { let _: Is<usize> = type_of(&x.guest_frame); } };
const _: () = { fn f(x: smr_transport::Limits) { let _: Is<usize> = type_of(&x.member_queue); } };
const _: () = { fn f(x: smr_transport::Limits) { let _: Is<usize> = type_of(&x.guest_queue); } };
const _: () = { fn f(x: smr_transport::Limits) { let _: Is<usize> = type_of(&x.guests); } };
const _: () = { fn f(x: smr_transport::Limits) { let _: Is<usize> = type_of(&x.strangers); } };
const _: () = { fn f() { fn needs() where smr_transport::Limits: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Limits: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Limits: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Limits: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Limits: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Limits: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Limits: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Limits: std::default::Default {} needs() } };

use smr_transport::Link as _;
const _: () = { fn f(_0: usize) -> smr_transport::Link { smr_transport::Link::Member(_0) } };
const _: () = { fn f(_0: smr_transport::Guest) -> smr_transport::Link { smr_transport::Link::Guest(_0) } };
const _: () = { fn f(x: &smr_transport::Link) { match x { smr_transport::Link::Member(_0) => { let _: Is<usize> = type_of(_0); } smr_transport::Link::Guest(_0) => { let _: Is<smr_transport::Guest> = type_of(_0); } } } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::marker::Copy {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Link: std::hash::Hash {} needs() } };

use smr_transport::LinkError as _;
const _: () = { fn f(_0: std::string::String) -> smr_transport::LinkError { smr_transport::LinkError::Unreachable(_0) } };
const _: () = { fn f() -> smr_transport::LinkError { smr_transport::LinkError::Full } };
const _: () = { fn f(_0: std::string::String) -> smr_transport::LinkError { smr_transport::LinkError::Refused(_0) } };
const _: () = { fn f(x: &smr_transport::LinkError) { match x { smr_transport::LinkError::Unreachable(_0) => { let _: Is<std::string::String> = type_of(_0); } smr_transport::LinkError::Full => { } smr_transport::LinkError::Refused(_0) => { let _: Is<std::string::String> = type_of(_0); } _ => {} } } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::fmt::Debug {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::cmp::PartialEq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::cmp::Eq {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::error::Error {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::fmt::Display {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::LinkError: std::convert::From<std::io::Error> {} needs() } };

use smr_transport::Listener as _;
const _: () = { fn f<This>() where This: smr_transport::Listener { fn needs<This>() where This: smr_transport::Listener, This: std::marker::Send {} needs::<This>() } };
const _: () = { fn f<'life0, 'async_trait, This>(a0: &'life0 mut This) -> std::pin::Pin<std::boxed::Box<dyn std::future::Future<Output = std::io::Result<smr_transport::Incoming>> + std::marker::Send + 'async_trait>> where This: smr_transport::Listener, This: 'async_trait, 'life0: 'async_trait { <This as smr_transport::Listener>::accept(a0) } };
const _: () = { fn f(_: &dyn smr_transport::Listener) {  } };
const _: () = { struct Mine<Any>(Any); impl<Any> smr_transport::Listener for Mine<Any> where Self: std::marker::Send { fn accept<'life0, 'async_trait>(self: &'life0 mut Self) -> std::pin::Pin<std::boxed::Box<dyn std::future::Future<Output = std::io::Result<smr_transport::Incoming>> + std::marker::Send + 'async_trait>> where Self: 'async_trait, 'life0: 'async_trait { loop {} } } };

use smr_transport::Member as _;
const _: () = { fn f(a0: smr_transport::Key, a1: &str, a2: std::sync::Arc<dyn smr_transport::Transport>) -> smr_transport::Member { <smr_transport::Member>::new(a0, a1, a2) } };
const _: () = { fn f() { fn needs() where smr_transport::Member: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Member: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Member: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Member: std::clone::Clone {} needs() } };

use smr_transport::Memory as _;
const _: () = { fn f() { fn needs() where smr_transport::Memory: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Memory: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Memory: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Memory: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Memory: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Memory: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Memory: smr_transport::Transport {} needs() } };

use smr_transport::Network as _;
const _: () = { fn f<'this>(a0: &'this smr_transport::Network, a1: smr_transport::Key) -> smr_transport::Memory { <smr_transport::Network>::join(a0, a1) } };
const _: () = { fn f() { fn needs() where smr_transport::Network: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Network: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Network: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Network: std::panic::UnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Network: std::panic::RefUnwindSafe {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Network: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Network: std::default::Default {} needs() } };

use smr_transport::Role as _;
const _: () = { fn f(_index: usize, _listeners: std::vec::Vec<std::boxed::Box<dyn smr_transport::Listener>>, _admit: smr_transport::Admit) -> smr_transport::Role { smr_transport::Role::Member { index: _index, listeners: _listeners, admit: _admit } } };
const _: () = { fn f(_credentials: bytes::Bytes) -> smr_transport::Role { smr_transport::Role::Guest { credentials: _credentials } } };
const _: () = { fn f(x: &smr_transport::Role) { match x { smr_transport::Role::Member { index: _index, listeners: _listeners, admit: _admit } => { let _: Is<usize> = type_of(_index); let _: Is<std::vec::Vec<std::boxed::Box<dyn smr_transport::Listener>>> = type_of(_listeners); let _: Is<smr_transport::Admit> = type_of(_admit); } smr_transport::Role::Guest { credentials: _credentials } => { let _: Is<bytes::Bytes> = type_of(_credentials); } } } };
const _: () = { fn f() { fn needs() where smr_transport::Role: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Role: std::marker::Unpin {} needs() } };

use smr_transport::Secured as _;
const _: () = { fn f(x: smr_transport::Secured) -> (smr_transport::Key, std::boxed::Box<dyn smr_transport::Stream>) { x } };

use smr_transport::Stream as _;
const _: () = { fn f<This>() where This: smr_transport::Stream { fn needs<This>() where This: smr_transport::Stream, This: tokio::io::AsyncRead + tokio::io::AsyncWrite + std::marker::Send + std::marker::Unpin {} needs::<This>() } };
const _: () = { fn f(_: &dyn smr_transport::Stream) {  } };
const _: () = { fn f<T>() where T: tokio::io::AsyncRead + tokio::io::AsyncWrite + std::marker::Send + std::marker::Unpin { fn needs<T>() where T: tokio::io::AsyncRead + tokio::io::AsyncWrite + std::marker::Send + std::marker::Unpin, T: smr_transport::Stream {} needs::<T>() } };

use smr_transport::Tls as _;
const _: () = { fn f(a0: &[u8; 32]) -> std::io::Result<smr_transport::Tls> { <smr_transport::Tls>::new(a0) } };
const _: () = { fn f<'this>(a0: &'this smr_transport::Tls) -> smr_transport::Key { <smr_transport::Tls>::key(a0) } };
const _: () = { fn f() { fn needs() where smr_transport::Tls: std::marker::Send {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Tls: std::marker::Sync {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Tls: std::marker::Unpin {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Tls: std::clone::Clone {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Tls: smr_transport::Transport {} needs() } };

use smr_transport::Transport as _;
const _: () = { fn f<This>() where This: smr_transport::Transport { fn needs<This>() where This: smr_transport::Transport, This: std::marker::Send + std::marker::Sync {} needs::<This>() } };
const _: () = { fn f<'life0, 'life1, 'async_trait, This>(a0: &'life0 This, a1: &'life1 str) -> std::pin::Pin<std::boxed::Box<dyn std::future::Future<Output = std::io::Result<smr_transport::Secured>> + std::marker::Send + 'async_trait>> where This: smr_transport::Transport, This: 'async_trait, 'life0: 'async_trait, 'life1: 'async_trait { <This as smr_transport::Transport>::dial(a0, a1) } };
const _: () = { fn f<'life0, 'life1, 'async_trait, This>(a0: &'life0 This, a1: &'life1 str) -> std::pin::Pin<std::boxed::Box<dyn std::future::Future<Output = std::io::Result<std::boxed::Box<dyn smr_transport::Listener>>> + std::marker::Send + 'async_trait>> where This: smr_transport::Transport, This: 'async_trait, 'life0: 'async_trait, 'life1: 'async_trait { <This as smr_transport::Transport>::listen(a0, a1) } };
const _: () = { fn f(_: &dyn smr_transport::Transport) {  } };
const _: () = { fn f() { fn needs() where smr_transport::Memory: smr_transport::Transport {} needs() } };
const _: () = { fn f() { fn needs() where smr_transport::Tls: smr_transport::Transport {} needs() } };
const _: () = { struct Mine<Any>(Any); impl<Any> smr_transport::Transport for Mine<Any> where Self: std::marker::Send + std::marker::Sync { fn dial<'life0, 'life1, 'async_trait>(self: &'life0 Self, _: &'life1 str) -> std::pin::Pin<std::boxed::Box<dyn std::future::Future<Output = std::io::Result<smr_transport::Secured>> + std::marker::Send + 'async_trait>> where Self: 'async_trait, 'life0: 'async_trait, 'life1: 'async_trait { loop {} } fn listen<'life0, 'life1, 'async_trait>(self: &'life0 Self, _: &'life1 str) -> std::pin::Pin<std::boxed::Box<dyn std::future::Future<Output = std::io::Result<std::boxed::Box<dyn smr_transport::Listener>>> + std::marker::Send + 'async_trait>> where Self: 'async_trait, 'life0: 'async_trait, 'life1: 'async_trait { loop {} } } };

use smr_transport::describe as _;
const _: () = { fn f(a0: &std::io::Error) -> std::string::String { smr_transport::describe(a0) } };

use smr_transport::printable as _;
const _: () = { fn f(a0: &[u8]) -> std::string::String { smr_transport::printable(a0) } };
