//! Runs the operator's command on each event, one at a time and away from the rounds.

use std::{
    io::Write,
    os::unix::process::CommandExt,
    process::{Command, Stdio},
    sync::mpsc::{SyncSender, sync_channel},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use tracing::warn;

const BACKLOG: usize = 256;

pub struct Notifier(SyncSender<String>);

impl Notifier {
    /// Gives nothing if there is no command.
    pub fn start(command: &[String], limit: Duration) -> Option<Self> {
        let (program, arguments) = command
            .split_first()
            .map(|(program, arguments)| (program.clone(), arguments.to_vec()))?;
        let (sender, lines) = sync_channel::<String>(BACKLOG);
        thread::spawn(move || {
            for line in lines {
                if let Err(error) = run(Command::new(&program).args(&arguments), line, limit) {
                    warn!("response.command {program}: {error:#}");
                }
            }
        });
        Some(Self(sender))
    }

    pub fn notify(&self, line: String) {
        if self.0.try_send(line).is_err() {
            warn!("response.command is {BACKLOG} events behind, so it misses this one");
        }
    }
}

fn run(command: &mut Command, line: String, limit: Duration) -> Result<()> {
    // Its own group, so that whatever it starts ends with it.
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0).spawn()?;
    let input = child.stdin.take();
    // It need not read its input, and then a long line would block.
    thread::spawn(move || input.map(|mut input| input.write_all(line.as_bytes())));
    let began = Instant::now();
    loop {
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), "it failed with {status}");
            return Ok(());
        }
        if began.elapsed() >= limit {
            _ = killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL);
            child.wait()?;
            bail!("it was killed at its time limit of {}", fatih_text::duration::format(limit));
        }
        thread::sleep(Duration::from_millis(5));
    }
}
