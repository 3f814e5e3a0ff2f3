//! The database. Its calls block, so handlers make them through [`Book::run`].

use std::panic;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rusqlite::{Connection, OptionalExtension, Result, Row};

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS sessions (
        token   TEXT PRIMARY KEY,
        name    TEXT NOT NULL,
        expires TEXT NOT NULL DEFAULT (datetime('now', '+30 days'))
    );
    CREATE TABLE IF NOT EXISTS entries (
        id           INTEGER PRIMARY KEY,
        written      TEXT NOT NULL DEFAULT (strftime('%Y-%m-%d %H:%M UTC')),
        author       TEXT NOT NULL,
        message      TEXT NOT NULL,
        file_name    TEXT,
        file_content BLOB
    );";
const ENTRIES: &str = "SELECT id, written, author, message, file_name FROM entries";

pub(crate) struct Entry {
    pub(crate) id: i64,
    pub(crate) written: String,
    pub(crate) author: String,
    pub(crate) message: String,
    pub(crate) file_name: Option<String>,
}

impl Entry {
    fn read(row: &Row) -> Result<Self> {
        let (id, written, author, message, file_name) = row.try_into()?;
        Ok(Self { id, written, author, message, file_name })
    }
}

pub(crate) struct File {
    pub(crate) name: String,
    pub(crate) content: Vec<u8>,
}

/// One worker's connection. SQLite makes it wait, for up to five seconds, while another one writes.
#[derive(Clone)]
pub struct Book(Arc<Mutex<Connection>>);

impl Book {
    /// Opens the database, or makes it.
    pub fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    /// Runs `job` on a thread that may block, so that the worker's other requests go on.
    pub(crate) async fn run<T: Send + 'static>(&self, job: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let book = self.clone();
        let outcome = tokio::task::spawn_blocking(move || job(&book)).await;
        outcome.unwrap_or_else(|failure| panic::resume_unwind(failure.into_panic()))
    }

    /// Returns the new session's token.
    pub(crate) fn begin_session(&self, name: &str) -> Result<String> {
        let connection = self.connection();
        connection.execute("DELETE FROM sessions WHERE expires <= datetime('now')", [])?;
        let token: String = connection.query_one("SELECT hex(randomblob(16))", [], |row| row.get(0))?;
        connection.execute("INSERT INTO sessions (token, name) VALUES (?, ?)", (&token, name))?;
        Ok(token)
    }

    pub(crate) fn visitor(&self, token: &str) -> Result<Option<String>> {
        let sql = "SELECT name FROM sessions WHERE token = ? AND expires > datetime('now')";
        self.connection().query_one(sql, [token], |row| row.get(0)).optional()
    }

    pub(crate) fn end_session(&self, token: &str) -> Result<()> {
        self.connection().execute("DELETE FROM sessions WHERE token = ?", [token]).map(drop)
    }

    /// Returns the new entry's id.
    pub(crate) fn add(&self, author: &str, message: &str, file: Option<&File>) -> Result<i64> {
        let sql = "INSERT INTO entries (author, message, file_name, file_content) VALUES (?, ?, ?, ?)";
        let (name, content) = file.map(|file| (&file.name, &file.content)).unzip();
        self.connection().prepare(sql)?.insert((author, message, name, content))
    }

    pub(crate) fn latest(&self) -> Result<Vec<Entry>> {
        let sql = format!("{ENTRIES} ORDER BY id DESC LIMIT 50");
        self.connection().prepare(&sql)?.query_map([], Entry::read)?.collect()
    }

    pub(crate) fn entry(&self, id: i64) -> Result<Option<Entry>> {
        self.connection().query_one(&format!("{ENTRIES} WHERE id = ?"), [id], Entry::read).optional()
    }

    pub(crate) fn file_content(&self, id: i64) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT file_content FROM entries WHERE id = ? AND file_content IS NOT NULL";
        self.connection().query_one(sql, [id], |row| row.get(0)).optional()
    }

    fn connection(&self) -> MutexGuard<'_, Connection> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
