//! The application's side of a connection: it receives requests and sends the responses.
//!
//! A request is *active* from its BEGIN_REQUEST until [`Connection::end_request`]. Its events
//! come in this order, and those of different requests may interleave:
//!
//! | Role | Events |
//! |---|---|
//! | Responder | `Request`, any number of `Input`, `InputEnd` |
//! | Filter | `Request`, then `Input` and `InputEnd` for STDIN and for DATA |
//! | Authorizer | `Request` |
//!
//! [`Event::Aborted`] can cut this short at any point, and [`Event::Refused`] can replace it.
//! Write the response with [`encode::stream`](crate::encode::stream).

mod connection;
mod event;
mod limits;
mod management;
mod request;

pub use connection::Connection;
pub use event::{Event, Head, Refusal};
pub use limits::Limits;
