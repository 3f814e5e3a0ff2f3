//! The FastCGI 1.0 wire protocol, server side and client side, without I/O.
//!
//! You move bytes between a socket and [`BytesMut`](bytes::BytesMut) buffers; a connection turns
//! them into events. Here a client and a server talk through two buffers:
//!
//! ```
//! use bytes::BytesMut;
//! use fcgi_pm_protocol::{Role, Stream, client, encode, server};
//!
//! let (mut to_server, mut to_client) = (BytesMut::new(), BytesMut::new());
//!
//! let mut client = client::Connection::new();
//! client.begin_request(1, Role::Responder, false, [("REQUEST_URI", "/hi")], &mut to_server)?;
//! client.end_input(1, Stream::Stdin, &mut to_server)?;
//!
//! let mut server = server::Connection::new(server::Limits::new());
//! while let Some(event) = server.next_event(&mut to_server, &mut to_client)? {
//!     match event {
//!         server::Event::Request(head) => {
//!             assert_eq!(head.params.get("REQUEST_URI"), Some(&b"/hi"[..]));
//!         }
//!         server::Event::InputEnd { id, .. } => {
//!             encode::stream(&mut to_client, id, Stream::Stdout, b"Status: 204\r\n\r\n");
//!             server.end_request(id, 0, &mut to_client)?;
//!         }
//!         other => println!("{other:?}"),
//!     }
//! }
//!
//! let mut response = Vec::new();
//! while let Some(event) = client.next_event(&mut to_client)? {
//!     if let client::Event::Stdout { data, .. } = event {
//!         response.extend_from_slice(&data);
//!     }
//! }
//! assert_eq!(response, b"Status: 204\r\n\r\n");
//! assert!(client.is_idle() && server.is_idle());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`server`] is the application's side and [`client`] the web server's. Below them, [`Record`]
//! and [`encode`] read and write single records and keep no state.
//!
//! A [`ProtocolError`] is the peer's fault and ends the connection. A [`UsageError`] is the
//! caller's and changes nothing. No input causes a panic.
//!
//! Params and stream data are views of the input buffer, not copies. Drop them before refilling
//! the buffer and it reuses its memory, so a request costs no allocation. That is why the types of
//! `bytes` 1 are in the interface.

#![forbid(unsafe_code)]

#[doc(hidden)]
pub mod cgi;
pub mod client;
pub mod encode;
pub mod server;

mod error;
mod params;
mod record;
mod types;

pub use error::{ProtocolError, UsageError};
pub use params::{Pairs, Params};
pub use record::{HEADER_LEN, MAX_CONTENT_LEN, MAX_RECORD_LEN, Record};
pub use types::{ProtocolStatus, RecordType, Role, Stream};
