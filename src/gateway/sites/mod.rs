//! Deciding where a request goes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use hyper::body::Incoming;
use hyper::{Request, Response, StatusCode};

use super::{Body, Client, Script, Upstream, page};
use crate::error::{Context, Error};
use crate::settings::Settings;

pub(crate) struct Sites {
    /// The folder of CGI scripts.
    root: Option<PathBuf>,
}

impl Sites {
    pub(crate) fn new(settings: &Settings) -> Result<Self, Error> {
        let root = settings.root.iter().find(|root| root.is_dir()).map(std::path::absolute);
        Ok(Self { root: root.transpose().trying_to("find the folder of scripts")? })
    }

    pub(crate) async fn respond(
        &self,
        request: Request<Incoming>,
        client: &Client,
        pool: &Upstream,
    ) -> Response<Body> {
        let path: Vec<u8> = percent_encoding::percent_decode_str(request.uri().path()).collect();
        if path.contains(&0) {
            return page(StatusCode::BAD_REQUEST);
        }
        let script = match &self.root {
            Some(root) => Script {
                file: Some(OsStr::from_bytes(&[root.as_os_str().as_bytes(), &path].concat()).into()),
                document_root: Some(root.clone()),
                name: path,
                ..Script::default()
            },
            None => Script { path_info: path, ..Script::default() },
        };
        pool.pass(request, client, script).await
    }
}
