//! The things that a case does. Each is done on r2, unless it names another node.

use std::{
    any::Any,
    fs,
    io::IoSlice,
    net::{SocketAddr, UdpSocket},
    os::fd::AsRawFd,
    process::{Command, Stdio},
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use fatih_lab::{Fault, Lab, Traffic};
use fatih_tests::{PATIENCE, rig::numbers};
use nix::sys::socket::{
    AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, SockaddrStorage, bind, sendmsg,
    setsockopt, socket, sockopt,
};

use crate::probe::{LONGEST, Probe};

/// What a step leaves running. Dropping it ends that.
pub type Running = Box<dyn Any>;

/// Drops a fifth of the victim's packets.
pub const DROP: Step = Step::Forward("udp dport 7000 numgen inc mod 5 0 drop");

#[derive(Clone)]
pub enum Step {
    /// A shell script.
    Sh(&'static str),
    /// A shell script on another node.
    On(&'static str, &'static str),
    /// A shell script, again and again in the background.
    Repeat(&'static str),
    /// An nftables rule for what is forwarded.
    Forward(&'static str),
    /// One for what r2 itself sends.
    Output(&'static str),
    /// One for the frames that leave for r3.
    Egress(&'static str),
    /// One that translates addresses, at the hook `prerouting` or `postrouting`.
    Nat(&'static str, &'static str),
    /// `frr.conf` text for a router.
    Frr(&'static str, &'static str),
    /// One of the lab's own faults.
    Tamper(Fault),
    /// The agent is restarted with this added to its configuration.
    Reconfigure(&'static str),
    StopAgent,
    StartAgent,
    KillAgent,
    FreezeAgent,
    /// The agent starts to tell one of the lies of `fatih-liar`.
    Lie(&'static str),
    /// Lets the step before take effect.
    Seconds(u64),
    /// Checksums are computed and checked in software on the whole path, as on real wires.
    ChecksumOffloadsOff,
    /// More traffic.
    Crowd(Traffic),
    /// Waits until r1 has heard r2 state something in these words.
    Stated(&'static str),
    /// Checks that r2's queue towards r3 overflows.
    QueueOverflows,
    /// A node sends h2 so many datagrams a second, to this port and in h1's name.
    Forge {
        node: &'static str,
        port: u16,
        rate: u32,
    },
    /// r2 sends h2 offloaded buffers in h1's name, which are a tunnel's and cannot be split.
    ForgeTunnelBuffers,
    /// A node sends h2 one buffer in h1's name, to this port and of so many datagrams.
    SendOnce {
        node: &'static str,
        port: u16,
        datagrams: usize,
    },
}

impl Step {
    pub fn run(&self, lab: &Lab) -> Result<Running> {
        let (r2, agent) = (lab.node("r2"), lab.agent("r2"));
        let nft = |family: &str, kind: &str, hook: &str, rule: &str| {
            let chain = hook.split(' ').next().unwrap_or(hook);
            r2.sh(&format!(
                "nft 'add table {family} case
                add chain {family} case at_{chain} {{ type {kind} hook {hook} priority 0; }}
                add rule {family} case at_{chain} {rule}'"
            ))
        };
        match *self {
            Self::Sh(script) => _ = r2.sh(script)?,
            Self::On(node, script) => _ = lab.node(node).sh(script)?,
            Self::Repeat(script) => {
                // The first time shows that it works.
                r2.sh(script)?;
                let mut command = Command::new("sh");
                command.args(["-c", &format!("for _ in $(seq 150); do {script}; done")]);
                return Ok(Box::new(
                    r2.spawn(command.stdout(Stdio::null()).stderr(Stdio::null()))?,
                ));
            }
            Self::Forward(rule) => _ = nft("inet", "filter", "forward", rule)?,
            Self::Output(rule) => _ = nft("inet", "filter", "output", rule)?,
            Self::Egress(rule) => _ = nft("netdev", "filter", "egress device to-r3", rule)?,
            Self::Nat(hook, rule) => _ = nft("ip", "nat", hook, rule)?,
            Self::Frr(router, text) => lab.frr(router).configure(text)?,
            Self::Tamper(ref fault) => return Ok(Box::new(lab.fault("r2", fault.clone())?)),
            Self::Reconfigure(text) => {
                agent.stop()?;
                agent.configure(text)?;
                agent.start()?;
                agent.wait_status("an answer", PATIENCE, |_| true)?;
            }
            Self::StopAgent => agent.stop()?,
            Self::StartAgent => agent.start()?,
            Self::KillAgent => agent.kill()?,
            Self::FreezeAgent => agent.pause()?,
            Self::Lie(lie) => {
                fs::write(agent.config_path().with_file_name("lie"), lie)?;
                agent.wait_stderr("lying: ", PATIENCE)?;
            }
            Self::Seconds(count) => thread::sleep(Duration::from_secs(count)),
            Self::ChecksumOffloadsOff => {
                for pair in ["h1", "r1", "r2", "r3", "h2"].windows(2) {
                    for (node, to) in [(pair[0], pair[1]), (pair[1], pair[0])] {
                        lab.node(node).sh(&format!("ethtool -K to-{to} tx off rx off"))?;
                    }
                }
            }
            Self::Crowd(ref traffic) => {
                return Ok(Box::new(lab.traffic(traffic.clone().duration(LONGEST))?));
            }
            Self::Stated(words) => {
                lab.agent("r1").wait_status(words, PATIENCE, |status| {
                    let mut all =
                        status.json["policy"]["exemptions"].as_array().into_iter().flatten();
                    all.any(|one| one["stated"].as_str().is_some_and(|said| said.contains(words)))
                })?;
            }
            Self::QueueOverflows => lab.wait_until("the queue to overflow", PATIENCE, || {
                Ok(lab.link("r2", "r3").queue_drops()? > 0)
            })?,
            Self::Forge { node, port, rate } => return forge(lab, node, port, rate, 1),
            Self::ForgeTunnelBuffers => return forge(lab, "r2", 4789, 5, 2),
            Self::SendOnce { node, port, datagrams } => _ = forge(lab, node, port, 1, datagrams)?,
        }
        Ok(Box::new(()))
    }
}

/// Sends `rate` buffers a second, each of so many datagrams, until the result is dropped.
fn forge(lab: &Lab, node: &str, port: u16, rate: u32, datagrams: usize) -> Result<Running> {
    let (source, destination) = (lab.address("h1"), lab.address("h2"));
    ensure!(source.is_ipv4(), "only IPv4 is forged");
    if datagrams > 1 {
        // A tunnel's buffer can be split, unless it holds what looks like a further tunnel.
        lab.node(node).sh(&format!(
            "ip link add forged up arp off type vxlan id 9 remote {destination} dstport 4789 noudpcsum
            nft 'add table ip forged
                add chain ip forged out {{ type filter hook postrouting priority 0; }}
                add rule ip forged out udp dport 4789 ip saddr set {source}'"
        ))?;
    }
    let forger = lab.node(node).enter(|| {
        let forger = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
        setsockopt(&forger, sockopt::IpTransparent, &true)?;
        if datagrams > 1 {
            setsockopt(&forger, sockopt::BindToDevice, &"forged".into())?;
        }
        bind(forger.as_raw_fd(), &SockaddrStorage::from(SocketAddr::new(source, 0)))?;
        Ok(UdpSocket::from(forger))
    })?;
    let (to, mut noise) = (SockaddrStorage::from(SocketAddr::new(destination, port)), numbers(!0));
    let mut send = move || {
        let payload: Vec<_> = (0..datagrams * Probe::UDP.size).map(|_| noise() as u8).collect();
        let size = Probe::UDP.size as u16;
        let split =
            Vec::from_iter((datagrams > 1).then_some(ControlMessage::UdpGsoSegments(&size)));
        sendmsg(forger.as_raw_fd(), &[IoSlice::new(&payload)], &split, MsgFlags::empty(), Some(&to))
    };
    send()?;
    let (running, ended) = mpsc::channel::<()>();
    let (start, pause) = (Instant::now(), Duration::from_secs(1) / rate);
    thread::spawn(move || {
        for due in (1..).map(|number| pause * number).take_while(|&due| due < LONGEST) {
            let left = due.saturating_sub(start.elapsed());
            if ended.recv_timeout(left) != Err(RecvTimeoutError::Timeout) {
                return;
            }
            _ = send();
        }
    });
    Ok(Box::new(running))
}
