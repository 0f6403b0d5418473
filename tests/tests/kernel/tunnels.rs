//! Tunnels whose inner headers are read: the kernel's own, in each state of offload, and every
//! change that a router could make to their packets.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, Write},
    net::{IpAddr, TcpListener, TcpStream, UdpSocket},
    os::fd::AsRawFd,
    thread,
};

use anyhow::{Context, Result, ensure};
use aya::programs::XdpMode;
use fatih_common::{record::Record, slot::Slot, table::Port};
use fatih_core::segment::Role;
use fatih_tests::{
    PATIENCE,
    rig::{At, Rig},
    sh,
};
use nix::sys::socket::{setsockopt, sockopt::UdpGsoSegment};

use crate::{
    packets::{ACK, TCP, UDP, frame, ipv4, ipv6, noise, tcp, udp},
    pair::inside_of,
    sums::{Transport, fill},
};

tests![
    any_harmful_change_inside_shows,
    what_an_offload_may_mend_is_only_marked_and_what_it_may_rewrite_is_not_opened,
    a_buffer_of_whole_tunnel_packets_gives_the_records_of_each,
    both_ends_agree_on_vxlan_however_it_is_offloaded,
];

const NEAR: u32 = 30;
const FAR: u32 = 31;

/// Each kind of tunnel, whether it runs over IPv6, and the family that is sent through it.
pub const KINDS: [(&str, bool, u8); 9] = [
    ("vxlan id 5 dstport 4789 noudpcsum", false, 4),
    ("vxlan id 5 dstport 4789 udpcsum", false, 6),
    ("vxlan id 5 dstport 8472", true, 4),
    ("geneve id 5 udpcsum", false, 4),
    ("gre csum key 7", false, 4),
    ("gretap", false, 6),
    ("ipip", false, 4),
    ("sit", false, 6),
    ("ip6gre encaplimit 4", true, 4),
];

fn opening() -> Result<Rig> {
    let mut rig = Rig::load()?;
    rig.record(Slot { keys: rig.slot.keys | Slot::OPENS_TUNNELS, ..rig.slot })?;
    Ok(rig)
}

/// What the ends compare of a packet.
fn compared(record: &Record) -> ([u64; 2], u8, u32) {
    (record.fingerprint, record.flags, record.draw)
}

fn filled(mut ip: Vec<u8>) -> Vec<u8> {
    fill(&mut ip);
    ip
}

fn to_port(port: u16, payload: &[u8]) -> Vec<u8> {
    let mut datagram = udp(payload);
    datagram[2..4].copy_from_slice(&port.to_be_bytes());
    datagram
}

fn vxlan(inner: &[u8]) -> Vec<u8> {
    [&[8, 0, 0, 0, 0, 0, 5, 0][..], &frame(inner)].concat()
}

/// `inner` in each kind of tunnel, with right checksums.
fn wrapped(inner: &[u8]) -> Vec<Vec<u8>> {
    let kind = &frame(inner)[12..14];
    let geneve = [&[2, 0, 0x65, 0x58, 0, 0, 5, 0][..], &[1; 8], &frame(inner)].concat();
    let mut gre = [&[0xa0, 0], kind, &[0; 4], &[7; 4], inner].concat();
    let words = gre
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | pair.get(1).map_or(0, |&low| low.into()));
    let sum = 0xffff - words.sum::<u32>() % 0xffff;
    gre[4..6].copy_from_slice(&(sum as u16).to_be_bytes());
    let mut unchecked = ipv4(UDP, &[], &to_port(4789, &vxlan(inner)));
    unchecked[26..28].fill(0);
    vec![
        unchecked,
        filled(ipv4(UDP, &[], &to_port(8472, &vxlan(inner)))),
        filled(ipv6(UDP, &to_port(6081, &geneve))),
        ipv4(47, &[], &gre),
        ipv6(if kind == [8, 0] { 4 } else { 41 }, inner),
    ]
}

