//! Lets a test or a benchmark run itself as `fatih audit`, which lives in another crate.

use std::{
    env,
    path::PathBuf,
    process::{Command, ExitCode},
};

use clap::Parser;

#[derive(Parser)]
enum Fatih {
    Audit(fatih_audit::Args),
}

pub fn become_the_audit() -> Option<ExitCode> {
    env::args().nth(1).filter(|word| word == "audit")?;
    let Fatih::Audit(args) = Fatih::parse();
    Some(fatih_audit::run(args))
}

pub fn command() -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.arg("audit");
    command
}

/// A file or folder of the public BGP data. A relative `FATIH_DATA` starts at the workspace.
pub fn data(name: &str) -> PathBuf {
    let folder = env::var_os("FATIH_DATA").expect("FATIH_DATA names the folder of public data");
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).join("bgp").join(name)
}

/// Every public MRT file.
pub fn mrt_files() -> Vec<PathBuf> {
    let folders = ["mrt", "youtube-2008"].map(|name| data(name).read_dir().unwrap());
    folders.into_iter().flatten().map(|entry| entry.unwrap().path()).collect()
}
