//! The access log of HTTP requests. Only the gateway knows what a client was sent, so it logs every one
//! of them, and the workers log none.

use std::net::IpAddr;

use hyper::{Method, Uri};

use crate::clock::MonoTime;
use crate::ipc::Logs;

/// The status in the log if the client leaves before there is a response, as in nginx.
pub(crate) const CLIENT_CLOSED_REQUEST: u16 = 499;

pub(crate) struct AccessEntry {
    pub(crate) logs: &'static Logs,
    pub(crate) client: IpAddr,
    pub(crate) method: Method,
    pub(crate) uri: Uri,
    pub(crate) status: u16,
    pub(crate) started: MonoTime,
}

impl AccessEntry {
    pub(crate) fn write(&self, bytes: u64) {
        let uri = self.uri.path_and_query().map_or("", |target| target.as_str());
        let (client, method) = (self.client.to_string(), self.method.as_str());
        self.logs.send_access(
            client.as_bytes(),
            method.as_bytes(),
            uri.as_bytes(),
            self.status,
            bytes,
            self.started,
        );
    }
}
