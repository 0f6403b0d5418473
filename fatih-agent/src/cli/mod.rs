//! The command line.

mod check;
mod clear;
mod explain;
mod log;
mod policy;

use std::{
    io::{self, IsTerminal, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use serde_json::json;
use tracing_subscriber::{
    Registry,
    fmt::{
        FmtContext, FormatEvent, FormatFields,
        format::{DefaultFields, Writer},
    },
};

use crate::{
    BadInput, Interposer, PrivateKey,
    config::Config,
    control::{self, Request},
    daemon, doctor, frr,
    report::{Status, VERSION, words},
};

/// Notices when another router drops, fabricates, modifies, reorders or delays traffic, and routes around it.
#[derive(Parser)]
#[command(name = "fatih", version)]
struct Cli {
    /// The configuration file [default: /etc/fatih/fatih.toml]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON, for programs
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a new private key, and print its public key for the roster
    Keygen {
        /// Where to write it. An existing file is never overwritten
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Print this router's public key, for the roster
    Pubkey,
    /// Run the agent in the foreground. SIGTERM stops it, and SIGHUP reloads the roster, the policy and peers.allow-older
    Run,
    /// Show the segments, suspicions, responses and coverage
    Status,
    /// Say which segments watch the traffic between two addresses, or why none does and what would mend that
    Explain(explain::Args),
    /// Print what the whole network does now, as a policy file
    Policy(policy::Args),
    /// Read the suspicion log
    Log(log::Args),
    /// End suspicions that this router raised, and undo its responses
    Clear(clear::Args),
    /// Remove Fatih's routes and costs from this router, and switch its responses off until the agent is reloaded or restarted. Works without an agent too
    Undo,
    /// Check the configuration, the key, the roster and the policy, without privileges or FRR
    Check,
    /// Check the kernel, FRR, hooks, policy, firewall and peers, and name the fix for each fault
    Doctor,
    /// Work out what a deployment would cost, from a topology file or the running FRR
    Plan(fatih_plan::Args),
    /// Check BGP routing information
    Audit(Box<fatih_audit::Args>),
    /// Write man pages and shell completions under a folder such as /usr/local/share
    #[command(hide = true)]
    Manuals { share: PathBuf },
}

/// Where results go.
#[derive(Clone, Copy)]
struct Output {
    json: bool,
    style: words::Style,
}

impl Output {
    fn print(self, json: &impl serde::Serialize, words: impl FnOnce() -> String) -> Result<()> {
        let text = if self.json { serde_json::to_string(json)? } else { words() };
        Ok(writeln!(io::stdout(), "{text}")?)
    }
}

/// Runs the `fatih` command.
pub fn main(interposer: Option<Box<dyn Interposer>>) -> ExitCode {
    match execute(Cli::parse(), interposer) {
        Ok(code) => code,
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            _ = writeln!(io::stderr(), "fatih: {error:#}");
            ExitCode::from(if error.is::<BadInput>() { 2 } else { 1 })
        }
    }
}

fn execute(cli: Cli, interposer: Option<Box<dyn Interposer>>) -> Result<ExitCode> {
    let colour = io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let output = Output { json: cli.json, style: words::Style(colour) };
    let config = || Config::read(cli.config.as_deref());
    match cli.command {
        Command::Keygen { out } => show_public(&PrivateKey::create(&out)?, output)?,
        Command::Pubkey => show_public(&config()?.read_key()?, output)?,
        Command::Run => {
            start_diagnostics();
            daemon::run(config()?, interposer)?;
        }
        Command::Status => {
            let status: Status = ask_agent(&config()?, &Request::Status)?;
            output.print(&status, || words::status(&status, output.style))?;
        }
        Command::Explain(args) => explain::run(&args, &config()?, output)?,
        Command::Policy(args) => return policy::run(&args, &config()?, output),
        Command::Log(args) => return log::run(&args, &config()?, output),
        Command::Clear(args) => clear::run(args.request(), &config()?, output)?,
        Command::Undo => clear::run(Request::Undo, &config()?, output)?,
        Command::Check => check::run(&config()?, output)?,
        Command::Doctor => {
            let report = doctor::examine(&config()?)?;
            output.print(&report, || doctor::in_words(&report, output.style))?;
            return Ok(ExitCode::from(u8::from(!report.ok)));
        }
        Command::Manuals { share } => fatih_text::write_manuals(Cli::command(), &share)
            .with_context(|| format!("cannot write under {}", share.display()))?,
        Command::Plan(args) => {
            return Ok(fatih_plan::run(&args, || frr::database(&config()?.frr.vty_dir)));
        }
        Command::Audit(args) => return Ok(fatih_audit::run(*args)),
    }
    Ok(ExitCode::SUCCESS)
}

fn show_public(key: &PrivateKey, output: Output) -> Result<()> {
    let key = key.public().to_string();
    output.print(&json!({ "v": VERSION, "key": key }), || key.clone())
}

fn ask_agent<T: serde::de::DeserializeOwned>(config: &Config, request: &Request) -> Result<T> {
    let absent = || {
        format!(
            "no agent is running at {}; start it with `systemctl start fatih` or `fatih run`",
            config.socket.display()
        )
    };
    control::request(&config.socket, request)?.with_context(absent)
}

/// Begins each line with its priority. The journal takes that off, and adds the time.
struct Journal;

impl FormatEvent<Registry, DefaultFields> for Journal {
    fn format_event(
        &self,
        context: &FmtContext<'_, Registry, DefaultFields>,
        mut line: Writer<'_>,
        event: &tracing::Event<'_>,
    ) -> std::fmt::Result {
        let priority = match *event.metadata().level() {
            tracing::Level::ERROR => 3,
            tracing::Level::WARN => 4,
            tracing::Level::INFO => 6,
            _ => 7,
        };
        write!(line, "<{priority}>")?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}

/// Diagnostics go to standard error.
fn start_diagnostics() {
    let level = if std::env::var_os("FATIH_DEBUG").is_some() {
        tracing::Level::DEBUG
    } else {
        tracing::Level::INFO
    };
    let builder = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .with_max_level(level)
        .log_internal_errors(false);
    if std::env::var_os("JOURNAL_STREAM").is_some() {
        builder.event_format(Journal).init()
    } else {
        builder.init()
    }
}
