//! `fatih plan`: what Fatih would cost on a network, from a map of it or from the IGP's database.

#![forbid(unsafe_code)]

mod args;
mod census;
mod command;
mod network;
mod read;
mod report;

pub use args::Args;
pub use command::{print, run};
pub use network::{Link, Network};
pub use read::ParseError;
