//! A Debian machine with its own systemd, made of namespaces and nothing of `fatih-lab`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use fatih_tests::sh;
use tempfile::TempDir;

pub fn checkout() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

/// Tries until `attempt` succeeds, and gives its last failure if it does not.
pub fn patiently<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(_) if began.elapsed().as_secs() < 60 => sleep(Duration::from_millis(200)),
            outcome => return outcome,
        }
    }
}

pub struct Machine {
    /// Its systemd.
    pub pid: u32,
    keeper: Child,
    cgroup: PathBuf,
    _work: TempDir,
}

impl Machine {
    pub fn boot(name: &str) -> Result<Self> {
        let work = tempfile::Builder::new().prefix("fatih-test-").tempdir()?;
        let own = "echo $(findmnt -nft cgroup2 -o TARGET)$(sed -n 's/^0:://p' /proc/self/cgroup)";
        let cgroup = Path::new(sh(own, &[])?.trim()).join(work.path().file_name().context("/")?);
        let keeper = Command::new("setpriv")
            .args(["--pdeathsig", "KILL", "sh"])
            .arg(checkout().join("tests/tests/package/boot.sh"))
            .args([Path::new(name), work.path(), &cgroup])
            .stdin(Stdio::null())
            .spawn()?;
        let children = format!("/proc/{0}/task/{0}/children", keeper.id());
        let mut machine = Self { pid: 0, keeper, cgroup, _work: work };
        // Until systemd runs there, a command would see the real machine's files.
        machine.pid = patiently(|| {
            let pid = fs::read_to_string(&children)?.trim().parse()?;
            ensure!(fs::read_to_string(format!("/proc/{pid}/comm"))? == "systemd\n", "no systemd");
            Ok(pid)
        })?;
        patiently(|| machine.sh("systemctl is-active multi-user.target"))?;
        Ok(machine)
    }

    /// The start of a command line that runs the rest on the machine.
    pub fn enter(&self) -> String {
        let path = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
        format!("nsenter --target {} --all env -i PATH={path}", self.pid)
    }

    pub fn sh(&self, script: &str) -> Result<String> {
        ensure!(self.pid != 0, "it has not booted");
        sh(&format!("{} sh -ec \"$1\"", self.enter()), &[Path::new(script)])
            .with_context(|| format!("`{script}`"))
    }

    pub fn upload(&self, from: &Path, to: &str) -> Result<()> {
        Ok(fs::copy(from, format!("/proc/{}/root{to}", self.pid)).map(drop)?)
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // The test harness shows this only after a failure.
        println!("{}", self.sh("journalctl --lines 15").unwrap_or_default());
        _ = self.keeper.kill();
        _ = self.keeper.wait();
        _ = patiently(|| {
            sh(r#"[ ! -e "$1" ] || find "$1" -depth -type d -delete"#, &[&self.cgroup])
        });
    }
}
