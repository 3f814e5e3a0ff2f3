//! The explicit request loop. Try `cargo run --example hello -- --help`.

use std::io::Write;

use fcgi_pm::{BoxError, ProcManager};

fn main() -> Result<(), BoxError> {
    // Everything above this line runs once for each generation, and everything below in each worker.
    let mut worker = ProcManager::from_args().manage()?;
    let number = worker.process().number();
    while let Some(mut request) = worker.accept()? {
        worker.pre_dispatch();
        request.add_header("Content-Type", "text/plain")?;
        // A write fails if the client has disconnected, which must not end the worker.
        if writeln!(request, "Hello from worker {number}").is_ok() {
            request.finish()?;
        }
        worker.post_dispatch();
    }
    Ok(())
}
