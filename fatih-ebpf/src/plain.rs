//! The short way for most packets: plain TCP or UDP that is only to be counted. It reads the
//! headers where they lie, and leaves all else to the long way.

use fatih_common::{
    hash::{self, GROUP},
    packed::{Element, Run},
    record::{Address, MAPPED},
    slot::{Counters, Coverage},
    table::{Port, Table},
};

use crate::{
    classify::{self, NO_RUN},
    fitness,
    headers::{IPV4, IPV6, TCP, UDP, is_tunnel_port},
    hook::{Bytes, Hook, opaque},
    maps::{self, local},
    meter,
    route::{self, cover},
};

const ETHERNET: usize = 14;

/// Says that nothing is left to do. No run has this value.
pub const DONE: u32 = u32::MAX;

/// Gives [`DONE`], or else the packet's packed run, or [`NO_RUN`] if that is not known either.
#[inline(always)]
pub fn observe<H: Hook>(hook: H, table: &Table, port: &Port) -> u32 {
    let unusual = port.flags & (Port::RAW_IP | Port::GENERIC) != 0
        || hook.offload().0 != 0
        || port.flags & Port::TRUNK != 0 && hook.tagged();
    if unusual {
        return NO_RUN;
    }
    let Some(start) = hook.linear::<{ ETHERNET + 20 }>(0) else { return NO_RUN };
    match start.be16(12) {
        IPV4 => count(hook, table, port, start, ipv4(start), false),
        IPV6 => match hook.linear::<{ ETHERNET + 40 }>(0) {
            Some(start) => count(hook, table, port, start, ipv6(start), true),
            None => NO_RUN,
        },
        _ => NO_RUN,
    }
}

struct Packet {
    /// Whether it is whole, and its IP header has no options or extensions.
    plain: bool,
    source: Address,
    destination: Address,
    /// Where the transport header starts in the frame, and where the packet ends.
    transport: usize,
    len: u32,
    ttl: u32,
    protocol: u8,
}

#[inline(always)]
fn ipv4(frame: Bytes) -> Packet {
    let address = |at| [0, MAPPED | u64::from(u32::from_be(frame.get(ETHERNET + at)))];
    Packet {
        plain: frame.get::<u8>(ETHERNET) == 0x45 && frame.be16(ETHERNET + 6) & 0x3fff == 0,
        source: address(12),
        destination: address(16),
        transport: ETHERNET + 20,
        len: frame.be16(ETHERNET + 2).into(),
        ttl: frame.get::<u8>(ETHERNET + 8).into(),
        protocol: frame.get(ETHERNET + 9),
    }
}

#[inline(always)]
fn ipv6(frame: Bytes) -> Packet {
    let address = |at| [at, at + 8].map(|at| u64::from_be(frame.get(ETHERNET + at)));
    Packet {
        plain: frame.get::<u8>(ETHERNET) >> 4 == 6 && matches!(frame.get(ETHERNET + 6), TCP | UDP),
        source: address(8),
        destination: address(24),
        transport: ETHERNET + 40,
        len: u32::from(frame.be16(ETHERNET + 4)) + 40,
        ttl: frame.get::<u8>(ETHERNET + 7).into(),
        protocol: frame.get(ETHERNET + 6),
    }
}

