//! One FRR daemon's vty socket, spoken to as vtysh does.

use std::{
    io::{ErrorKind, Read, Write},
    os::{fd::AsFd, unix::net::UnixStream},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use nix::{
    poll::{PollFd, PollFlags, poll},
    sys::socket::{getsockopt, sockopt::PeerCredentials},
};

const PATIENCE: Duration = Duration::from_secs(5);
/// A database of a million prefixes is smaller.
const LONGEST_ANSWER: usize = 512 << 20;

pub struct Vty {
    stream: UnixStream,
    path: PathBuf,
}

impl Vty {
    /// Connects to a daemon, or gives nothing if it is not running.
    pub fn connect(folder: &Path, daemon: &str) -> Result<Option<Self>> {
        let path = folder.join(format!("{daemon}.vty"));
        let stream = match UnixStream::connect(&path) {
            Ok(stream) => stream,
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                return Ok(None);
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!(
                    "no permission for FRR's socket {}; run as root or in the groups frr and frrvty",
                    path.display()
                )
            }
            Err(error) => {
                return Err(error)
                    .with_context(|| format!("cannot reach FRR at {}", path.display()));
            }
        };
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut vty = Self { stream, path };
        vty.run("enable")?;
        Ok(Some(vty))
    }

    /// The daemon's process, which tells one run of it from the next.
    pub fn pid(&self) -> i32 {
        getsockopt(&self.stream, PeerCredentials).map_or(0, |credentials| credentials.pid())
    }

    /// Whether the daemon is still there. It never speaks unasked, so anything to read is its end.
    pub fn is_open(&self) -> bool {
        poll(&mut [PollFd::new(self.stream.as_fd(), PollFlags::POLLIN)], 0u8) == Ok(0)
    }

    pub fn run(&mut self, command: &str) -> Result<String> {
        let (answer, status) = self
            .exchange(command)
            .with_context(|| format!("FRR at {} did not answer", self.path.display()))?;
        let answer = String::from_utf8(answer)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
        ensure!(status == 0, "FRR refused `{command}`: {}", answer.trim());
        Ok(answer)
    }

    /// An answer ends with three zero bytes and a status.
    fn exchange(&mut self, command: &str) -> Result<(Vec<u8>, u8)> {
        self.stream.write_all(format!("{command}\0").as_bytes())?;
        let (mut answer, mut chunk) = (Vec::new(), [0; 16 << 10]);
        loop {
            let len = self.stream.read(&mut chunk)?;
            ensure!(len > 0, "it closed the connection");
            ensure!(answer.len() < LONGEST_ANSWER, "its answer is too long");
            answer.extend_from_slice(&chunk[..len]);
            if let Some(&[0, 0, 0, status]) = answer.last_chunk() {
                answer.truncate(answer.len() - 4);
                return Ok((answer, status));
            }
        }
    }
}
