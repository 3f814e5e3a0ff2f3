//! A FastCGI authorizer: it allows requests that carry `Authorization: Bearer $ACCESS_TOKEN`.
//!
//! Status 200 allows. Anything else denies, and so does an error, a panic or no response at all.

use std::io::Write;

use fcgi_pm::{BoxError, ProcManager, Role};

fn main() -> Result<(), BoxError> {
    let manager = ProcManager::from_args();
    let token = std::env::var("ACCESS_TOKEN").ok().filter(|token| !token.is_empty());
    let expected = format!("Bearer {}", token.ok_or("set ACCESS_TOKEN to the token that gives access")?);
    manager.serve(|request| {
        if request.role() != Role::Authorizer {
            return Err("configure this program as an authorizer, not as a responder".into());
        }
        if request.header("Authorization").is_some_and(|given| is_same(given, expected.as_bytes())) {
            request.set_status(200)?;
            // The web server passes `Variable-` headers on to the application behind it.
            request.add_header("Variable-REMOTE_USER", "token-holder")?;
        } else {
            request.set_status(403)?;
            request.add_header("Content-Type", "text/plain")?;
            request.write_all(b"denied\n")?;
        }
        Ok(())
    })?;
    Ok(())
}

/// Compares without stopping at the first difference, so that timing tells nothing of the token.
fn is_same(given: &[u8], expected: &[u8]) -> bool {
    given.len() == expected.len()
        && given.iter().zip(expected).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
}
