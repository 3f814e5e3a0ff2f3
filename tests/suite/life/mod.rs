//! The life of a pool: starts, stops, reloads, recycling and deaths.