#[inline(always)]
fn count<H: Hook>(
    hook: H,
    table: &Table,
    port: &Port,
    frame: Bytes,
    packet: Packet,
    v6: bool,
) -> u32 {
    if !packet.plain
        || packet.len < (packet.transport - ETHERNET + 8) as u32
        || packet.len + ETHERNET as u32 > hook.len()
        || !H::EGRESS && !fitness::plainly_fit(hook, port, frame, v6)
    {
        return NO_RUN;
    }
    let mac =
        || if H::EGRESS { frame.get::<u64>(0) << 16 >> 16 } else { frame.get::<u64>(4) >> 16 };
    let neighbour = route::neighbour(table, port, mac);
    if H::EGRESS && neighbour == route::HOST {
        return DONE;
    }
    let run = route::run(hook, table, [packet.source, packet.destination], v6, neighbour);
    let Run { at, coverage, .. } = Run::unpack(run);
    let (slots, meter) = meter::split::<H>(table, Run::unpack(run));
    if slots == 0 {
        meter::count(meter, 1);
        cover::<H>(coverage, 1);
        return DONE;
    }
    // Nothing is counted until every slot has passed.
    let counted = || {
        let first = only_counts(hook, &packet, classify::element(table, at, 0))?;
        let mut live = first.live;
        if slots == 2 {
            let second = only_counts(hook, &packet, classify::element(table, at, 1))?;
            second.counters.packets += 1;
            live |= second.live;
        }
        first.counters.packets += 1;
        meter::count(meter, 1);
        cover::<H>(if live != 0 { Coverage::Watched } else { Coverage::Unjudged } as u32, 1);
        Some(DONE)
    };
    if slots > 2 { run } else { counted().unwrap_or(run) }
}

/// A slot that has only to count the packet.
struct Counting {
    counters: &'static mut Counters,
    /// Non-zero while its rounds are being judged.
    live: u32,
}

/// The slot of `element`, if the packet is neither exempt there nor in its sample.
#[inline(always)]
fn only_counts<H: Hook>(hook: H, packet: &Packet, element: Element) -> Option<Counting> {
    if packet.ttl <= element.hops || packet.len > element.mtu || element.filters != 0 {
        return None;
    }
    let slot = maps::KEYS.get(element.slot)?;
    if slot.keys != 0 && (slot.level == 0 || slot.samples(draw(hook, packet, &slot.sample)?)) {
        return None;
    }
    Some(Counting { counters: local(&maps::COUNTERS, element.slot)?, live: slot.live })
}

/// The most that a draw reads of a transport header and its payload.
const DRAWN: usize = 8 + GROUP;

#[inline(always)]
fn draw<H: Hook>(hook: H, packet: &Packet, key: &hash::SampleKey) -> Option<u32> {
    let present = packet.len - (packet.transport - ETHERNET) as u32;
    if present < 16 || !matches!(packet.protocol, TCP | UDP) {
        return None;
    }
    draw_from(packet, present, key, |at| hook.linear::<8>(packet.transport + at)).or_else(|| {
        // Only the IP header is sure to be in the packet's first part.
        let copy = &mut local(&maps::SCRATCH, H::EGRESS.into())?.chunk.0;
        (hook.load::<DRAWN>(packet.transport as u32, copy, present) != 0).then_some(())?;
        draw_from(packet, present, key, |at| Some(Bytes::of(&copy[at..])))
    })
}

/// `read` gives eight bytes at an offset from the transport header.
#[inline(always)]
fn draw_from(
    packet: &Packet,
    present: u32,
    key: &hash::SampleKey,
    read: impl Fn(usize) -> Option<Bytes>,
) -> Option<u32> {
    let first = read(0)?;
    // A tunnel's packet may be drawn by its inner headers.
    (packet.protocol == TCP || !is_tunnel_port(first.be16(2))).then_some(())?;
    let (payload_len, within_flow) = if packet.protocol == TCP {
        let second = read(8)?;
        let header_len = u32::from(second.get::<u8>(4) >> 4) * 4;
        (header_len >= 20 && header_len <= present).then_some(())?;
        (present - header_len, hash::nh([first.get(4), second.get(0)].map(u32::from_be), key[2]))
    } else {
        let last = opaque((present as usize - 16).min(GROUP - 8)) & (GROUP - 1);
        let middle = opaque(last / 2) & (GROUP - 1);
        let term = |at: usize, key| Some(hash::nh(read(8 + at)?.pair(), key));
        (
            present - 8,
            term(0, key[2])?.wrapping_add(term(middle, key[3])?).wrapping_add(term(last, key[4])?),
        )
    };
    let (addresses, ports) = ([packet.source, packet.destination], u32::from_be(first.get(0)));
    Some(hash::draw(hash::draw_flow(addresses, ports, payload_len, key).wrapping_add(within_flow)))
}
