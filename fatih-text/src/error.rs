use std::{
    io,
    path::{Path, PathBuf},
};

use crate::printable;

/// Why a file could not be read. Each message is whole: it names the file and the cause.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The operating system refused.
    #[error("cannot read {}: {cause}", path.display())]
    Io {
        /// The file.
        path: PathBuf,
        /// What the operating system said.
        cause: io::Error,
    },
    /// The file is larger than any of its kind should be.
    #[error("{} is larger than the limit of {limit} bytes; is it the right file?", path.display())]
    TooLarge {
        /// The file.
        path: PathBuf,
        /// The limit, in bytes.
        limit: u64,
    },
    /// The file is in a legacy code page, or is not text.
    #[error("{}, line {line}: not UTF-8 or UTF-16 text; save the file as UTF-8", path.display())]
    Encoding {
        /// The file.
        path: PathBuf,
        /// The first line that cannot be decoded, from 1.
        line: usize,
    },
    /// The text does not say what it should.
    #[error("{}: {}", place(path, *line), printable(message))]
    Invalid {
        /// The file.
        path: PathBuf,
        /// The line at fault, from 1, where there is one.
        line: Option<usize>,
        /// What is wrong.
        message: String,
    },
}

fn place(path: &Path, line: Option<usize>) -> String {
    match line {
        Some(line) => format!("{}, line {line}", path.display()),
        None => path.display().to_string(),
    }
}
