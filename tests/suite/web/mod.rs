//! Behind real web servers, configured as `docs/web-servers.md` says.

mod authorizers;
mod exchanges;
mod load;
mod manual;
mod stack;
mod upheaval;
