//! A pool's life: starting, stopping, reloading, recycling, and healing.

mod app;
mod canary;
mod control;
mod crashes;
mod exhaustion;
mod external_loop;
mod hooks;
mod large_pools;
mod listening;
mod orphans;
mod overload;
mod pid_file;
mod recycling;
mod reloading;
mod starting;
mod stopping;
mod timeouts;
