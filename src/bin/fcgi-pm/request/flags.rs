//! The command line of `fcgi-pm request`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clap::builder::{OsStringValueParser, PossibleValuesParser, TypedValueParser};
use fcgi_pm::{Address, Role};
use fcgi_pm_protocol::cgi::is_token;

const EXIT_STATUS: &str = "\
Exit status:
   0  a complete response, with a status below 400
   1  cannot read the body or write the response
   2  invalid flags
   7  cannot connect
   8  an invalid response, or the request was refused
  22  a status of 400 or more
  28  timed out";

#[derive(Args)]
#[command(after_long_help = EXIT_STATUS, args_override_self = true)]
pub(crate) struct Flags {
    /// The application's socket: a path, unix:PATH, @abstract, HOST:PORT or a bare port
    pub(super) address: Address,
    /// The path and query, or a whole URL to give the scheme and host too [default: /]
    #[arg(value_parser = bytes(Uri::parse))]
    pub(super) uri: Option<Uri>,

    /// The method [default: GET, or POST with a body]
    #[arg(short = 'X', long, visible_alias = "request", value_parser = method)]
    pub(super) method: Option<String>,
    /// Send this header; 'Name:' removes a default one. May be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE", value_parser = bytes(header))]
    pub(super) headers: Vec<Pair>,
    /// Send this FastCGI param, replacing the default. May be repeated
    #[arg(short, long = "param", value_name = "KEY=VALUE", value_parser = bytes(param))]
    pub(super) params: Vec<Pair>,
    /// Do not send this param. May be repeated
    #[arg(long, value_name = "KEY")]
    pub(super) no_param: Vec<String>,
    /// The body, byte for byte: a text, @FILE, or @- for standard input. Several are joined with &
    #[arg(short, long, visible_alias = "data-binary", value_name = "DATA", allow_hyphen_values = true)]
    pub(super) data: Vec<OsString>,
    /// The body, as literal text: @ is not special
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, conflicts_with = "data")]
    pub(super) data_raw: Option<OsString>,
    /// The script to run, as the application sees it (SCRIPT_FILENAME)
    #[arg(long, value_name = "FILE", value_parser = bytes(absolute))]
    pub(super) script: Option<PathBuf>,
    /// The directory in which the URI names a script (DOCUMENT_ROOT)
    #[arg(long, value_name = "DIR", value_parser = bytes(absolute))]
    pub(super) root: Option<PathBuf>,
    /// The FastCGI role
    #[arg(long, default_value = "responder", value_parser = role())]
    pub(super) role: Role,
    /// The file that a filter is to transform
    #[arg(long, value_name = "FILE", required_if_eq("role", "filter"))]
    pub(super) filter_data: Option<PathBuf>,
    /// Ask for the application's limits (GET_VALUES) instead of sending a request
    #[arg(long, conflicts_with_all = [
        "uri", "method", "headers", "params", "no_param", "data", "data_raw", "script", "root", "role",
        "filter_data", "head",
    ])]
    pub(super) values: bool,

    /// Print the response's headers before its body
    #[arg(short, long)]
    pub(super) include: bool,
    /// Send HEAD, and print the headers alone
    #[arg(short = 'I', long, conflicts_with_all = ["data", "data_raw"])]
    pub(super) head: bool,
    /// Write the response to this file instead of standard output
    #[arg(short, long, value_name = "FILE")]
    pub(super) output: Option<PathBuf>,
    /// Show every record, sent and received, on standard error
    #[arg(short = 'v', long)]
    pub(super) trace: bool,
    /// Give up if the whole exchange takes longer; 0 is no limit
    #[arg(short = 'm', long, visible_alias = "max-time", value_name = "DURATION", default_value = "60s")]
    #[arg(value_parser = limit)]
    pub(super) timeout: Duration,
}

/// A param's name and value.
pub(super) type Pair = (Vec<u8>, Vec<u8>);

#[derive(Clone)]
pub(super) struct Uri {
    pub(super) is_https: bool,
    pub(super) host: Vec<u8>,
    /// The path and query, as they were written.
    pub(super) target: Vec<u8>,
}

impl Uri {
    pub(super) fn local(target: Vec<u8>) -> Self {
        Self { is_https: false, host: b"localhost".into(), target }
    }

    fn parse(text: &[u8]) -> Result<Self, String> {
        let text = split(text, b'#').map_or(text, |(before, _)| before);
        let rooted = |target: &[u8]| [b"/", target.strip_prefix(b"/").unwrap_or(target)].concat();
        let secure = text.strip_prefix(b"https://");
        let Some(rest) = secure.or(text.strip_prefix(b"http://")) else {
            return Ok(Self::local(rooted(text)));
        };
        let (host, target) = rest.split_at(rest.iter().take_while(|byte| !b"/?".contains(byte)).count());
        if host.is_empty() || host.contains(&b'@') {
            return Err("write http://HOST/PATH, and give credentials with -H".into());
        }
        Ok(Self { is_https: secure.is_some(), host: host.into(), target: rooted(target) })
    }
}

/// What comes before and after the first `mark`.
pub(super) fn split(text: &[u8], mark: u8) -> Option<(&[u8], &[u8])> {
    text.iter().position(|&byte| byte == mark).map(|at| (&text[..at], &text[at + 1..]))
}

/// A parser for values that need not be UTF-8.
fn bytes<T: Clone + Send + Sync + 'static>(
    parse: fn(&[u8]) -> Result<T, String>,
) -> impl TypedValueParser<Value = T> {
    OsStringValueParser::new().try_map(move |text| parse(&text.into_vec()))
}

fn method(text: &str) -> Result<String, &'static str> {
    is_token(text.as_bytes()).then(|| text.into()).ok_or("a method is one word, such as PUT")
}

/// Reads a header as the param that it becomes.
fn header(text: &[u8]) -> Result<Pair, String> {
    let (name, value) = split(text, b':').filter(|(name, _)| is_token(name)).ok_or("write 'Name: value'")?;
    if value.iter().any(|byte| b"\r\n".contains(byte)) {
        return Err("a header is one line".into());
    }
    let name: Vec<_> =
        name.iter().map(|&byte| if byte == b'-' { b'_' } else { byte.to_ascii_uppercase() }).collect();
    let prefix: &[u8] = if matches!(&name[..], b"CONTENT_TYPE" | b"CONTENT_LENGTH") { b"" } else { b"HTTP_" };
    Ok(([prefix, &name].concat(), value.trim_ascii().into()))
}

fn param(text: &[u8]) -> Result<Pair, String> {
    let (name, value) = split(text, b'=').filter(|(name, _)| !name.is_empty()).ok_or("write KEY=VALUE")?;
    Ok((name.into(), value.into()))
}

/// The file is not checked: it may be on another host.
fn absolute(text: &[u8]) -> Result<PathBuf, String> {
    let path = std::path::absolute(OsString::from_vec(text.into())).map_err(|error| error.to_string())?;
    Ok(path.components().collect())
}

fn role() -> impl TypedValueParser<Value = Role> {
    PossibleValuesParser::new(["responder", "authorizer", "filter"]).map(|name| match name.as_str() {
        "authorizer" => Role::Authorizer,
        "filter" => Role::Filter,
        _ => Role::Responder,
    })
}

fn limit(text: &str) -> Result<Duration, &'static str> {
    crate::duration(text).map(|limit| if limit.is_zero() { Duration::MAX } else { limit })
}
