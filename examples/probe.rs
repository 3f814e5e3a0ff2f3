//! An application for trying the pool's behaviour. It responds with `text/plain` according to the query:
//!
//! | Query | Response |
//! |---|---|
//! | `pid` | its process id and a newline |
//! | `echo` | the request body |
//! | `bytes=N` | N times `x`, written in blocks of 64 KiB |
//! | `sleep=MS` | `hello` after that long |
//! | `crash` | none: it aborts |
//! | anything else | `hello`, without reading the body |

use std::io::{self, Read, Write};
use std::time::Duration;
use std::{process, thread};

use fcgi_pm::{BoxError, ProcManager, Request};

static BLOCK: [u8; 64 * 1024] = [b'x'; 64 * 1024];

fn main() -> Result<(), fcgi_pm::Error> {
    ProcManager::from_args().serve(respond)
}

fn respond(request: &mut Request) -> Result<(), BoxError> {
    request.add_header("Content-Type", "text/plain")?;
    let query = str::from_utf8(request.query()).unwrap_or_default();
    let number = |name| query.strip_prefix(name).and_then(|digits: &str| digits.parse::<usize>().ok());
    match (query, number("bytes="), number("sleep=")) {
        ("pid", ..) => writeln!(request, "{}", process::id())?,
        ("echo", ..) => echo(request)?,
        ("crash", ..) => process::abort(),
        (_, Some(count), _) => {
            for start in (0..count).step_by(BLOCK.len()) {
                request.write_all(&BLOCK[..BLOCK.len().min(count - start)])?;
            }
        }
        (_, _, milliseconds) => {
            if let Some(milliseconds) = milliseconds {
                thread::sleep(Duration::from_millis(milliseconds as u64));
            }
            request.write_all(b"hello\n")?;
        }
    }
    Ok(())
}

fn echo(request: &mut Request) -> io::Result<()> {
    let mut block = vec![0; BLOCK.len()];
    loop {
        match request.read(&mut block)? {
            0 => return Ok(()),
            count => request.write_all(&block[..count])?,
        }
    }
}
