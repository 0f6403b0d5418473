//! Buffers in each state of offload, across a veth pair in a namespace of its own. A test run
//! cannot make those. A socket at the far end shows what the stack makes of them.

use std::{
    fs::File,
    io,
    net::UdpSocket,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use aya::programs::XdpMode;
use fatih_agent::capture::Addresses;
use fatih_common::{record::Record, table::Port};
use fatih_core::segment::Role;
use fatih_tests::{
    PATIENCE,
    rig::{At, Rig},
    sh,
};
use nix::{
    libc,
    sched::{CloneFlags, setns, unshare},
};

use crate::{
    packets::{ACK, TCP, UDP, frame, ipv4, ipv6, noise, tagged, tcp, to, udp},
    sums::{Transport, fill},
};

tests![both_ends_judge_a_checksum_as_it_will_be_on_the_wire];

const NEAR: u32 = 20;
const FAR: u32 = 21;
const FAR_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

pub fn wait_until(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !done()? {
        ensure!(began.elapsed() < Duration::from_secs(90), "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(200));
    }
    Ok(())
}

/// Does `work` in a network namespace, or in a new one.
pub fn inside_of<T: Send>(
    network: Option<&File>,
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    let enter = || match network {
        Some(network) => setns(network, CloneFlags::CLONE_NEWNET),
        None => unshare(CloneFlags::CLONE_NEWNET),
    };
    thread::scope(|scope| scope.spawn(|| enter().map(|()| work())?).join().unwrap())
}

/// A frame, and what is left for offloads to do.
#[derive(Clone, Default)]
struct Buffer {
    frame: Vec<u8>,
    /// From where in the frame a checksum is to be taken, and how far past that it goes.
    pending: Option<(usize, usize)>,
    /// The payload of each of its TCP packets.
    split: u16,
}

struct Pair {
    rig: Rig,
    sender: OwnedFd,
    sink: UdpSocket,
}

pub fn both_ends_judge_a_checksum_as_it_will_be_on_the_wire() -> Result<()> {
    let inside = || {
        unshare(CloneFlags::CLONE_NEWNET)?;
        let mut pair = Pair::new()?;
        let hooks =
            [(None, 0), (Some(XdpMode::Skb), Port::GENERIC), (Some(XdpMode::Driver), Port::VETH)];
        for (mode, flags) in hooks {
            // There the agent takes generic XDP instead.
            if flags == Port::VETH && !pair.rig.capture.reads_veth_buffers() {
                continue;
            }
            pair.rig.watch_with(&[(NEAR, 0), (FAR, flags)], Role::Receiver, |_, _, ports| {
                ports[1].mtu = 1500;
            })?;
            let _links = (pair.rig.attach_ingress("far", mode)?, pair.rig.attach_egress("near")?);
            for offloads in ["on", "off"] {
                sh(&format!("ethtool -K near tx {offloads}"), &[])?;
                pair.checksums(offloads == "on")
                    .with_context(|| format!("with XDP {mode:?} and offloads {offloads}"))?;
            }
            pair.fitness().with_context(|| format!("with XDP {mode:?}"))?;
        }
        Ok(())
    };
    thread::spawn(inside).join().unwrap()
}

impl Pair {
    fn new() -> Result<Self> {
        let script = format!(
            "ip link add near index {NEAR} type veth peer name far index {FAR} address 2:0:0:0:0:2
            ip link set lo up; ip link set near up; ip link set far up
            ip address add 10.3.0.2/8 dev far; ip address add fd00:3::2/16 dev far nodad
            tc qdisc add dev near clsact; tc qdisc add dev far clsact"
        );
        sh(&script, &[])?;
        wait_until("the link", || Ok(sh("ip link show", &[])?.matches("state UP").count() == 2))?;
        let (mut rig, sink) = (Rig::load()?, UdpSocket::bind("[::]:2000")?);
        rig.capture.receive_at(&[Addresses::new(0, FAR_MAC, Vec::new())])?;
        sink.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { rig, sender: packet_socket()?, sink })
    }

    fn send(&self, Buffer { frame, pending, split }: &Buffer) -> Result<()> {
        // A `struct virtio_net_hdr`.
        let kind = if *split == 0 {
            0
        } else if frame[12] == 8 {
            1
        } else {
            4
        };
        let (start, offset) = pending.unwrap_or_default();
        let numbers = [0, *split, start as u16, offset as u16].map(u16::to_ne_bytes);
        let bytes = [&[pending.is_some().into(), kind], numbers.as_flattened(), frame].concat();
        nix::unistd::write(&self.sender, &bytes)?;
        Ok(())
    }

    /// Sends a buffer, and gives the marks of what left and of what arrived, and whether the socket
    /// got it. A good datagram follows, which shows when all is over.
    fn pass(&mut self, buffer: &Buffer) -> Result<([Vec<bool>; 2], bool)> {
        let mut last = ipv4(UDP, &[], &udp(&[]));
        fill(&mut last);
        self.send(buffer)?;
        self.send(&Buffer { frame: frame(&last), ..Buffer::default() })?;
        let mut delivered = false;
        while self.sink.recv(&mut [0; 2000]).context("the last datagram was lost")? != 0 {
            delivered = true;
        }
        let records = self.rig.records();
        let marks = [At::Egress, At::Ingress].map(|at| {
            let ours = records.iter().filter(|r| r.slot == at.slot() && r.ports[0] == 1000);
            ours.filter(|r| r.len > 28).map(|r| r.flags & Record::BAD_CHECKSUM != 0).collect()
        });
        Ok((marks, delivered))
    }

    fn checksums(&mut self, offloads: bool) -> Result<()> {
        let (datagram, short, long) =
            (udp(&noise(301)), tcp(ACK, &[], &noise(301)), tcp(ACK, &[], &noise(3000)));
        for (protocol, body, split) in [(UDP, &datagram, 0), (TCP, &short, 0), (TCP, &long, 1000)] {
            for mut ip in [ipv4(protocol, &[], body), ipv6(protocol, body)] {
                fill(&mut ip);
                let transport = Transport::of(&ip).unwrap();
                let right = [ip[transport.field], ip[transport.field + 1]];
                let pending = Some((14 + transport.at, transport.field - transport.at));
                for (name, value, pending, bad) in [
                    ("finished", right, None, false),
                    ("spoilt", [0x12, 0x34], None, true),
                    ("made to look unfinished", transport.seed(), None, true),
                    ("unfinished", transport.seed(), pending, false),
                    ("unfinished and spoilt", [0x12, 0x34], pending, true),
                    ("unfinished and zeroed", [0, 0], pending, true),
                ] {
                    if split != 0 && pending.is_none() {
                        continue;
                    }
                    ip[transport.field..][..2].copy_from_slice(&value);
                    let (marks, delivered) =
                        self.pass(&Buffer { frame: frame(&ip), pending, split })?;
                    let wanted = vec![bad; if split == 0 { 1 } else { 3 }];
                    ensure!(
                        marks == [wanted.clone(), wanted],
                        "{name}: {marks:?} for {:02x?}",
                        &ip[..60]
                    );
                    // The stack never checks what is still unfinished when it arrives.
                    let forbidden = value == [0, 0] && ip[0] >> 4 == 6;
                    let accepted = !bad || offloads && pending.is_some() && !forbidden;
                    ensure!(delivered == (protocol == UDP && accepted), "{name}: {delivered}");
                }
            }
        }

        // A tunnel on no known port. Its checksum is right once the inner one has been filled in.
        let mut inner = ipv4(TCP, &[], &short);
        let seed = Transport::of(&inner).unwrap().seed();
        fill(&mut inner);
        let mut ip = ipv4(UDP, &[], &udp(&inner));
        fill(&mut ip);
        ip[48 + 16..][..2].copy_from_slice(&seed);
        let found =
            self.pass(&Buffer { frame: frame(&ip), pending: Some((14 + 48, 16)), split: 0 })?;
        ensure!(found == ([vec![false], vec![false]], true), "a tunnel: {found:?}");
        Ok(())
    }

    /// Just what reaches the socket is received.
    fn fitness(&mut self) -> Result<()> {
        let mut ip = ipv4(UDP, &[], &udp(&noise(301)));
        fill(&mut ip);
        let mut spoilt = frame(&ip);
        spoilt[14 + 10] ^= 1;
        for (frame, fit) in [
            (tagged(&[(0x8100, 0)], &ip), true),
            (tagged(&[(0x88a8, 0x2000), (0x8100, 0)], &ip), true),
            (tagged(&[(0x8100, 7)], &ip), false),
            (tagged(&[(0x8100, 0), (0x8100, 7)], &ip), false),
            (to([2, 0, 0, 0, 0, 0x99], &frame(&ip)), false),
            (spoilt, false),
        ] {
            let buffer = Buffer { frame, ..Buffer::default() };
            let ([_, arrived], delivered) = self.pass(&buffer)?;
            let found = (arrived.len(), delivered);
            ensure!(found == (fit.into(), fit), "{found:?} for {:02x?}", &buffer.frame[..40]);
        }
        Ok(())
    }
}

/// A socket that sends on the near end, each frame after a header that asks for offloads. This
/// thread stays on one CPU from now on, so that its frames arrive in order.
fn packet_socket() -> Result<OwnedFd> {
    const PACKET_VNET_HDR: libc::c_int = 15;
    let mut cpu = nix::sched::CpuSet::new();
    cpu.set(nix::sched::sched_getcpu()?)?;
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpu)?;
    // SAFETY: the descriptor is new, and each pointer is to a value of the size that goes with it.
    unsafe {
        let raw = libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0);
        ensure!(raw >= 0, io::Error::last_os_error());
        let (socket, on) = (OwnedFd::from_raw_fd(raw), 1i32);
        let mut near: libc::sockaddr_ll = std::mem::zeroed();
        (near.sll_family, near.sll_ifindex) = (libc::AF_PACKET as u16, NEAR as i32);
        let raw = socket.as_raw_fd();
        let failed =
            libc::setsockopt(raw, libc::SOL_PACKET, PACKET_VNET_HDR, (&raw const on).cast(), 4)
                | libc::bind(raw, (&raw const near).cast(), size_of_val(&near) as u32);
        ensure!(failed == 0, io::Error::last_os_error());
        Ok(socket)
    }
}
