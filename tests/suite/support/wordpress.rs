//! Debian's WordPress as it is packaged, installed in a MariaDB of its own.
//!
//! It needs the packages in `tests/packages/wordpress.txt`, and root, since Debian's `wp-config.php` reads a
//! site's settings from `/etc/wordpress` alone. It reaches no other host, and responds under any name and
//! port.

use std::fs::{self, DirBuilder};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Stdio};

use tempfile::NamedTempFile;

use super::pool::TestDir;
use super::{printed, wait_until};

/// The document root. Some of its scripts and images are links into `/usr/share/javascript`.
pub(crate) const ROOT: &str = "/usr/share/wordpress";
pub(crate) const USER: &str = "editor";
pub(crate) const PASSWORD: &str = "correct horse";
pub(crate) const TITLE: &str = "A Test Blog";

const SETTINGS: &str = "<?php
define('DB_HOST', 'localhost:@DIR@/database/socket');
define('DB_PASSWORD', '');
define('WP_CONTENT_DIR', '@DIR@/wp-content');
define('WP_HOME', 'http://' . $_SERVER['HTTP_HOST']);
define('WP_SITEURL', WP_HOME);
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
";

/// The function and the filter keep the installer from sending mail and HTTP requests.
const INSTALL: &str = "<?php
function wp_new_blog_notification() {}
(new mysqli('localhost', 'root', '', '', 0, '@DIR@/database/socket'))->query('CREATE DATABASE wordpress');
define('WP_INSTALLING', true);
require '@ROOT@/wp-load.php';
require '@ROOT@/wp-admin/includes/upgrade.php';
add_filter('pre_http_request', fn() => new WP_Error('blocked', 'blocked'));
wp_install('@TITLE@', '@USER@', 'editor@example.org', false, '', '@PASSWORD@');
update_option('permalink_structure', '/%postname%/');
update_option('show_avatars', 0);
echo 'installed';
";

/// One site, with the post `/hello-world/`. Dropping it stops its database and removes its files.
pub(crate) struct WordPress {
    database: Child,
    settings: NamedTempFile,
    dir: TestDir,
}

impl WordPress {
    pub(crate) fn install() -> Self {
        let dir = TestDir::new();
        let fill = |text: &str| {
            let values = [("@ROOT@", ROOT), ("@TITLE@", TITLE), ("@USER@", USER), ("@PASSWORD@", PASSWORD)];
            let text = text.replace("@DIR@", dir.root().to_str().unwrap());
            values.into_iter().fold(text, |text, (name, value)| text.replace(name, value))
        };
        let settings =
            tempfile::Builder::new().prefix("config-fcgi-pm-").suffix(".php").tempfile_in("/etc/wordpress");
        let mut settings = settings.expect("cannot write in /etc/wordpress; run tests/run");
        settings.write_all(fill(SETTINGS).as_bytes()).unwrap();
        dir.write("install.php", fill(INSTALL));
        let content = ["-R", "/var/lib/wordpress/wp-content", "wp-content"];
        assert!(dir.command("cp").args(content).status().unwrap().success());

        let mut site = Self { database: start_database(&dir), settings, dir };
        wait_until("MariaDB to listen", || {
            assert_eq!(site.database.try_wait().unwrap(), None, "MariaDB has exited");
            UnixStream::connect(site.dir.path("database/socket")).is_ok()
        });
        let (name, value) = site.variable();
        let mut install = site.dir.command("php-cgi");
        install.args(["-q", "install.php"]).env(name, value).env("HTTP_HOST", "localhost");
        let output = printed(install.stdout(Stdio::piped()).output().unwrap());
        assert!(output.ends_with("installed"), "{output}");
        site
    }

    /// What selects this site. PHP needs it in its environment or as a FastCGI param.
    pub(crate) fn variable(&self) -> (&'static str, &str) {
        let name = self.settings.path().file_stem().and_then(|name| name.to_str()).unwrap();
        ("WORDPRESS_CONFIG", name.strip_prefix("config-").unwrap())
    }

    /// The directory to serve as `/wp-content`. Like Debian's own, it has links into [`ROOT`].
    pub(crate) fn content(&self) -> PathBuf {
        self.dir.path("wp-content")
    }
}

/// The server has no accounts, so it listens on no port, and in a directory that only this user can enter.
fn start_database(dir: &TestDir) -> Child {
    let directory = dir.path("database");
    DirBuilder::new().mode(0o700).create(&directory).unwrap();
    fs::create_dir(directory.join("data")).unwrap();
    let mut server = dir.command("/usr/sbin/mariadbd");
    server.args(["--no-defaults", "--user=root", "--skip-networking", "--skip-grant-tables"]);
    server.args(["--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0", "--debug-no-sync"]);
    server.arg(format!("--datadir={}/data", directory.display()));
    server.arg(format!("--socket={}/socket", directory.display()));
    server.spawn().expect("cannot run MariaDB; run tests/run")
}

impl Drop for WordPress {
    fn drop(&mut self) {
        let _ = self.database.kill();
        let _ = self.database.wait();
    }
}
