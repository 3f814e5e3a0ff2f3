//! Replies to records that concern the connection as a whole.

use bytes::{Bytes, BytesMut};

use super::Limits;
use crate::{Params, ProtocolError, RecordType, encode};

#[cold]
pub(super) fn reply(
    kind: RecordType,
    content: Bytes,
    limits: &Limits,
    replies: &mut BytesMut,
) -> Result<(), ProtocolError> {
    match kind {
        RecordType::GetValues => values(&Params::parse(content)?, limits, replies),
        other => encode::unknown_type(replies, other),
    }
    Ok(())
}

/// Gives each known variable once, in the order asked.
fn values(query: &Params, limits: &Limits, replies: &mut BytesMut) {
    let max = limits.max_connections;
    let mut remaining = [("FCGI_MAX_CONNS", max), ("FCGI_MAX_REQS", max), ("FCGI_MPXS_CONNS", 0)].map(Some);
    let values = query.iter().filter_map(|(asked, _)| {
        let (name, value) =
            remaining.iter_mut().find_map(|slot| slot.take_if(|(name, _)| name.as_bytes() == asked))?;
        Some((name, value.to_string()))
    });
    encode::management_pairs(replies, RecordType::GetValuesResult, values);
}
