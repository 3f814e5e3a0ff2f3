//! Properties of the params that a program gets, for the fuzz targets.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::LazyLock;

use fcgi_pm_protocol::Params;
use percent_encoding::percent_decode;
use tempfile::TempDir;

use super::fastcgi::connection::Dialect;
use super::fastcgi::ready_request::{self, ReadyRequest};
use super::params::relayed;
pub use super::php::fuzzing::fpm_config;
use crate::settings::Settings;

/// The params that may be corrected for a program other than PHP-FPM.
const CORRECTED: [&str; 6] =
    ["SCRIPT_FILENAME", "SCRIPT_NAME", "PATH_INFO", "PATH_TRANSLATED", "REDIRECT_URL", "REDIRECT.URL"];

static ROOT: LazyLock<TempDir> = LazyLock::new(|| {
    let root = TempDir::new().expect("cannot make a directory");
    fs::create_dir(root.path().join("d")).expect("cannot make a directory");
    for name in ["index.php", "a.jpg", "a b.php", "a?.php", "a%.php", "d/index.php"] {
        fs::write(root.path().join(name), "").expect("cannot write a file");
    }
    root
});

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

/// The path of the root followed by `uri`, unless that could lead outside the root, however often it is decoded.
fn in_root(uri: &[u8]) -> Option<Vec<u8>> {
    let decoded: Vec<u8> = percent_decode(uri).collect();
    let decoded: Vec<u8> = percent_decode(&decoded).collect();
    let stays_inside = uri.starts_with(b"/") && !decoded.windows(2).any(|pair| pair == b"..");
    stays_inside.then(|| [ROOT.path().as_os_str().as_bytes(), uri].concat())
}

/// Apache passes on a request for `uri` with the `others` as further params, in both of its ways. The program
/// gets the file that Apache chose, and no param changes but those about the script.
pub fn apache_params(uri: &[u8], others: &[(&[u8], &[u8])]) {
    let Some(url) = in_root(uri) else { return };
    let path = url.split(|&byte| byte == b'?').next().unwrap_or(&url);
    let file: Vec<u8> = percent_decode(path).collect();
    // Apache refuses a percent sign that starts no escape.
    let is_valid = path.len() - file.len() == 2 * path.iter().filter(|&&byte| byte == b'%').count();

    for (is_set_handler, name) in [(true, &file), (false, &url)] {
        let name = [b"proxy:fcgi://localhost", &name[..]].concat();
        let own = [(&b"SCRIPT_FILENAME"[..], &name[..]), (b"REQUEST_URI", uri)];
        let sent: Pairs =
            others.iter().chain(&own).map(|&(name, value)| (name.into(), value.into())).collect();
        let params = encode(&sent);
        let relay = |length, dialect| -> Pairs {
            relayed(&params, length, dialect).map(|(name, value)| (name.into(), value.into())).collect()
        };
        assert_eq!(relay(None, Dialect::PhpFpm), sent);
        assert_eq!(values(&relay(Some(7), Dialect::PhpFpm), "CONTENT_LENGTH"), [b"7"]);

        for dialect in [Dialect::PhpCgi, Dialect::Unknown] {
            let received = relay(None, dialect);
            let is_fixed = |pair: &&(Vec<u8>, _)| !CORRECTED.iter().any(|name| name.as_bytes() == pair.0);
            assert!(received.iter().filter(is_fixed).eq(sent.iter().filter(is_fixed)));
            assert!(dialect != Dialect::PhpCgi || values(&received, "REDIRECT_URL").is_empty());
            let [script] = values(&received, "SCRIPT_FILENAME")[..] else {
                panic!("not one SCRIPT_FILENAME")
            };
            if is_set_handler && is_valid {
                assert!(script == file, "the program would run {}", script.escape_ascii());
            }
            let path_info = values(&received, "PATH_INFO");
            if path_info != values(&sent, "PATH_INFO") {
                let name = script.strip_suffix(path_info[0]).expect("PATH_INFO is not the end of the path");
                assert!(Path::new(OsStr::from_bytes(name)).is_file() && path_info[0].starts_with(b"/"));
            }
        }
    }
}

fn encode(pairs: &Pairs) -> Params {
    let length = |text: &[u8]| (text.len() as u32 | 1 << 31).to_be_bytes();
    let bytes =
        pairs.iter().flat_map(|(name, value)| [&length(name)[..], &length(value), name, value].concat());
    Params::parse(bytes.collect()).expect("whole pairs are refused")
}

fn values<'a>(pairs: &'a Pairs, name: &str) -> Vec<&'a [u8]> {
    pairs.iter().filter(|pair| pair.0 == name.as_bytes()).map(|pair| &pair.1[..]).collect()
}

/// The params of the request for a `ready-path` add up to the URL that was given.
pub fn ready_path(target: &[u8]) {
    let Some((_, _, uri)) = ready_request::split(OsStr::from_bytes(target)) else { return };
    let origin = target.strip_suffix(uri).expect("the URI is not the end of the URL");
    // The path is also tried as a file's name, so it has to start in the root.
    let Some(uri) = in_root(uri) else { return };
    let settings = Settings { document_root: Some(ROOT.path().into()), ..Settings::default() };
    let request = ReadyRequest::new(OsStr::from_bytes(&[origin, &uri].concat()), &settings);
    let params: Pairs = request.params().into_iter().map(|(name, value)| (name.into(), value)).collect();
    let get = |name| values(&params, name)[0];

    assert_eq!(get("REQUEST_URI"), uri);
    assert!(uri == get("DOCUMENT_URI") || uri == [get("DOCUMENT_URI"), get("QUERY_STRING")].join(&b'?'));
    let (host, name) = (get("HTTP_HOST"), get("SERVER_NAME"));
    assert!(host == name || host == [name, get("SERVER_PORT")].join(&b':'));
    assert!(origin.is_empty() || origin == [get("REQUEST_SCHEME"), b"://", host].concat());
    assert!(get("SCRIPT_NAME").is_empty() || Path::new(OsStr::from_bytes(get("SCRIPT_FILENAME"))).is_file());
}
