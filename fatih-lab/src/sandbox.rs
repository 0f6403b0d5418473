//! What ties a lab's life to its owner's.
//!
//! Every process of a lab runs in one PID namespace, whose first process waits on a pipe from the
//! owner. However the owner ends, the pipe closes, that process removes the folder and exits, and
//! the kernel kills the rest. The network namespaces have no names, so they go with their last user.

use std::{
    fs::{self, File},
    os::unix::{fs::symlink, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, unshare};

use crate::process::{join, poll};

const ROOT: &str = "/run/fatih-lab";

/// The folder of the lab called `name`, while it is up.
pub fn lab_folder(name: &str) -> PathBuf {
    Path::new(ROOT).join(name)
}

/// Fails, saying what to do, unless this process is root's.
pub fn require_root() -> Result<()> {
    ensure!(
        nix::unistd::geteuid().is_root(),
        "the lab needs root, to make network namespaces and load eBPF programs; run it with sudo"
    );
    Ok(())
}

/// The names of the labs that are up.
pub fn running_labs() -> Result<Vec<String>> {
    let _turn = take_turn()?;
    sweep()
}

/// Keeps other processes from sweeping a folder between its making and its locking.
fn take_turn() -> Result<File> {
    require_root()?;
    fs::create_dir_all(ROOT).with_context(|| format!("cannot make {ROOT}"))?;
    open_to_all(Path::new(ROOT))?;
    let root = File::open(ROOT)?;
    root.lock()?;
    Ok(root)
}

/// FRR's daemons drop root, and must reach their folder whatever the umask.
pub(crate) fn open_to_all(folder: &Path) -> Result<()> {
    Ok(fs::set_permissions(folder, std::os::unix::fs::PermissionsExt::from_mode(0o755))?)
}

/// Removes the folders that no live lab has locked, and names the others.
fn sweep() -> Result<Vec<String>> {
    let mut live = Vec::new();
    for entry in fs::read_dir(ROOT)?.flatten() {
        let Ok(folder) = File::open(entry.path()) else { continue };
        if folder.try_lock().is_ok() {
            // What cannot be removed now is tried again by the next lab.
            let _ = fs::remove_dir_all(entry.path());
        } else {
            live.push(entry.file_name().to_string_lossy().into_owned());
        }
    }
    live.sort();
    Ok(live)
}

pub(crate) struct Sandbox {
    pub folder: PathBuf,
    first: Child,
}

impl Sandbox {
    pub fn create(name: &str) -> Result<Self> {
        let _turn = take_turn()?;
        ensure!(
            !sweep()?.iter().any(|live| live == name),
            "a lab called {name} is already up; end it with `fatih-lab down --lab {name}`"
        );
        let folder = lab_folder(name);
        fs::create_dir(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
        open_to_all(&folder)?;
        let lock = File::open(&folder)?;
        lock.lock()?;

        let mut command = Command::new("sh");
        command.args(["-c", r#"read -r _; exec rm -rf -- "$1""#, "fatih-lab"]).arg(&folder);
        // As its output it holds the lock; in its own group it outlives Ctrl-C.
        command.stdin(Stdio::piped()).stdout(lock).stderr(Stdio::null()).process_group(0);
        let first = join(thread::spawn(move || -> Result<Child> {
            unshare(CloneFlags::CLONE_NEWPID).context(
                "cannot make a namespace; the lab needs CAP_SYS_ADMIN (in a container: --privileged)",
            )?;
            Ok(command.spawn()?)
        }))?;
        symlink(format!("/proc/{}/ns/pid", first.id()), folder.join("pid.ns"))?;
        Ok(Self { folder, first })
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        drop(self.first.stdin.take());
        // It cannot finish exiting while a caller holds an unreaped `Process`, so never block on it.
        let _ =
            poll(Duration::from_secs(5), Duration::from_millis(5), || Ok(self.first.try_wait()?));
    }
}
