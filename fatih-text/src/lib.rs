//! Text for and from people: the files that they type, however their editor saved them, and manuals.

#![forbid(unsafe_code)]

pub mod duration;
mod error;
mod file;
mod manual;
mod settings;
mod words;

pub use duration::{DurationError, parse_duration};
pub use error::Error;
pub use file::read;
pub use manual::write_manuals;
pub use settings::{parse_toml, read_toml};
pub use words::{nearest, printable};
