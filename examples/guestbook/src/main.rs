//! The guestbook in a pool of workers. Try `cargo run -p guestbook -- --help`.

use std::path::PathBuf;

use clap::Parser;
use fcgi_pm::{Flags, ProcManager};
use guestbook::Book;

/// A guestbook on axum and SQLite
#[derive(Parser)]
struct Arguments {
    /// The SQLite file, which is made if it is missing
    #[arg(long, value_name = "FILE", default_value = "guestbook.db")]
    database: PathBuf,
    #[command(flatten)]
    pool: Flags,
}

fn main() -> Result<(), fcgi_pm::Error> {
    let Arguments { database, pool } = Arguments::parse();
    // The closure runs in each worker, after the fork: a SQLite connection must not cross one.
    ProcManager::new().flags(pool).serve_async(async || {
        let book = Book::open(&database)
            .map_err(|error| format!("cannot open the database {}: {error}", database.display()))?;
        Ok(guestbook::router(book))
    })
}