pub fn any_harmful_change_inside_shows() -> Result<()> {
    let mut rig = opening()?;
    let (segment, datagram) = (tcp(ACK, &[1; 4], &noise(41)), udp(&noise(9)));
    for inner in
        [ipv4(TCP, &[], &segment), ipv6(TCP, &segment), ipv4(UDP, &[1; 4], &datagram)].map(filled)
    {
        for packet in wrapped(&inner) {
            let mut seen = |packet: &[u8]| {
                anyhow::Ok(Vec::from_iter(
                    rig.run(At::Ingress, &frame(packet))?.iter().map(compared),
                ))
            };
            let (sent, outer) = (seen(&packet)?, if packet[0] >> 4 == 4 { 20 } else { 40 });
            ensure!(
                sent.len() == 1 && sent[0].1 == Record::TUNNEL | Record::OPENED,
                "{sent:?} for {packet:02x?}"
            );
            for at in outer..packet.len() {
                let mut changed = packet.clone();
                changed[at] ^= 0x08;
                ensure!(seen(&changed)? != sent, "byte {at} of {packet:02x?} can be changed");
                // The same, with the tunnel's own checksum made right again.
                if packet[outer + 6..][..2] != [0, 0]
                    && Transport::of(&changed).is_some()
                    && at >= outer + 8
                {
                    ensure!(
                        seen(&filled(changed))? != sent,
                        "byte {at} of {packet:02x?} can be mended"
                    );
                }
            }
        }
    }
    Ok(())
}

fn what_an_offload_may_mend_is_only_marked_and_what_it_may_rewrite_is_not_opened() -> Result<()> {
    const UDP_LENGTH: usize = 25;
    const INNER_IP: usize = 50;
    let mut rig = opening()?;
    let packet = wrapped(&filled(ipv4(TCP, &[], &tcp(ACK, &[], &noise(41))))).remove(0);
    let mut with_changed = |at: usize, bits: u8| {
        let mut changed = packet.clone();
        changed[at] ^= bits;
        anyhow::Ok(compared(&rig.run(At::Egress, &frame(&changed))?[0]))
    };
    let (fingerprint, flags, draw) = with_changed(0, 0)?;
    for at in [UDP_LENGTH, INNER_IP + 10] {
        assert_eq!(with_changed(at, 1)?, (fingerprint, flags | Record::BAD_CHECKSUM, draw));
    }
    assert_eq!(with_changed(INNER_IP + 3, 1)?.1, Record::TUNNEL);
    Ok(())
}

/// A card that merges UDP does so with a tunnel's packets too.
fn a_buffer_of_whole_tunnel_packets_gives_the_records_of_each() -> Result<()> {
    let mut rig = opening()?;
    let mut spoilt = filled(ipv4(TCP, &[], &tcp(ACK, &[], &noise(100))));
    spoilt[60] ^= 1;
    let inner = [
        ipv4(1, &[], &noise(120)),
        ipv4(TCP, &[], &tcp(ACK | 1, &[], &noise(100))),
        ipv4(UDP, &[], &udp(&noise(50))),
    ];
    let [ping, segment, datagram] = inner.map(filled);
    let pieces = [&segment, &ping, &spoilt, &datagram].map(|inner| vxlan(inner));
    let packet = |payload: &[u8]| frame(&filled(ipv4(UDP, &[], &to_port(4789, payload))));
    let mut apart = Vec::new();
    for piece in &pieces {
        apart.extend(rig.run(At::Ingress, &packet(piece))?.iter().map(compared));
    }
    let merged =
        rig.run_offloaded(At::Ingress, &packet(&pieces.concat()), pieces[0].len() as u32)?;
    assert_eq!(Vec::from_iter(merged.iter().map(compared)), apart);
    let bad = Vec::from_iter(apart.iter().map(|one| one.1 & Record::BAD_CHECKSUM != 0));
    assert_eq!(bad, [false, false, true, false]);
    Ok(())
}

fn both_ends_agree_on_vxlan_however_it_is_offloaded() -> Result<()> {
    ends_agree_on(&KINDS[..3], &[None, Some(XdpMode::Skb)])
}

