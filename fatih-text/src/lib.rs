//! The one place that reads the files people type, however their editor saved them.

#![forbid(unsafe_code)]

pub mod duration;
mod error;
mod file;
mod settings;
mod words;

pub use duration::{DurationError, parse_duration};
pub use error::Error;
pub use file::read;
pub use settings::{parse_toml, read_toml};
pub use words::{nearest, printable};
