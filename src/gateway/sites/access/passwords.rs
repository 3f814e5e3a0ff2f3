//! An htpasswd file, read again when it changes.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use hyper::StatusCode;
use subtle::ConstantTimeEq;

use super::hashes;
use crate::gateway::sites::blocking::{FILES, HASHES};
use crate::gateway::text::{as_utf8, lines};
use crate::logging::log_at;
use crate::sync::lock;

const SIZE_LIMIT: u64 = 64 << 20;
/// The cost of some hashes grows with the square of the password's length.
const PASSWORD_LIMIT: usize = 1024;

pub(crate) struct PasswordFile {
    path: PathBuf,
    latest: Mutex<Arc<Accounts>>,
}

/// One version of the file.
struct Accounts {
    version: Version,
    by_name: HashMap<Vec<u8>, Account>,
}

struct Account {
    hash: String,
    /// The fingerprint of the right password, once it has been seen.
    verified: OnceLock<[u8; 20]>,
}

/// A file's inode, size and time of change.
type Version = (u64, u64, i64, i64);

fn version(metadata: &Metadata) -> Version {
    (metadata.ino(), metadata.len(), metadata.ctime(), metadata.ctime_nsec())
}

impl PasswordFile {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.into(), latest: Mutex::new(Arc::new(Accounts::read(path)?)) })
    }

    pub(crate) async fn accepts(self: &Arc<Self>, user: &[u8], password: &[u8]) -> Result<bool, StatusCode> {
        let file = self.clone();
        let accounts = FILES.run(move || file.accounts()).await?.map_err(|error| {
            log_at!(Error, "cannot read the password file {}: {error}", self.path.display());
            StatusCode::INTERNAL_SERVER_ERROR
        })?;
        if password.len() > PASSWORD_LIMIT || password.contains(&0) {
            return Ok(false);
        }
        if accounts.by_name.get(user).is_some_and(|account| account.is_cached(password)) {
            return Ok(true);
        }
        let (user, password) = (user.to_vec(), password.to_vec());
        HASHES.run(move || accounts.verify(&user, &password)).await
    }

    fn accounts(&self) -> io::Result<Arc<Accounts>> {
        let current = version(&self.path.metadata()?);
        let mut latest = lock(&self.latest);
        if latest.version != current {
            *latest = Arc::new(Accounts::read(&self.path)?);
        }
        Ok(latest.clone())
    }
}

impl Accounts {
    fn read(path: &Path) -> io::Result<Self> {
        let mut file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() || metadata.len() > SIZE_LIMIT {
            return Err(io::Error::other("it is not a regular file of at most 64 MiB"));
        }
        let mut bytes = Vec::new();
        file.by_ref().take(SIZE_LIMIT).read_to_end(&mut bytes)?;
        let (hashes, unusable) = parse(bytes);
        if let [first, more @ ..] = &unusable[..] {
            let more = if more.is_empty() { String::new() } else { format!(" and {} more", more.len()) };
            let reason =
                "it is not USER:HASH with a supported hash, so it is ignored; write it with `htpasswd -B`";
            log_at!(Warn, "{}, line {first}{more}: {reason}", path.display());
        }
        let accounts =
            hashes.into_iter().map(|(name, hash)| (name, Account { hash, verified: OnceLock::new() }));
        Ok(Self { version: version(&metadata), by_name: accounts.collect() })
    }

    fn verify(&self, user: &[u8], password: &[u8]) -> bool {
        let Some(account) = self.by_name.get(user) else {
            // An unknown user costs the same work, so that timing does not reveal which users exist.
            std::hint::black_box(self.by_name.values().next().map(|it| hashes::verify(password, &it.hash)));
            return false;
        };
        // Another request may have brought the same password while this one waited.
        let is_right = account.is_cached(password) || hashes::verify(password, &account.hash);
        if is_right {
            account.verified.get_or_init(|| hashes::fingerprint(password, &account.hash));
        }
        is_right
    }
}

impl Account {
    fn is_cached(&self, password: &[u8]) -> bool {
        self.verified
            .get()
            .is_some_and(|known| known.ct_eq(&hashes::fingerprint(password, &self.hash)).into())
    }
}

/// Each user's first hash, and the numbers of the lines that let nobody in.
pub(crate) fn parse(bytes: Vec<u8>) -> (HashMap<Vec<u8>, String>, Vec<usize>) {
    let (mut by_name, mut unusable) = (HashMap::new(), Vec::new());
    for (index, line) in lines(&as_utf8(bytes)).enumerate() {
        let mut fields = line.split(|&byte| byte == b':');
        let (name, hash) = (fields.next().unwrap_or_default(), fields.next().unwrap_or_default());
        match String::from_utf8_lossy(hash.trim_ascii()) {
            _ if matches!(line, [] | [b'#', ..]) => {}
            hash if hashes::is_known(&hash) && !name.is_empty() => {
                by_name.entry(name.to_vec()).or_insert(hash.into());
            }
            _ => unusable.push(index + 1),
        }
    }
    (by_name, unusable)
}
