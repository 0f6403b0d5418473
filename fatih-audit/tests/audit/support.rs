//! Running the audit in a scratch folder, and reading what it says.

use std::{
    fs,
    io::{BufRead, BufReader, Read},
    path::PathBuf,
    process::{Child, Command, Output, Stdio},
    sync::mpsc::{Receiver, channel},
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;
use tempfile::TempDir;

use crate::{command::command, wire::Mrt};

/// 2020-01-01T00:00:00Z.
pub const T: u32 = 1_577_836_800;
pub const HOUR: u32 = 3600;
pub const DAY: u32 = 24 * HOUR;

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn with(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = command();
        command.current_dir(self.0.path()).args(arguments.split_whitespace());
        command
    }

    pub fn run(&self, arguments: &str) -> Run {
        self.command(arguments).output().unwrap().into()
    }

    /// Audits the data with `--json`, and expects success.
    pub fn audit(&self, mrt: &Mrt, arguments: &str) -> Run {
        self.write("data.mrt", &mrt.0);
        let run = self.run(&format!("data.mrt --json {arguments}"));
        assert_eq!(run.status, 0, "{}", run.err);
        run
    }
}

pub fn audit(mrt: &Mrt, arguments: &str) -> Run {
    Folder::new().audit(mrt, arguments)
}

#[derive(Debug)]
pub struct Run {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl From<Output> for Run {
    fn from(output: Output) -> Self {
        let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Self { status: output.status.code().unwrap(), out, err }
    }
}

impl Run {
    pub fn findings(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn briefs(&self) -> Vec<String> {
        self.findings().iter().map(brief).collect()
    }

    /// The one finding.
    #[track_caller]
    pub fn only(&self) -> Value {
        assert_eq!(self.findings().len(), 1, "{:#?}", self.briefs());
        self.findings().remove(0)
    }

    /// Table routes, announcements and withdrawals.
    pub fn counts(&self) -> [usize; 3] {
        counts(&self.err)
    }

    /// No finding, though this many routes were read.
    #[track_caller]
    pub fn assert_quiet(&self, routes: usize) {
        assert_eq!((self.briefs(), self.counts().iter().sum()), (vec![], routes));
    }

    #[track_caller]
    pub fn assert_refused(&self, message: &str) {
        assert!(self.status == 2 && self.err.contains(message), "no `{message}` in {self:?}");
    }
}

pub fn counts(summary: &str) -> [usize; 3] {
    let line = summary.lines().find(|line| line.starts_with("Read ")).expect(summary);
    let mut numbers = line.split(' ').filter_map(|word| word.parse().ok());
    [(); 3].map(|()| numbers.next().unwrap())
}

/// `high more-specific 20.1.1.0/24 AS666`.
pub fn brief(finding: &Value) -> String {
    let text = |key: &str| finding[key].as_str().unwrap_or_default();
    match finding.get("suspect") {
        Some(asn) => format!("{} {} {} AS{asn}", text("severity"), text("kind"), text("prefix")),
        None => format!("{} {}", text("severity"), text("kind")),
    }
}

/// The output of an audit that is listening.
pub struct Live {
    pub address: String,
    out: Receiver<String>,
    pub err: Receiver<String>,
}

pub const PATIENCE: Duration = Duration::from_secs(20);

pub fn piped(command: &mut Command) -> &mut Command {
    command.stdout(Stdio::piped()).stderr(Stdio::piped())
}

impl Live {
    pub fn of(child: &mut Child) -> Self {
        let (out, err) = (lines(child.stdout.take().unwrap()), lines(child.stderr.take().unwrap()));
        let mut live = Self { address: String::new(), out, err };
        live.address = live.says("Listening").rsplit(' ').next().unwrap().to_owned();
        live
    }

    /// Waits for a line on standard error.
    #[track_caller]
    pub fn says(&self, part: &str) -> String {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let line = self.err.recv_timeout(deadline - Instant::now()).expect(part);
            if line.contains(part) {
                return line;
            }
        }
    }

    #[track_caller]
    pub fn next(&self) -> Value {
        serde_json::from_str(&self.out.recv_timeout(PATIENCE).expect("a finding")).unwrap()
    }
}

fn lines(stream: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, lines) = channel();
    thread::spawn(move || {
        BufReader::new(stream).lines().try_for_each(|it| sender.send(it.ok()?).ok())
    });
    lines
}

/// A repeatable stream of numbers.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 33) as usize % bound
    }
}
