//! Behind real web servers, configured as `docs/web-servers.md` says.

mod authorizers;
mod disruption;
mod exchanges;
mod load;
mod manual;
mod stack;
