//! The one list of settings.

/// Calls the macro `$then` with every setting.
///
/// An entry reads `name(kind "VALUE"): Type = default, when a change takes effect;`. The comment
/// is both the flag's help and the builder method's documentation, and the kind selects that
/// method's signature.
macro_rules! for_each_setting {
    ($then:ident) => {
        $then! {
            "Sockets" {
                /// Listen on this address: a path, `unix:PATH`, `@abstract`, `HOST:PORT`, `[::1]:PORT`
                /// or a bare port on loopback for FastCGI; `http://HOST:PORT` or `https://HOST:PORT` for
                /// browsers. May be repeated, or be a list with commas. Without it: systemd's sockets, else a
                /// listener on descriptor 0, else `127.0.0.1:9000`.
                listen(list "ADDRESS"): Vec<Address> = Vec::new(), Restart;
                /// How many connections may wait in each socket's queue. The kernel caps it at
                /// `net.core.somaxconn`.
                backlog(number "N"): u32 = 4096, Restart;
                /// The permissions of socket files, in octal.
                socket_mode(mode "MODE"): Mode = Mode(0o660), Restart;
                /// The owner of socket files: `USER`, `USER:GROUP` or `:GROUP`, by name or number. By
                /// default, the workers' user and group.
                socket_owner(text "OWNER"): Option<Owner> = None, Restart;
                /// Accept TCP connections only from this IP address or CIDR network. May be repeated,
                /// or be a list with commas.
                allow(list "NETWORK"): Vec<Network> = Vec::new(), Reload;
            }
            "Pool" {
                /// How many workers to run; by default one for each CPU that the cgroup allows. With 0 and
                /// no `max-processes`, serve in the calling process, with no manager.
                processes(number "N"): Option<u32> = None, Reload;
                /// Start more workers, up to this many, when requests have to wait.
                max_processes(number "N"): Option<u32> = None, Reload;
                /// Retire a worker beyond `processes` that has been idle for this long. 0 is never.
                idle_timeout(duration "DURATION"): Duration = Duration::from_secs(10), Reload;
                /// Serve this many requests at once in each worker, on as many threads. In an asynchronous
                /// worker, the threads of its runtime.
                threads(number "N"): u32 = 1, Reload;
                /// Serve up to this many requests at once in each asynchronous worker, which a program has
                /// if it calls `serve_async`. Unless it is set, 256.
                concurrency(number "N"): Option<u32> = None, Reload;
                /// Run each request in a fresh copy of its worker.
                fork_per_request(switch): bool = false, Reload;
                /// Wait this long between starting one worker of a generation and the next.
                start_delay(duration "DURATION"): Duration = Duration::ZERO, Reload;
                /// Kill a program or worker that is not ready after this long. 0 is no limit.
                start_timeout(duration "DURATION"): Duration = Duration::from_secs(60), Reload;
            }
            "Tasks" {
                /// Run a shell command every so often, in a supervised process, as in `5m ./clean-up`.
                /// May be repeated.
                task(list "'EVERY COMMAND'"): Vec<TaskCommand> = Vec::new(), Reload;
                /// How many runs of one task may overlap.
                max_tasks(number "N"): u32 = 1, Reload;
            }
            "Lifecycle" {
                /// Keep the manager's pid in this file, locked, while it runs.
                pid_file(path "FILE"): Option<PathBuf> = None, Restart;
                /// On a stop or a reload, kill workers that have not finished after this long. Unlike other
                /// timeouts, 0 is not unlimited: it kills them at once.
                die_timeout(duration "DURATION"): Duration = Duration::from_secs(30), Reload;
                /// On a stop, fail `/ready` and go on serving for this long first.
                stop_delay(duration "DURATION"): Duration = Duration::ZERO, Reload;
                /// In a reload, let one new worker serve beside the old ones for this long first, and give
                /// the reload up if it fails clearly more often than they do. 0 is no trial.
                canary(duration "DURATION"): Duration = Duration::ZERO, Reload;
                /// What HUP does: `stop` or `reload`.
                on_hup(choice "ACTION"): OnHup = OnHup::Stop, Reload;
                /// Stop gracefully when the process that started the manager ends.
                exit_with_parent(switch): bool = false, Restart;
                /// Go into the background. The command returns once the pool is serving, or fails with
                /// the reason.
                daemon(switch): bool = false, Restart;
            }
            "Privileges" {
                /// Run everything but the manager as this user, with that user's groups.
                user(text "USER"): Option<User> = None, Reload;
                /// Run everything but the manager with this primary group.
                group(text "GROUP"): Option<Group> = None, Reload;
                /// Run everything but the manager in this folder, which is inside `chroot` if that is set.
                chdir(path "DIR"): Option<PathBuf> = None, Reload;
                /// Run everything but the manager with this folder as the root.
                chroot(path "DIR"): Option<PathBuf> = None, Reload;
                /// The umask of everything but the manager, in octal.
                umask(mode "MODE"): Option<Mode> = None, Reload;
                /// The open-files limit of everything but the manager. Root may go above the hard limit,
                /// and the manager's then rises too.
                open_files(number "N"): Option<u32> = None, Reload;
            }
            "Recycling" {
                /// Replace a worker after this many requests, less up to 10%. 0 is no limit.
                max_requests(number "N"): u32 = 0, Reload;
                /// Replace a worker whose private memory passes this many bytes, less up to 10%. 0 is
                /// no limit.
                max_memory(size "SIZE"): Size = Size(0), Reload;
                /// Replace a worker of this age, less up to 10%. 0 is no limit.
                max_age(duration "DURATION"): Duration = Duration::ZERO, Reload;
            }
            "Limits" {
                /// Kill a worker that spends longer than this on one request. 0 is no limit.
                request_timeout(duration "DURATION"): Duration = Duration::ZERO, Reload;
                /// Answer 503 to a request that has waited this long for a worker, and skip a GET or HEAD
                /// whose client left while it waited. 0 is no limit.
                queue_timeout(duration "DURATION"): Duration = Duration::ZERO, Reload;
                /// Drop a connection that takes this long to send its params, or pauses this long in
                /// its body. 0 is no limit.
                read_timeout(duration "DURATION"): Duration = Duration::from_secs(60), Reload;
                /// Drop a connection that takes none of its response for this long. 0 is no limit.
                write_timeout(duration "DURATION"): Duration = Duration::from_secs(60), Reload;
                /// Close a kept connection that is idle for this long. Keep it above the web server's
                /// own limit, so that the web server closes first. 0 is no limit.
                keepalive_timeout(duration "DURATION"): Duration = Duration::from_secs(600), Reload;
                /// Answer 431 to a request with more bytes of params than this. 0 is no limit.
                max_params(size "SIZE"): Size = Size(1 << 20), Reload;
                /// Answer 413 to a request with more bytes of body than this. 0 is no limit.
                max_body(size "SIZE"): Size = Size(1 << 30), Reload;
                /// How many kept or slow connections the pool holds. The hard open-files limit caps it.
                max_connections(number "N"): u32 = 16384, Restart;
            }
            "HTTP" {
                /// On HTTP addresses, send the files in this folder and have the pool run its PHP scripts.
                /// Other paths go to its `index.php`, or else to the pool. For hosts, rewrites and
                /// passwords, write `[[site]]` tables in the settings file instead.
                document_root(path "DIR"): Option<PathBuf> = None, Reload;
                /// Let links in a served folder lead into this folder. May be repeated.
                follow_links(list "DIR"): Vec<PathBuf> = Vec::new(), Reload;
                /// Let an application's `X-Sendfile` header name files in this folder. May be repeated.
                sendfile_root(list "DIR"): Vec<PathBuf> = Vec::new(), Reload;
                /// Take an HTTP client's address and scheme from `X-Forwarded-For` and `X-Forwarded-Proto`
                /// if the peer is this IP address or in this CIDR network. May be repeated.
                trusted_proxy(list "NETWORK"): Vec<Network> = Vec::new(), Reload;
                /// The certificate chain for `https://` addresses, as a PEM file. It is read again at
                /// each reload.
                tls_certificate(path "FILE"): Option<PathBuf> = None, Reload;
                /// The certificate's private key, as a PEM file, unless it is in the certificate's file.
                /// Only the manager needs permission to read it.
                tls_key(path "FILE"): Option<PathBuf> = None, Reload;
                /// Answer 431 to an HTTP request with more bytes of headers than this. Less than 8KiB
                /// counts as 8KiB.
                http_max_header(size "SIZE"): Size = Size(64 << 10), Reload;
                /// Drop an HTTP client that takes this long over its TLS handshake and headers. 0 is no
                /// limit.
                http_header_timeout(duration "DURATION"): Duration = Duration::from_secs(30), Reload;
                /// Close an HTTP connection that is idle for this long. 0 is no limit.
                http_keepalive_timeout(duration "DURATION"): Duration = Duration::from_secs(75), Reload;
                /// Close an HTTP connection after this many requests. 0 is no limit.
                http_max_requests(number "N"): u32 = 10_000, Reload;
                /// How many HTTP connections are open at once; more wait in the socket's queue. The
                /// open-files limit caps it. 0 is no other limit.
                http_max_connections(number "N"): u32 = 10_000, Reload;
                /// Hold up to this much of one response in a temporary file for a slow HTTP client.
                /// Beyond it, the application waits for the client.
                http_max_buffer(size "SIZE"): Size = Size(256 << 20), Reload;
                /// The most that all uploads and responses together hold in temporary files.
                http_max_spool(size "SIZE"): Size = Size(4 << 30), Reload;
                /// The `[[site]]` tables of the settings file. There is no such flag or method.
                site(tables "TABLES"): Vec<sites::VirtualHost> = Vec::new(), Reload;
            }
            "Logging and status" {
                /// Read settings from this TOML file, at the start and at each reload. Flags win over it.
                config(path "FILE"): Option<PathBuf> = None, Reload;
                /// The name that the pool's processes show in `ps`, in place of the program's.
                title(text "NAME"): Option<OsString> = None, Reload;
                /// Take commands such as `fcgi-pm reload` on this Unix socket, which has mode 0600.
                control(path "SOCKET"): Option<PathBuf> = None, Restart;
                /// Answer `/ping`, `/ready`, `/status` and `/metrics` on this FastCGI, `http://` or
                /// `https://` address, from outside the pool.
                status_listen(text "ADDRESS"): Option<Address> = None, Restart;
                /// Log to this file, or to `syslog`, instead of standard error. It also gets what workers
                /// print. USR1 opens it again.
                log_file(text "FILE"): Option<LogTarget> = None, Restart;
                /// The form of log lines: `text` or `json`.
                log_format(choice "FORMAT"): LogFormat = LogFormat::Text, Restart;
                /// Log each request to this file, to `syslog`, or with `-` to standard output.
                access_log(text "FILE"): Option<LogTarget> = None, Restart;
                /// Log a request that has run for this long, while it is still running. 0 is never.
                slow_after(duration "DURATION"): Duration = Duration::ZERO, Reload;
            }
            "Programs" {
                /// The program to run, or for `cgi` the one script to run, and then its arguments.
                program(list "PROGRAM"): Vec<OsString> = Vec::new(), Reload;
                /// Set this variable for the program, as `KEY=VALUE`. May be repeated.
                env(list "KEY=VALUE"): Vec<Variable> = Vec::new(), Reload;
            }
            "FastCGI programs" {
                /// Start the program with no variables but those given by `env`.
                clear_env(switch): bool = false, Reload;
                /// The signal that asks an idle program to exit, by name or number. TERM by default.
                stop_signal(text "SIGNAL"): Option<Signal> = None, Reload;
                /// Count a program as ready only when it answers a GET of this path or URL with a status
                /// below 400. May be repeated, to fill the program's caches before it gets traffic.
                ready_path(list "PATH"): Vec<OsString> = Vec::new(), Reload;
                /// Run one instance of the program for all workers. It must serve as many requests at
                /// once, by its own processes or threads, as `FCGI_PM_CONCURRENCY` in its environment says.
                shared(switch): bool = false, Reload;
                /// Run PHP-FPM as the shared program, as `fcgi-pm php` does.
                php_fpm(switch): bool = false, Reload;
                /// Run PHP-FPM with this php-fpm.conf or pool file. Its socket, user, size and limits
                /// become the defaults of our settings.
                fpm_config(path "FILE"): Option<PathBuf> = None, Reload;
                /// The pool to run, if the file of `fpm-config` has several.
                pool(text "NAME"): Option<OsString> = None, Reload;
                /// When the program exits between reloads, start the file that has its name now, and not
                /// the one that its generation began with.
                restart_from_disk(switch): bool = false, Reload;
                /// Give the program the public socket itself. Requests cost nothing extra, and the
                /// pool sees none of them.
                direct(switch): bool = false, Restart;
            }
            "CGI scripts" {
                /// Run only scripts inside this folder, or this one script. May be repeated.
                root(list "DIR"): Vec<PathBuf> = Vec::new(), Reload;
                /// Send a script's standard error to the web server's log instead of ours, for as long
                /// as its response lasts.
                forward_stderr(switch): bool = false, Reload;
                /// Pass our own environment on to scripts. A request's params override it.
                inherit_env(switch): bool = false, Reload;
                /// Let a script finish when its client has gone, as fcgiwrap does. By default it is stopped.
                ignore_client_abort(switch): bool = false, Reload;
            }
        }
    };
}
pub(crate) use for_each_setting;
