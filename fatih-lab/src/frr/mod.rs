//! A router's FRR daemons.

pub(crate) mod isis;
pub(crate) mod ospf;

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    num::NonZeroU16,
    os::unix::{fs::chown, net::UnixStream},
    path::{Path, PathBuf},
    process::Command,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;

use crate::{Igp, Node, Process, Router, node::FRR_PROGRAMS, plan::Plan, process::poll};

const PATIENCE: Duration = Duration::from_secs(30);

/// A router's FRR.
pub struct Frr {
    node: Node,
    /// Each daemon's name and arguments, zebra first.
    daemons: Vec<Vec<String>>,
    ospf_instance: Option<NonZeroU16>,
    extra: String,
    running: Mutex<Vec<(String, Process)>>,
}

impl Frr {
    pub(crate) fn prepare(plan: &Plan, router: &Router, node: Node) -> Result<Self> {
        let configured = match plan.topology.igp {
            Igp::Ospf => {
                let dialects = plan.carried(ospf::OSPF2, ospf::OSPF3).into_iter();
                let daemons = dialects.map(|one| (one.daemon, one.configuration(plan, router)));
                Vec::from_iter([("zebra", String::new())].into_iter().chain(daemons))
            }
            Igp::Isis => vec![
                ("zebra", format!("ip router-id {}\n", plan.router_id(&router.name))),
                (isis::DAEMON, isis::configuration(plan, router)),
            ],
        };
        let lines = (configured.iter().map(|(daemon, _)| *daemon))
            .chain(router.daemons.iter().map(String::as_str));
        let daemons = (lines.map(|line| Vec::from_iter(line.split_whitespace().map(String::from))))
            .filter(|words| !words.is_empty())
            .collect();
        let frr = Self {
            node,
            daemons,
            ospf_instance: router.ospf_instance,
            extra: router.frr.clone(),
            running: Mutex::default(),
        };

        let folder = frr.vty_dir();
        let user =
            nix::unistd::User::from_name("frr")?.context("there is no user frr; install frr")?;
        chown(&folder, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
        fs::write(folder.join("vtysh.conf"), "")?;
        for words in &frr.daemons {
            let name = &words[0];
            let is_daemon = !name.contains('/') && Path::new(FRR_PROGRAMS).join(name).is_file();
            ensure!(is_daemon, "{}: {FRR_PROGRAMS} has no daemon {name}", router.name);
            let mut text = String::from("log stdout informational\nlog timestamp precision 3\n");
            text.extend(configured.iter().filter(|one| one.0 == name).map(|one| one.1.as_str()));
            let file = folder.join(format!("{name}.conf"));
            fs::write(&file, text)?;
            chown(&file, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
        }
        Ok(frr)
    }

    /// The folder with the daemons' sockets, saved configuration and logs.
    pub fn vty_dir(&self) -> PathBuf {
        self.node.folder().join("frr")
    }

    /// Starts the daemons that are not running, with the configuration that the topology gave.
    pub fn start(&self) -> Result<()> {
        let (folder, mut running) = (self.vty_dir(), self.running());
        for words in &self.daemons {
            let name = &words[0];
            if running.iter().any(|(other, _)| other == name) {
                continue;
            }
            let file = |extension| folder.join(format!("{name}.{extension}"));
            let mut command = Command::new(Path::new(FRR_PROGRAMS).join(name));
            command.args(&words[1..]).args(["--vty_port", "0", "--vty_socket"]).arg(&folder);
            command.arg("--config_file").arg(file("conf")).arg("--pid_file").arg(file("pid"));
            if let Some(number) = self.instance_of(name) {
                command.arg("--instance").arg(number.to_string());
            }
            command.arg("--socket").arg(folder.join("zserv.api"));
            let mut process = self.node.daemon(&mut command, &file("log"))?;
            let up = poll(PATIENCE, Duration::from_millis(10), || {
                let ended = process.exit_status().map(|_| false);
                Ok(ended.or(self.ask(name, "show version").ok().map(|_| true)))
            })?;
            if up != Some(true) {
                let log = fs::read_to_string(file("log")).unwrap_or_default();
                bail!("{name} did not start on {}:\n{log}", self.node.name());
            }
            running.push((name.clone(), process));
        }
        if self.extra.trim().is_empty() { Ok(()) } else { self.configure(&self.extra) }
    }

    /// Ends every daemon with this signal. After `SIGKILL` their routes stay in the kernel.
    pub fn stop(&self, signal: Signal) -> Result<()> {
        self.daemons.iter().rev().try_for_each(|words| self.stop_daemon(&words[0], signal))
    }

    /// Ends one daemon, such as `ospfd`, if it is running.
    pub fn stop_daemon(&self, name: &str, signal: Signal) -> Result<()> {
        ensure!(self.daemons.iter().any(|words| words[0] == name), "the router has no {name}");
        for (_, mut process) in self.running().extract_if(.., |(other, _)| other == name) {
            process.end(signal)?;
        }
        Ok(())
    }

    /// Stops and starts every daemon. As on a real router, unsaved changes are lost.
    pub fn restart(&self, signal: Signal) -> Result<()> {
        self.stop(signal)?;
        self.start()
    }

    /// Runs vtysh commands, one a line, and returns what they print.
    pub fn vtysh(&self, commands: &str) -> Result<String> {
        self.node.run(self.vtysh_command().args(["-c", commands]))
    }

    /// Applies text in the form of `frr.conf` to the running configuration.
    pub fn configure(&self, text: &str) -> Result<()> {
        let mut command = self.vtysh_command();
        let child = self.node.start(crate::process::pipe(command.args(["-f", "/dev/stdin"])));
        (crate::process::finish(child, &command, &format!("{text}\n")).map(drop))
            .with_context(|| format!("FRR on {} refused its configuration", self.node.name()))
    }

    /// The running configuration of all daemons.
    pub fn running_config(&self) -> Result<String> {
        self.vtysh("show running-config")
    }

    /// Asks one daemon a `show … json` command, far more cheaply than vtysh does.
    pub fn json(&self, daemon: &str, command: &str) -> Result<serde_json::Value> {
        let answer = self.ask(daemon, command)?;
        serde_json::from_str(&answer).with_context(|| format!("`{command}` gave: {answer}"))
    }

    pub(crate) fn ask(&self, daemon: &str, command: &str) -> Result<String> {
        let number = self.instance_of(daemon).map(|n| format!("-{n}")).unwrap_or_default();
        let socket = UnixStream::connect(self.vty_dir().join(format!("{daemon}{number}.vty")))
            .with_context(|| format!("{daemon} is not running on {}", self.node.name()))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        (&socket).write_all(format!("{command}\0").as_bytes())?;
        // An answer ends with three zeros and a status.
        let (mut reader, mut answer, mut end) = (BufReader::new(socket), Vec::new(), [0; 3]);
        reader.read_until(0, &mut answer)?;
        reader.read_exact(&mut end)?;
        answer.pop();
        let answer = String::from_utf8_lossy(&answer).into_owned();
        ensure!(end[2] == 0, "{daemon} refused `{command}`: {answer}");
        Ok(answer)
    }

    fn instance_of(&self, daemon: &str) -> Option<NonZeroU16> {
        self.ospf_instance.filter(|_| daemon == ospf::OSPF2.daemon)
    }

    fn vtysh_command(&self) -> Command {
        let mut command = Command::new("vtysh");
        command.arg("--vty_socket").arg(self.vty_dir()).arg("--config_dir").arg(self.vty_dir());
        command.env("VTYSH_HISTFILE", "/dev/null");
        command
    }

    pub(crate) fn is_running(&self, daemon: &str) -> bool {
        self.running().iter().any(|(name, _)| name == daemon)
    }

    fn running(&self) -> MutexGuard<'_, Vec<(String, Process)>> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
