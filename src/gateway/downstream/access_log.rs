//! The access log of HTTP requests. Only the gateway knows what a client was sent, so it logs every one
//! of them, and the workers log none.

use std::net::IpAddr;

use hyper::StatusCode;

use crate::clock::MonoTime;
use crate::ipc::Logs;

pub(crate) struct AccessEntry {
    pub(crate) logs: &'static Logs,
    pub(crate) client: IpAddr,
    pub(crate) method: Vec<u8>,
    pub(crate) uri: Vec<u8>,
    pub(crate) status: StatusCode,
    pub(crate) started: MonoTime,
}

impl AccessEntry {
    pub(crate) fn write(&self, bytes: u64) {
        let Self { logs, client, method, uri, status, started } = self;
        logs.send_access(client.to_string().as_bytes(), method, uri, status.as_u16(), bytes, *started);
    }
}
