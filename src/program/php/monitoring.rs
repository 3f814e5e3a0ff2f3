//! `pm.status_path` and `ping.path`.
//!
//! The pool responds to these itself. PHP-FPM would count every process that waits on a worker's connection
//! as active, would see no queue, and would start its counts again at each reload.

use std::io::{self, Write};

use super::Fpm;
use crate::status::server::Page;
use crate::worker::Request;

impl Fpm {
    /// Returns whether the request was for one of the two paths.
    pub(crate) fn respond_to_monitoring(&self, request: &mut Request) -> io::Result<bool> {
        let [script, rest] = ["SCRIPT_NAME", "PATH_INFO"].map(|name| request.param(name).unwrap_or_default());
        let is_for = |path: &Option<String>| {
            let rest_of_path = path.as_ref().and_then(|path| path.as_bytes().strip_prefix(script));
            rest_of_path.is_some_and(|it| it.is_empty() || it == rest)
        };
        let page = if is_for(&self.status_path) {
            let query = String::from_utf8_lossy(request.query()).into_owned();
            Page::fpm_status(request.pool_status().map(|status| status.named(&self.config.name)), &query)
        } else if is_for(&self.ping_path) {
            Page::plain(200, self.config.get("ping.response").map_or("pong", |it| &it.value))
        } else {
            return Ok(false);
        };
        request.set_status(page.status)?;
        for (name, value) in page.headers() {
            request.add_header(name, value)?;
        }
        request.write_all(page.body.as_bytes()).map(|()| true)
    }
}
