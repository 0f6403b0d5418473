//! `fatih log`.

use std::{
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::{Result, anyhow};
use fatih_text::printable;
use jiff::{Timestamp, civil, tz::TimeZone};

use super::Output;
use crate::{
    bad_input,
    config::Config,
    log::{self, Entry, Reader},
    report::words,
    roster,
};

#[derive(clap::Args)]
pub struct Args {
    /// Go on printing events as they come
    #[arg(long, short)]
    follow: bool,
    /// Only events from this time on: 2026-01-05T10:00:00Z, 2026-01-05, or 30m for that long ago
    #[arg(long, value_name = "T", value_parser = since)]
    since: Option<Timestamp>,
    /// Only events that name this router
    #[arg(long, value_name = "NAME")]
    router: Option<String>,
    /// Check the hash chain and the signatures against the roster
    #[arg(long, conflicts_with_all = ["follow", "since", "router"])]
    verify: bool,
    /// With --verify: also accept lines by this earlier roster. It may be repeated
    #[arg(long, value_name = "FILE", requires = "verify")]
    roster: Vec<PathBuf>,
}

fn since(text: &str) -> Result<Timestamp, &'static str> {
    let utc =
        text.parse::<civil::DateTime>().ok().and_then(|time| TimeZone::UTC.to_timestamp(time).ok());
    let ago = fatih_text::parse_duration(text)
        .ok()
        .and_then(|ago| Timestamp::now().checked_sub(ago).ok());
    text.parse()
        .ok()
        .or(utc)
        .or(ago)
        .ok_or("give a time such as 2026-01-05T10:00:00Z, a date, or a span such as 30m")
}

struct Printer<'a> {
    args: &'a Args,
    output: Output,
    printed: usize,
    damaged: bool,
}

impl Printer<'_> {
    fn print(&mut self, path: &Path, entry: &Entry) -> Result<()> {
        let line = match entry.parse() {
            Ok(line) => line,
            Err(error) => {
                let cause = if entry.torn {
                    "it is cut short, as after a crash".into()
                } else {
                    error.to_string()
                };
                eprintln!("fatih: passed over {}, line {}: {cause}", path.display(), entry.number);
                self.damaged |= !entry.torn;
                return Ok(());
            }
        };
        let named = |wanted: &String| {
            line.body
                .routers()
                .iter()
                .any(|name| name.to_lowercase() == wanted.trim().to_lowercase())
        };
        if self.args.since.is_none_or(|since| line.time.0 >= since)
            && self.args.router.as_ref().is_none_or(named)
        {
            self.printed += 1;
            let text = if self.output.json {
                entry.text.clone()
            } else {
                words::line(&line, self.output.style)
            };
            writeln!(io::stdout(), "{text}")?;
        }
        Ok(())
    }

    fn follow(&mut self, path: &Path) -> Result<ExitCode> {
        let mut reader: Option<Reader> = None;
        loop {
            // Looking before reading means that a rotated file is read to its end.
            let there = std::fs::metadata(path).ok().map(|file| file.ino());
            let open = reader
                .as_ref()
                .and_then(|reader| reader.file().metadata().ok())
                .map(|file| file.ino());
            while let Some(entry) = reader.as_mut().map(Reader::line).transpose()?.flatten() {
                self.print(path, &entry)?;
            }
            if there.is_some() && there != open {
                reader = Some(Reader::open(path)?);
            } else {
                std::thread::sleep(Duration::from_millis(100));
            }
        }
    }
}

pub fn run(args: &Args, config: &Config, output: Output) -> Result<ExitCode> {
    if args.verify {
        return verify(config, &args.roster, output);
    }
    let mut printer = Printer { args, output, printed: 0, damaged: false };
    let files = log::files(&config.log);
    for path in files.iter().filter(|path| !args.follow || **path != config.log) {
        let mut reader = Reader::open(path)?;
        while let Some(entry) = reader.line_or_rest()? {
            printer.print(path, &entry)?;
        }
    }
    if args.follow {
        return printer.follow(&config.log);
    }
    if printer.printed == 0 {
        if let (Some(wanted), Ok(roster)) = (&args.router, roster::read(&config.roster)) {
            let names: Vec<_> = roster.0.values().map(|member| &*member.name).collect();
            let unknown =
                !names.iter().any(|name| name.to_lowercase() == wanted.trim().to_lowercase())
                    && wanted.parse::<std::net::Ipv4Addr>().is_err();
            if unknown {
                let hint = fatih_text::nearest(wanted, names)
                    .map(|name| format!("; did you mean {name}?"))
                    .unwrap_or_default();
                return Err(bad_input(anyhow!(
                    "the roster has no router {}{hint}",
                    printable(wanted)
                )));
            }
        }
        let why = if files.is_empty() { "no agent has written" } else { "no such events are in" };
        eprintln!("Nothing to show: {why} {}.", config.log.display());
    }
    Ok(if printer.damaged { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn verify(config: &Config, earlier: &[PathBuf], output: Output) -> Result<ExitCode> {
    let rosters = [&config.roster].into_iter().chain(earlier).map(|path| roster::read(path));
    let report = log::verify(&config.log, &rosters.collect::<Result<Vec<_>>>()?)?;
    output.print(&report, || {
        let mut lines: Vec<_> = report
            .faults
            .iter()
            .map(|f| format!("{}, line {}: {}.", f.file, f.line, printable(&f.fault)))
            .collect();
        lines.extend(report.torn.then(|| "The last line is cut short, as after a crash.".into()));
        lines.extend(
            report
                .first
                .filter(|&first| first > 1)
                .map(|first| format!("The oldest line that is kept has seq {first}.")),
        );
        lines.push(match report.faults.len() {
            0 => format!(
                "All {} lines are in order: the chain is whole and every signature is good.",
                report.lines
            ),
            faults => format!("{faults} of {} lines are not in order. If keys or names have changed, add each earlier roster with --roster.", report.lines),
        });
        lines.join("\n")
    })?;
    Ok(if report.faults.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