/// Sends TCP and UDP through each kind of tunnel, across a pair in namespaces of its own.
pub fn ends_agree_on(kinds: &[(&str, bool, u8)], hooks: &[Option<XdpMode>]) -> Result<()> {
    inside_of(None, || {
        let far = inside_of(None, || Ok(File::open("/proc/thread-self/ns/net")?))?;
        let held = format!("/proc/{}/fd/{}", std::process::id(), far.as_raw_fd());
        sh(
            &format!(
                "ip link add near index {NEAR} type veth peer name far index {FAR} netns {held}"
            ),
            &[],
        )?;
        let on_both = |script: &dyn Fn(&str, u8) -> String| {
            sh(&script("near", 1), &[])?;
            let script = script("far", 2);
            inside_of(Some(&far), || sh(&script, &[]))
        };
        on_both(&|name, own| {
            format!("ip address add 10.9.0.{own}/24 dev {name}; ip address add fd00:9::{own}/64 dev {name} nodad
                ip link set {name} up; tc qdisc add dev {name} clsact")
        })?;
        let mut rig = opening()?;
        for &hook in hooks {
            let flags = if hook.is_some() { Port::GENERIC } else { 0 };
            rig.watch_with(&[(NEAR, 0), (FAR, flags)], Role::Receiver, |_, _, ports| {
                ports[1].mtu = 1500
            })?;
            let _links = (
                inside_of(Some(&far), || rig.attach_ingress("far", hook))?,
                rig.attach_egress("near")?,
            );
            for &(kind, over_v6, family) in kinds {
                on_both(&|_, own| {
                    let outer = if over_v6 { "fd00:9::" } else { "10.9.0." };
                    let local = if kind.starts_with("geneve") {
                        String::new()
                    } else {
                        format!("local {outer}{own}")
                    };
                    format!("ip link add inside mtu 1300 type {kind} {local} remote {outer}{}
                        ip address add 10.8.0.{own}/24 dev inside; ip address add fd00:8::{own}/64 dev inside nodad
                        ip link set inside up", 3 - own)
                })?;
                // The far end gets the buffers whole, as wire packets, and merged again.
                for (offloads, gro, level) in
                    [("on", "off", 0), ("off", "off", 0), ("off", "on", 2)]
                {
                    sh(&format!("ethtool -K near tx {offloads}"), &[])?;
                    inside_of(Some(&far), || sh(&format!("ethtool -K far gro {gro}"), &[]))?;
                    rig.record(Slot { level, ..rig.slot })?;
                    transfer(
                        &mut rig,
                        &far,
                        if family == 4 { "10.8.0.2" } else { "fd00:8::2" }.parse()?,
                    )
                    .with_context(|| {
                        format!("{kind}, XDP {hook:?}, offloads {offloads}, GRO {gro}")
                    })?;
                }
                on_both(&|_, _| "ip link del inside".into())?;
            }
        }
        Ok(())
    })
}

fn transfer(rig: &mut Rig, far: &File, to: IpAddr) -> Result<()> {
    let (listener, sink) =
        inside_of(Some(far), || Ok((TcpListener::bind((to, 0))?, UdpSocket::bind((to, 0))?)))?;
    sink.set_read_timeout(Some(PATIENCE))?;
    let mut stream = TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE)?;
    rig.records();
    let reader = thread::spawn(move || io::copy(&mut listener.accept()?.0, &mut io::sink()));
    stream.write_all(&noise(300_000))?;
    drop(stream);
    ensure!(reader.join().unwrap()? == 300_000, "TCP lost data");
    let socket = UdpSocket::bind(if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    setsockopt(&socket, UdpGsoSegment, &500)?;
    for (len, packets) in [(301, 1), (2300, 5)] {
        socket.send_to(&noise(len), sink.local_addr()?)?;
        (0..packets).try_for_each(|_| sink.recv(&mut [0; 1500]).map(drop))?;
    }

    // Acknowledgements and the hosts' own chatter may be under way.
    let records = rig.records();
    ensure!(records.iter().all(|one| one.flags & Record::OPAQUE == 0), "a buffer was not split");
    let [received, sent] = [At::Ingress, At::Egress].map(|at| {
        BTreeSet::from_iter(
            records.iter().filter(|one| one.slot == at.slot() && one.len > 300).map(compared),
        )
    });
    let alike = sent.intersection(&received).count();
    ensure!(sent == received, "{} sent, {} received, {alike} alike", sent.len(), received.len());
    ensure!(alike >= if rig.slot.level == 0 { 240 } else { 25 }, "only {alike} were seen");
    let flags = BTreeSet::from_iter(sent.iter().map(|one| one.1));
    ensure!(flags == [Record::TUNNEL | Record::OPENED].into(), "their flags are {flags:?}");
    Ok(())
}
