//! Real applications from Debian: WordPress with a MariaDB of its own, and Catalyst.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, io, thread};

use nix::sys::signal::Signal;

use crate::client::{Client, Job};
use crate::meter;
use crate::servers::{CLIENT_CORE, FCGI_PM, PEERS, POOL_CORE, Server, Subject, php_fpm};
use crate::trials::{Bench, Figures};

const WORKERS: usize = 8;
/// Long enough for either manager to have finished a reload.
const RELOAD_TIME: Duration = Duration::from_secs(3);

const AFTER_RELOAD: &str = "CPU after a reload ÷ warm";

const WORDPRESS_SETTINGS: &str = "<?php
define('DB_HOST', 'localhost:' . dirname(__DIR__) . '/socket');
define('DB_NAME', 'wordpress');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('WP_HOME', 'http://bench');
define('WP_SITEURL', WP_HOME);
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
$table_prefix = 'wp_';
require_once ABSPATH . 'wp-settings.php';
";

/// The function and the filter keep the installer from sending mail and HTTP requests.
const WORDPRESS_INSTALL: &str = "
function wp_new_blog_notification() {}
(new mysqli('localhost', 'root', '', '', 0, 'socket'))->query('CREATE DATABASE wordpress');
define('WP_INSTALLING', true);
require 'www/wp-load.php';
require 'www/wp-admin/includes/upgrade.php';
add_filter('pre_http_request', fn() => new WP_Error('blocked', 'blocked'));
wp_install('Benchmark', 'editor', 'editor@example.org', false, '', 'unused');
";

/// A copy of Debian's WordPress in the private directory of its database, which listens on no port.
pub(crate) struct WordPress(Server);

impl WordPress {
    pub(crate) fn install() -> io::Result<Self> {
        let mut database = Server::new(CLIENT_CORE, None)?;
        let directory = database.path().to_owned();
        let copy = "mkdir data; cp -RL /usr/share/wordpress www; cp -RL /var/lib/wordpress/wp-content www";
        // Some of the package's links lead to files that it does not ship.
        Command::new("sh").args(["-c", copy]).current_dir(&directory).stderr(Stdio::null()).status()?;
        fs::write(directory.join("www/wp-config.php"), WORDPRESS_SETTINGS)?;

        let mut command = database.command("/usr/sbin/mariadbd");
        command.args(["--no-defaults", "--user=root", "--skip-networking", "--skip-grant-tables"]);
        command.args(["--innodb-log-file-size=8M", "--debug-no-sync"]);
        command.arg(format!("--datadir={}/data", directory.display()));
        command.arg(format!("--socket={}/socket", directory.display()));
        database.spawn(&mut command)?;
        database.wait_until(&command, |target| target.connect().map(drop))?;

        let install = Command::new("php").args(["-r", WORDPRESS_INSTALL]).current_dir(&directory).output()?;
        if !install.status.success() {
            return Err(io::Error::other(format!("cannot install WordPress: {install:?}")));
        }
        Ok(Self(database))
    }

    fn index(&self) -> PathBuf {
        self.0.path().join("www/index.php")
    }
}

impl Bench<'_> {
    /// The front page, and then one page for each worker after a reload.
    pub(crate) fn wordpress(&self, subject: Subject) -> io::Result<Figures> {
        let site = match self.wordpress.get() {
            Some(site) => site,
            None => WordPress::install().map(|site| self.wordpress.get_or_init(|| site))?,
        };
        let mut pool = Server::new(POOL_CORE, Some(site.index()))?;
        // After its reload, each of PHP-FPM's processes compiles WordPress, all on one core.
        pool.target.timeout = Duration::from_secs(30);
        let mut command = pool.command(if subject.is_ours() { FCGI_PM.into() } else { php_fpm()? });
        if subject.is_ours() {
            command.args(["php", "--ready-path", "http://bench/", "--fpm-config"]);
            command.current_dir(site.0.path().join("www"));
        } else {
            command.args(["-F", "-R", "-y"]);
        }
        command.arg(pool.configure_php_fpm(WORKERS)?);
        let pool = pool.start(command, 1, Job::Page)?;
        let mut figures = self.measure(&pool, &pool.target, Job::Page, (WORKERS, 1), 10 * WORKERS)?;
        let warm = cpu_for_a_page_each(&pool)?;
        pool.signal(Signal::SIGUSR2)?;
        thread::sleep(RELOAD_TIME);
        figures.push((AFTER_RELOAD, cpu_for_a_page_each(&pool)? / warm));
        Ok(figures)
    }

    pub(crate) fn catalyst(&self, subject: Subject) -> io::Result<Figures> {
        let (pool, count) = (Server::new(POOL_CORE, Some(PathBuf::new()))?, WORKERS.to_string());
        let application = Path::new(PEERS).join("catalyst.pl");
        let plackup = ["plackup", "-s", "FCGI", "-E", "deployment", "--nproc", &count];
        let mut command;
        match subject {
            Subject::Uwsgi => command = pool.uwsgi(WORKERS, "catalyst.pl"),
            Subject::Shared => {
                command = pool.command(FCGI_PM);
                command.args(["run", "--shared", "-n", &count, "--listen"]).arg(&pool.target.socket);
                command.arg("--").args(plackup).arg(application);
            }
            _ => {
                command = pool.command(plackup[0]);
                command.args(&plackup[1..]).arg("--listen").arg(&pool.target.socket).arg(application);
            }
        }
        let pool = pool.start(command, 1, Job::Small)?;
        self.measure(&pool, &pool.target, Job::Small, (WORKERS, 1), 100 * WORKERS)
    }
}

/// The CPU time, in seconds, for as many pages at once as there are workers.
fn cpu_for_a_page_each(pool: &Server) -> io::Result<f64> {
    let (request, before) = (pool.target.encode_request(Job::Page), meter::cpu(&pool.process_tree()));
    thread::scope(|scope| {
        let send = || Client::new(&pool.target, 1).send(&request).map(drop);
        let clients: Vec<_> = (0..WORKERS).map(|_| scope.spawn(send)).collect();
        clients.into_iter().try_for_each(|it| it.join().map_err(|_| io::Error::other("a client panicked"))?)
    })?;
    Ok(meter::cpu(&pool.process_tree()).saturating_sub(before).as_secs_f64())
}
