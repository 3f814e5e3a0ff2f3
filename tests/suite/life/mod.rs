//! A pool's life: starting, stopping, reloading, recycling, and healing.

mod app;
mod control;
mod foreign;
mod healing;
mod hooks;
mod large;
mod listening;
mod orphans;
mod pid_file;
mod recycling;
mod reloading;
mod shortage;
mod starting;
mod stopping;
mod timeouts;
