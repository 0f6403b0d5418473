//! Finds false BGP information in MRT files and BMP feeds.

use std::{path::PathBuf, process::ExitCode};

/// Check BGP data for hijacks, forged paths and other false routes.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// MRT tables and updates: plain, gzip or bzip2, in any order
    pub files: Vec<PathBuf>,
    /// Print one JSON finding a line
    #[arg(long)]
    pub json: bool,
}

/// Runs the audit and returns the process's exit status.
pub fn run(_args: Args) -> ExitCode {
    eprintln!("error: the audit is not part of this build");
    ExitCode::FAILURE
}
