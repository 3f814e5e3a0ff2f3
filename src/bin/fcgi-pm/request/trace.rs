//! `--trace`: the records of one direction, as lines on standard error.

use std::fmt;
use std::io::{self, Write};

use bytes::BytesMut;
use fcgi_pm_protocol::{Params, Record, RecordType};

/// How many bytes of a stream's record are shown.
const EXCERPT: usize = 200;

pub(super) struct Trace {
    /// `>` for what is sent, `<` for what is received, `None` to show nothing.
    arrow: Option<char>,
    unread: BytesMut,
}

impl Trace {
    pub(super) fn new(arrow: char, is_on: bool) -> Self {
        Self { arrow: is_on.then_some(arrow), unread: BytesMut::new() }
    }

    /// Shows each record that `bytes` completes.
    pub(super) fn show(&mut self, bytes: &[u8]) {
        let Some(arrow) = self.arrow else { return };
        self.unread.extend_from_slice(bytes);
        let mut lines = Vec::new();
        loop {
            match Record::decode(&mut self.unread) {
                Ok(Some(record)) => lines.extend(describe(&record)),
                Ok(None) => break,
                Err(_) => {
                    lines.push(format!("not a record: {}", Excerpt(&self.unread.split())));
                    break;
                }
            }
        }
        let text: String = lines.iter().map(|line| format!("{arrow} {line}\n")).collect();
        let _ = io::stderr().write_all(text.as_bytes());
    }
}

fn describe(Record { kind, id, content }: &Record) -> Vec<String> {
    let title = format!("{kind} id={id} length={}", content.len());
    let has_pairs = matches!(kind, RecordType::Params | RecordType::GetValues | RecordType::GetValuesResult);
    if has_pairs && let Ok(params) = Params::parse(content.clone()) {
        let pairs =
            params.iter().map(|(name, value)| format!("  {}={}", name.escape_ascii(), value.escape_ascii()));
        return [title].into_iter().chain(pairs).collect();
    }
    vec![match (kind, &content[..]) {
        (_, []) => title,
        (RecordType::BeginRequest, &[high, low, flags, ..]) => {
            format!("{title} role={} flags={flags}", u16::from_be_bytes([high, low]))
        }
        (RecordType::EndRequest, &[a, b, c, d, status, ..]) => {
            format!("{title} app_status={} protocol_status={status}", u32::from_be_bytes([a, b, c, d]))
        }
        (_, content) => format!("{title} {}", Excerpt(content)),
    }]
}

/// The start of some bytes, quoted and escaped.
pub(super) struct Excerpt<'a>(pub(super) &'a [u8]);

impl fmt::Display for Excerpt<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shown, rest) = self.0.split_at(self.0.len().min(EXCERPT));
        write!(f, "\"{}\"{}", shown.escape_ascii(), if rest.is_empty() { "" } else { "..." })
    }
}
