//! The short way for most packets: plain TCP or UDP that is only to be counted. It reads the
//! headers where they lie, calls nothing, and leaves all else to [`crate::observe`].

use fatih_common::{
    hash::{self, GROUP},
    record::{Address, MAPPED},
    slot::{Counters, Coverage},
    table::{Port, Table},
};

use crate::{
    classify::words,
    headers::{IPV4, IPV6, TCP, UDP},
    hook::{Bytes, Hook, opaque},
    maps::{self, local},
    route::{self, cover},
};

const ETHERNET: usize = 14;

/// What is left to do.
#[derive(Clone, Copy)]
pub enum Rest {
    Nothing,
    /// Everything. This is the packet's run of slots, or zero if that is not known either.
    From(u32),
}

#[inline(always)]
pub fn observe<H: Hook>(hook: H, table: &Table, port: &Port) -> Rest {
    let unusual = port.flags & (Port::RAW_IP | Port::GENERIC) != 0
        || hook.offload().0 != 0
        || port.flags & Port::TRUNK != 0 && hook.tagged();
    let rest = match hook
        .linear::<{ ETHERNET + 28 }>(0)
        .filter(|_| !unusual)
        .map(|start| start.be16(12))
    {
        Some(IPV4) => family::<H, false>(hook, table, port),
        Some(IPV6) => family::<H, true>(hook, table, port),
        _ => None,
    };
    rest.unwrap_or(Rest::From(0))
}

struct Packet {
    source: Address,
    destination: Address,
    /// Where the transport header starts in the frame, and where the packet ends.
    transport: usize,
    len: u32,
    ttl: u32,
    protocol: u8,
}

#[inline(always)]
fn ipv4(frame: Bytes) -> Option<Packet> {
    let address = |at| [0, MAPPED | u64::from(u32::from_be(frame.get(ETHERNET + at)))];
    let plain = frame.get::<u8>(ETHERNET) == 0x45 && frame.be16(ETHERNET + 6) & 0x3fff == 0;
    plain.then(|| Packet {
        source: address(12),
        destination: address(16),
        transport: ETHERNET + 20,
        len: frame.be16(ETHERNET + 2).into(),
        ttl: frame.get::<u8>(ETHERNET + 8).into(),
        protocol: frame.get(ETHERNET + 9),
    })
}

#[inline(always)]
fn ipv6(frame: Bytes) -> Option<Packet> {
    let address = |at| [at, at + 8].map(|at| u64::from_be(frame.get(ETHERNET + at)));
    (frame.get::<u8>(ETHERNET) >> 4 == 6).then(|| Packet {
        source: address(8),
        destination: address(24),
        transport: ETHERNET + 40,
        len: u32::from(frame.be16(ETHERNET + 4)) + 40,
        ttl: frame.get::<u8>(ETHERNET + 7).into(),
        protocol: frame.get(ETHERNET + 6),
    })
}

#[inline(always)]
fn family<H: Hook, const V6: bool>(hook: H, table: &Table, port: &Port) -> Option<Rest> {
    let frame =
        if V6 { hook.linear::<{ ETHERNET + 48 }>(0) } else { hook.linear::<{ ETHERNET + 28 }>(0) }?;
    let packet = if V6 { ipv6(frame) } else { ipv4(frame) }?;
    if packet.len < (packet.transport - ETHERNET + 8) as u32
        || packet.len + ETHERNET as u32 > hook.len()
    {
        return None;
    }
    let mac =
        || if H::EGRESS { frame.get::<u64>(0) << 16 >> 16 } else { frame.get::<u64>(4) >> 16 };
    let neighbour = route::neighbour(table, port, mac);
    if H::EGRESS && neighbour == route::HOST {
        return Some(Rest::Nothing);
    }
    let run = route::run(hook, table, [packet.source, packet.destination], V6, neighbour);
    let slots = run >> 4 & 15;
    if slots == 0 {
        cover::<H>(run & 15, 1);
        return Some(Rest::Nothing);
    }
    // Nothing is counted until every slot has passed.
    let counted = || {
        let first = only_counts(hook, table, &packet, run >> 8)?;
        let mut live = first.1;
        if slots == 2 {
            let second = only_counts(hook, table, &packet, (run >> 8) + 3)?;
            second.0.packets += 1;
            live |= second.1;
        }
        first.0.packets += 1;
        cover::<H>(if live != 0 { Coverage::Watched } else { Coverage::Unjudged } as u32, 1);
        Some(Rest::Nothing)
    };
    Some(if slots > 2 { None } else { counted() }.unwrap_or(Rest::From(run)))
}

/// The counters of the slot at `element` and whether it is live, if the packet is neither exempt
/// there nor in its sample.
#[inline(always)]
fn only_counts<H: Hook>(
    hook: H,
    table: &Table,
    packet: &Packet,
    element: u32,
) -> Option<(&'static mut Counters, u32)> {
    let &[element, mtu, filters, ..] = words(table, element);
    if packet.ttl <= element >> 16 & 0xff || packet.len > mtu || filters != 0 {
        return None;
    }
    let slot = maps::KEYS.get(element & 0xffff)?;
    if slot.keys != 0
        && (slot.level == 0 || hash::sampled(draw(hook, packet, &slot.sample)?, slot.level as u8))
    {
        return None;
    }
    Some((local(&maps::COUNTERS, element & 0xffff)?, slot.live))
}

#[inline(always)]
fn draw<H: Hook>(hook: H, packet: &Packet, key: &hash::SampleKey) -> Option<u32> {
    let present = packet.len - (packet.transport - ETHERNET) as u32;
    let header = hook.linear::<16>(packet.transport)?;
    let flow = |payload_len| {
        hash::draw_flow(
            [packet.source, packet.destination],
            u32::from_be(header.get(0)),
            payload_len,
            key,
        )
    };
    let sum = match packet.protocol {
        TCP => {
            let header_len = u32::from(header.get::<u8>(12) >> 4) * 4;
            let numbers = [4, 8].map(|at| u32::from_be(header.get(at)));
            (header_len >= 20 && header_len <= present).then_some(())?;
            flow(present - header_len).wrapping_add(hash::nh(numbers, key[2]))
        }
        UDP if present >= 16 => {
            let last = opaque((present as usize - 16).min(GROUP - 8)) & (GROUP - 1);
            let term = |at: usize, key| {
                Some(hash::nh(hook.linear::<8>(packet.transport + 8 + at)?.pair(), key))
            };
            let middle = opaque(last / 2) & (GROUP - 1);
            (flow(present - 8).wrapping_add(term(0, key[2])?))
                .wrapping_add(term(middle, key[3])?)
                .wrapping_add(term(last, key[4])?)
        }
        _ => return None,
    };
    Some(hash::draw(sum))
}
