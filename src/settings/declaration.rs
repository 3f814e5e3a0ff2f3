//! The one list of settings.

/// Calls the macro `$then` with every setting.
///
/// An entry reads `name(kind "VALUE"): Type = default, when a change takes effect;`. The comment
/// is both the flag's help and the builder method's documentation, and the kind selects that
/// method's signature. `fcgi-pm -h` shows only the comment's first sentence.
macro_rules! for_each_setting {
    ($then:ident) => {
        $then! {
            "Sockets" {
                /// Listen on this socket path, `HOST:PORT` or `http://HOST:PORT`. FastCGI also takes
                /// `unix:PATH`, `@abstract`, `[::1]:PORT` or a bare port on loopback, and HTTP
                /// `https://HOST:PORT`. May be repeated or comma-separated. By default: systemd's sockets,
                /// else a listener on file descriptor 0, else `127.0.0.1:9000`.
                listen(list "ADDRESS"): Vec<Address> = Vec::new(), Restart;
                /// The length of each socket's listen queue. The kernel caps it at `net.core.somaxconn`.
                backlog(number "N"): u32 = 4096, Restart;
                /// The permissions of socket files, in octal.
                socket_mode(mode "MODE"): Mode = Mode(0o660), Restart;
                /// The owner of socket files. Write `USER`, `USER:GROUP` or `:GROUP`, by name or number. By
                /// default, the workers' user and group.
                socket_owner(text "OWNER"): Option<Owner> = None, Restart;
                /// Accept TCP connections only from this IP address or CIDR network. May be repeated or
                /// comma-separated.
                allow(list "NETWORK"): Vec<Network> = Vec::new(), Reload;
            }
            "Pool" {
                /// The number of workers. By default, one for each CPU that the cgroup allows. With 0 and
                /// no `max-processes`, serve in the calling process, with no manager.
                processes(number "N"): Option<u32> = None, Reload;
                /// Scale up to this many workers when requests are waiting.
                max_processes(number "N"): Option<u32> = None, Reload;
                /// Stop a worker beyond `processes` that has been idle for this long. 0 is never.
                idle_timeout(duration "DURATION"): Duration = Duration::from_secs(10), Reload;
                /// Serve this many requests at once in each worker, on as many threads. In an asynchronous
                /// worker, the threads of its runtime.
                threads(number "N"): u32 = 1, Reload;
                /// Serve up to this many requests at once in each worker of a program that calls
                /// `serve_async`. By default, 256.
                concurrency(number "N"): Option<u32> = None, Reload;
                /// Run each request in a new child process of its worker.
                fork_per_request(switch): bool = false, Reload;
                /// Wait this long between starting one worker of a generation and the next.
                start_delay(duration "DURATION"): Duration = Duration::ZERO, Reload;
                /// Kill a program or worker that is not ready after this long. 0 is no limit.
                start_timeout(duration "DURATION"): Duration = Duration::from_secs(60), Reload;
            }
            "Tasks" {
                /// Run a shell command periodically, in a supervised process, as in `5m ./clean-up`. May be
                /// repeated.
                task(list "'EVERY COMMAND'"): Vec<TaskCommand> = Vec::new(), Reload;
                /// How many runs of one task may overlap.
                max_tasks(number "N"): u32 = 1, Reload;
            }
            "Lifecycle" {
                /// Write the manager's pid to this file. It stays locked while the manager runs.
                pid_file(path "FILE"): Option<PathBuf> = None, Restart;
                /// On a stop or a reload, kill workers that have not finished after this long. Unlike other
                /// timeouts, 0 is not unlimited: it kills them at once.
                die_timeout(duration "DURATION"): Duration = Duration::from_secs(30), Reload;
                /// On a stop, fail `/ready` and keep serving for this long first.
                stop_delay(duration "DURATION"): Duration = Duration::ZERO, Reload;
                /// In a reload, first run one new worker beside the old ones for this long. Abort the
                /// reload if it fails clearly more often than they do. 0 is no trial.
                canary(duration "DURATION"): Duration = Duration::ZERO, Reload;
                /// What HUP does: `stop` or `reload`.
                on_hup(choice "ACTION"): OnHup = OnHup::Stop, Reload;
                /// Stop gracefully when the manager's parent process exits.
                exit_with_parent(switch): bool = false, Restart;
                /// Run in the background. The command returns once the pool is serving, or fails with the
                /// reason.
                daemon(switch): bool = false, Restart;
            }
            "Privileges" {
                /// Run every process that reads requests as this user, with that user's groups.
                user(text "USER"): Option<User> = None, Reload;
                /// Run every process that reads requests with this primary group.
                group(text "GROUP"): Option<Group> = None, Reload;
                /// Run everything but the manager in this directory, which is inside `chroot` if that is set.
                chdir(path "DIR"): Option<PathBuf> = None, Reload;
                /// Chroot everything but the manager to this directory.
                chroot(path "DIR"): Option<PathBuf> = None, Reload;
                /// The umask of everything but the manager, in octal.
                umask(mode "MODE"): Option<Mode> = None, Reload;
                /// The open-files limit of everything but the manager. Root may exceed the hard limit,
                /// which raises the manager's too.
                open_files(number "N"): Option<u32> = None, Reload;
            }
            "Recycling" {
                /// Replace a worker after this many requests. Jitter lowers it by up to 10%. 0 is no limit.
                max_requests(number "N"): u32 = 0, Reload;
                /// Replace a worker whose private memory exceeds this. Jitter lowers it by up to 10%. 0 is
                /// no limit.
                max_memory(size "SIZE"): Size = Size(0), Reload;
                /// Replace a worker of this age. Jitter lowers it by up to 10%. 0 is no limit.
                max_age(duration "DURATION"): Duration = Duration::ZERO, Reload;
            }
            "Limits" {
                /// Kill a worker whose request runs longer than this. 0 is no limit.
                request_timeout(duration "DURATION"): Duration = Duration::ZERO, Reload;
                /// Respond with 503 to a request that has waited this long for a worker, and skip a GET or
                /// HEAD whose client disconnected meanwhile. 0 is no limit.
                queue_timeout(duration "DURATION"): Duration = Duration::ZERO, Reload;
                /// Drop a connection that takes this long to send its params, or pauses this long in
                /// its body. 0 is no limit.
                read_timeout(duration "DURATION"): Duration = Duration::from_secs(60), Reload;
                /// Drop a connection that reads none of its response for this long. 0 is no limit.
                write_timeout(duration "DURATION"): Duration = Duration::from_secs(60), Reload;
                /// Close a keep-alive connection that is idle for this long. Set it above the web server's
                /// timeout, so that the web server closes first. 0 is no limit.
                keepalive_timeout(duration "DURATION"): Duration = Duration::from_secs(600), Reload;
                /// Respond with 431 to a request whose params exceed this. 0 is no limit.
                max_params(size "SIZE"): Size = Size(1 << 20), Reload;
                /// Respond with 413 to a request whose body exceeds this. 0 is no limit.
                max_body(size "SIZE"): Size = Size(1 << 30), Reload;
                /// How many keep-alive or slow connections the pool holds. The hard open-files limit caps
                /// it.
                max_connections(number "N"): u32 = 16384, Restart;
            }
            "HTTP" {
                /// Serve this directory on HTTP addresses. The pool runs its PHP scripts. Other paths go to
                /// its `index.php`, or else to the pool. For virtual hosts, rewrites and passwords, use
                /// `[[site]]` tables instead.
                document_root(path "DIR"): Option<PathBuf> = None, Reload;
                /// Let symlinks in a served directory point into this directory. May be repeated.
                follow_links(list "DIR"): Vec<PathBuf> = Vec::new(), Reload;
                /// Let an application's `X-Sendfile` header name files in this directory. May be repeated.
                sendfile_root(list "DIR"): Vec<PathBuf> = Vec::new(), Reload;
                /// Take an HTTP client's address and scheme from `X-Forwarded-For` and `X-Forwarded-Proto`
                /// if the peer is this IP address or in this CIDR network. May be repeated.
                trusted_proxy(list "NETWORK"): Vec<Network> = Vec::new(), Reload;
                /// The PEM certificate chain for `https://` addresses. Each reload rereads it.
                tls_certificate(path "FILE"): Option<PathBuf> = None, Reload;
                /// The certificate's PEM private key. By default it is in the certificate's file. Only the
                /// manager needs permission to read it.
                tls_key(path "FILE"): Option<PathBuf> = None, Reload;
                /// Respond with 431 to an HTTP request whose headers exceed this. Less than 8KiB counts as
                /// 8KiB.
                http_max_header(size "SIZE"): Size = Size(64 << 10), Reload;
                /// Drop an HTTP client that takes this long over its TLS handshake and headers. 0 is no
                /// limit.
                http_header_timeout(duration "DURATION"): Duration = Duration::from_secs(30), Reload;
                /// Close an HTTP connection that is idle for this long. 0 is no limit.
                http_keepalive_timeout(duration "DURATION"): Duration = Duration::from_secs(75), Reload;
                /// Close an HTTP connection after this many requests. 0 is no limit.
                http_max_requests(number "N"): u32 = 10_000, Reload;
                /// How many HTTP connections may be open; more wait in the listen queue. The open-files
                /// limit caps it. 0 is no other limit.
                http_max_connections(number "N"): u32 = 10_000, Reload;
                /// Buffer up to this much of one response in a temporary file for a slow HTTP client.
                /// Beyond it, the application waits.
                http_max_buffer(size "SIZE"): Size = Size(256 << 20), Reload;
                /// The total size of all uploads and responses in temporary files.
                http_max_spool(size "SIZE"): Size = Size(4 << 30), Reload;
                /// The `[[site]]` tables of the settings file. There is no such flag or method.
                site(tables "TABLES"): Vec<sites::VirtualHost> = Vec::new(), Reload;
            }
            "Logging and status" {
                /// Read settings from this TOML file. Each reload rereads it. Flags override it.
                config(path "FILE"): Option<PathBuf> = None, Reload;
                /// The name that the pool's processes show in `ps`, instead of the program's.
                title(text "NAME"): Option<OsString> = None, Reload;
                /// Accept commands such as `fcgi-pm reload` on this Unix socket. Its mode is 0600.
                control(path "SOCKET"): Option<PathBuf> = None, Restart;
                /// Serve `/ping`, `/ready`, `/status` and `/metrics` here. The address is FastCGI,
                /// `http://` or `https://`, and needs no free worker.
                status_listen(text "ADDRESS"): Option<Address> = None, Restart;
                /// Log to this file or `syslog` instead of standard error. It also gets the workers'
                /// output. USR1 reopens it.
                log_file(text "FILE"): Option<LogTarget> = None, Restart;
                /// The format of log lines: `text` or `json`.
                log_format(choice "FORMAT"): LogFormat = LogFormat::Text, Restart;
                /// Log requests to this file, `syslog`, or `-` for standard output.
                access_log(text "FILE"): Option<LogTarget> = None, Restart;
                /// Log a request that has run for this long, while it is still running. 0 is never.
                slow_after(duration "DURATION"): Duration = Duration::ZERO, Reload;
            }
            "Programs" {
                /// The program to run, or for `cgi` the one script, and its arguments.
                program(list "PROGRAM"): Vec<OsString> = Vec::new(), Reload;
                /// Set this environment variable for the program. May be repeated.
                env(list "KEY=VALUE"): Vec<Variable> = Vec::new(), Reload;
            }
            "FastCGI programs" {
                /// Start the program with only the variables of `env`.
                clear_env(switch): bool = false, Reload;
                /// The signal that asks an idle program to exit, by name or number. TERM by default.
                stop_signal(text "SIGNAL"): Option<Signal> = None, Reload;
                /// Request this path or URL before a new program gets traffic. The GET's status must be
                /// below 400. May be repeated, to warm caches.
                ready_path(list "PATH"): Vec<OsString> = Vec::new(), Reload;
                /// Run one instance of the program for all workers. Its own processes or threads must serve
                /// as many requests at once as its variable `FCGI_PM_CONCURRENCY` says.
                shared(switch): bool = false, Reload;
                /// Run PHP-FPM as the shared program, as `fcgi-pm php` does.
                php_fpm(switch): bool = false, Reload;
                /// Run PHP-FPM with this php-fpm.conf or pool file. Its socket, user, size and limits
                /// become the defaults.
                fpm_config(path "FILE"): Option<PathBuf> = None, Reload;
                /// The pool to run, if `fpm-config` has several.
                pool(text "NAME"): Option<OsString> = None, Reload;
                /// When the program exits between reloads, start the file now on disk, not the version that
                /// its generation began with.
                restart_from_disk(switch): bool = false, Reload;
                /// Let the program accept on the public socket itself. This has no overhead, and the pool
                /// sees no requests.
                direct(switch): bool = false, Restart;
            }
            "CGI scripts" {
                /// Run only scripts in this directory, or this one script. May be repeated.
                root(list "DIR"): Vec<PathBuf> = Vec::new(), Reload;
                /// Send a script's standard error to the web server's log. After its response, it goes to
                /// the pool's log.
                forward_stderr(switch): bool = false, Reload;
                /// Pass the pool's environment on to scripts. A request's params override it.
                inherit_env(switch): bool = false, Reload;
                /// Let a script finish after its client disconnects. fcgiwrap does so. By default it is
                /// stopped.
                ignore_client_abort(switch): bool = false, Reload;
            }
        }
    };
}
pub(crate) use for_each_setting;
