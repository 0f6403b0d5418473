//! `fatih audit` without the rest of `fatih`.

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: fatih_audit::Args,
}

fn main() -> ExitCode {
    fatih_audit::run(Command::parse().args)
}
