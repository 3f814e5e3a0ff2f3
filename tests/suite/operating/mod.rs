//! Settings files, sizing, dispatch models, status and logs.

mod dispatch;
mod seeing;
