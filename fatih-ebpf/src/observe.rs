//! One packet's way through a hook: find its link, its classes and its slots, and count it there.

use fatih_common::{
    hash::BLOCK,
    left_out::Omission,
    packed::{Element, Run},
    record::Record,
    slot::{Coverage, LABELLED, UNSPLIT},
    table::{Port, Table},
};

use crate::{
    checksum,
    classify::{self, NO_RUN},
    fitness::{self, VLAN_ID},
    headers::{self, IPV4, IPV6, MPLS, OUTER_VLAN, VLAN},
    hook::{Hook, Stages, repeat},
    left_out::{self, note},
    maps::{self, local},
    meter::{self, NO_METER},
    plain,
    route::{self, HOST, cover},
    scratch::{Method, Scratch},
};

struct Visit<'a, H> {
    hook: H,
    table: &'a Table,
    scratch: &'a mut Scratch,
}

#[inline(always)]
pub fn observe<H: Stages>(hook: H) -> Option<()> {
    if left_out::traced() {
        // The short way gives no reasons, so that it need never ask whether they are wanted.
        return left_out::trace(hook, || {
            let (table, _) = arrive(hook).ok_or(Omission::UnknownInterface)?;
            long_way(hook, table, NO_RUN);
            Ok(())
        });
    }
    let (table, port) = arrive(hook)?;
    let run = plain::observe(hook, table, port);
    if run != plain::DONE {
        long_way(hook, table, run);
    }
    None
}

/// Finds the table in force and the packet's interface, and adds the packet to its load.
#[inline(always)]
fn arrive<H: Hook>(hook: H) -> Option<(&'static Table, &'static Port)> {
    let table = maps::TABLES.get(*maps::ACTIVE.get(0)?)?;
    let (port, true) = classify::port(table, hook.ifindex(), 0) else { return None };
    if !(H::EGRESS || H::XDP && port.flags & Port::GENERIC != 0) {
        let load = local(&maps::LOADS, port.load.into())?;
        load.packets += u64::from(hook.offload().1.max(1));
        load.bytes += u64::from(hook.len());
    }
    Some((table, port))
}

/// The two stages are called in turn, since all nested calls share 512 bytes of stack.
#[inline(always)]
fn long_way<H: Stages>(hook: H, table: &Table, run: u32) {
    let slots = hook.parse(table.layout.index, run);
    if slots != 0 {
        hook.tally(table.layout.index, slots);
    }
}

/// The way for any packet, by a copy of its headers. `known` is its packed run, or [`NO_RUN`].
/// Gives the number of slots that are left to count it in.
#[inline(always)]
pub fn parse<H: Hook>(hook: H, table: u32, known: u32) -> Option<u32> {
    let (table, scratch) = (maps::TABLES.get(table)?, local(&maps::SCRATCH, H::EGRESS.into())?);
    let (port, true) = classify::port(table, hook.ifindex(), 0) else { return None };
    let generic = !H::EGRESS && port.flags & Port::GENERIC != 0;
    let (stride, stated_packets) = hook.offload();
    // Behind generic XDP, TC meets the same early reasons again.
    let traced = || left_out::traced() && (H::XDP || !generic);
    let v6 = match frame(hook, port, scratch).unwrap_or(0) {
        IPV4 => false,
        IPV6 => true,
        kind => {
            if kind == MPLS {
                cover::<H>(LABELLED as u32, stated_packets);
            }
            if traced() {
                note(scratch, why_unread(hook, port, kind) as u32);
            }
            return None;
        }
    };
    let ethernet = &scratch.frame.ethernet;
    let mac = || {
        if H::EGRESS { ethernet.get::<u64>(0) >> 16 } else { ethernet.get::<u64>(8) << 16 >> 16 }
    };
    let neighbour = route::neighbour(table, port, mac);
    if H::EGRESS && neighbour == HOST {
        if traced() {
            headers::addresses(scratch, v6, false);
            note(scratch, Omission::UnknownNeighbour as u32);
        }
        return None;
    }
    // Both hooks make the same tests, so that exactly one of them takes the packet.
    let for_tc =
        generic && (scratch.present > port.mtu || !fitness::plainly_addressed(port, scratch));
    if H::XDP && for_tc {
        return None;
    }
    let traced = || left_out::traced() && (H::XDP || !generic || for_tc);
    if !headers::addresses(scratch, v6, stride != 0)
        || !H::EGRESS && stride != 0 && !headers::states_its_length(scratch, v6)
    {
        cover::<H>(Coverage::Malformed as u32, 1);
        if traced() {
            note(scratch, Coverage::Malformed as u32);
        }
        return None;
    }
    if !H::EGRESS
        && route::unrouted(scratch.record.destination, v6).is_none()
        && let Some(flaw) = fitness::flaw(hook, port, scratch, v6)
    {
        // TC cannot tell whether generic XDP saw a tag that the kernel has since taken off.
        if traced() || flaw == Omission::OtherVlan {
            note(scratch, flaw as u32);
        }
        return None;
    }
    let addresses = [scratch.record.source, scratch.record.destination];
    let run =
        if known == NO_RUN { route::run(hook, table, addresses, v6, neighbour) } else { known };
    let Run { at, coverage, .. } = Run::unpack(run);
    let (slots, meter) = meter::split::<H>(table, Run::unpack(run));
    if slots == 0 {
        cover::<H>(coverage, stated_packets);
        if traced() {
            note(scratch, why_no_slot::<H>(coverage, neighbour));
        }
        if meter == NO_METER {
            return None;
        }
    }
    scratch.run_at = at;
    scratch.neighbour = neighbour;
    scratch.port_flags = port.flags.into();

    if v6 {
        headers::ipv6(scratch);
    } else {
        headers::ipv4(scratch);
    }
    if generic && (for_tc || checksum::may_be_offloaded(scratch)) == H::XDP {
        return None;
    }
    headers::transport(scratch, stride, stated_packets);
    meter::count(meter, scratch.packets);
    scratch.coverage = Coverage::Unjudged as u32;
    scratch.check.method = Method::NotBegun as u32;
    scratch.record.time = 0;
    Some(slots)
}

/// Why a frame of this EtherType is not read. It is zero if the frame gave none.
#[inline(always)]
fn why_unread<H: Hook>(hook: H, port: &Port, kind: u16) -> Omission {
    let tagged = hook.tagged() || matches!(kind, VLAN | OUTER_VLAN);
    if tagged && port.flags & Port::TRUNK != 0 { Omission::Tagged } else { Omission::NotIp }
}

/// Why a run is empty. Its `coverage` is meant for packets that leave, so not all apply on arrival.
#[inline(always)]
fn why_no_slot<H: Hook>(coverage: u32, neighbour: u32) -> u32 {
    const ONLY_LEAVING: u32 = 1 << Coverage::Watched as u32
        | 1 << Coverage::LastHop as u32
        | 1 << Coverage::Unjudged as u32;
    if H::EGRESS || ONLY_LEAVING >> coverage & 1 == 0 {
        coverage
    } else if neighbour == HOST {
        Omission::UnknownNeighbour as u32
    } else {
        Omission::NoSegment as u32
    }
}

/// Counts and records a parsed packet in each of its slots.
#[inline(always)]
pub fn tally<H: Stages>(hook: H, table: u32, slots: u32) -> Option<()> {
    let (table, scratch) = (maps::TABLES.get(table)?, local(&maps::SCRATCH, H::EGRESS.into())?);
    let mut visit = Visit { hook, table, scratch };
    repeat(slots, count_and_record::<H>, &mut visit);
    if H::EGRESS {
        meter::count_exempt(table, visit.scratch);
    }
    cover::<H>(visit.scratch.coverage, visit.scratch.packets)
}

/// Copies the packet's first bytes, and gives its EtherType.
#[inline(always)]
fn frame<H: Hook>(hook: H, port: &Port, scratch: &mut Scratch) -> Option<u16> {
    let len = hook.len();
    let trunk = port.flags & Port::TRUNK != 0;
    let frame = &mut scratch.frame;
    let mut start = 0;
    let mut kind = 0;
    scratch.vlans = 0;
    if port.flags & Port::RAW_IP == 0 {
        if hook.load::<{ 14 + BLOCK }>(0, frame.whole(), len) < 20 || trunk && hook.tagged() {
            return None;
        }
        start = 14;
        if !H::XDP && !H::EGRESS {
            // The kernel's copy of a buffer for generic XDP forgets the length of its Ethernet
            // header, and TC's data then starts after that header instead of at it. The XDP
            // program need not be ours.
            let found = frame.ethernet.get::<u64>(8);
            hook.ethernet(frame.ethernet.0.last_chunk_mut()?);
            if frame.ethernet.get::<u64>(8) != found {
                start = 0;
            }
        }
        kind = frame.ethernet.be16(14);
        for tag in 0..2 {
            if matches!(kind, VLAN | OUTER_VLAN) && !trunk && start != 0 {
                scratch.vlans |= u32::from(frame.ip.be16(4 * tag)) & VLAN_ID;
                kind = frame.ip.be16(4 * tag + 2);
                start += 4;
            }
        }
    }
    scratch.start = start;
    scratch.present = len.checked_sub(start).filter(|&len| len >= 20)?;
    if start != 14 && hook.load::<BLOCK>(start, &mut frame.ip.0, len - start) < 20 {
        return None;
    }
    Some(match (port.flags & Port::RAW_IP != 0, frame.ip.get::<u8>(0) >> 4) {
        (true, 4) => IPV4,
        (true, 6) => IPV6,
        _ => kind,
    })
}

/// Counts and records the packet for one slot of its run.
extern "C" fn count_and_record<H: Stages>(index: u32, visit: &mut Visit<H>) -> i64 {
    if visit.scratch.record.flags & Record::TUNNEL != 0 {
        visit.hook.choose(visit.table.layout.index, index);
    }
    let slot = count(visit.table, visit.scratch, index);
    if slot != NOT_RECORDED {
        visit.hook.record(slot);
    }
    0
}

const NOT_RECORDED: u32 = u32::MAX;

/// Counts the packet for one slot of its run, and gives the slot if it is to be recorded there.
/// Not inlined, so that its share of the stack is free again by then.
#[inline(never)]
fn count(table: &Table, scratch: &mut Scratch, index: u32) -> u32 {
    let Element { slot, hops, narrows, mtu, filters, .. } =
        classify::element(table, scratch.run_at, index);
    let (Some(keys), Some(counters)) = (maps::KEYS.get(slot), local(&maps::COUNTERS, slot)) else {
        return NOT_RECORDED;
    };

    let whole = scratch.record.flags & Record::OPAQUE != 0;
    let too_big = !whole && scratch.header_len + scratch.tunnel.skip + scratch.stride > mtu;
    let last_len = scratch.len - (scratch.packets - 1).wrapping_mul(scratch.stride);
    let gap = if scratch.ttl <= hops {
        Some(Coverage::Expiring)
    } else if too_big && last_len > mtu || narrows && scratch.record.flags & Record::FRAGMENT != 0 {
        Some(Coverage::TooBig)
    } else if filters != 0 && classify::declared(table, scratch, filters) {
        Some(Coverage::Declared)
    } else {
        None
    };
    if let Some(gap) = gap {
        note(scratch, gap as u32);
        if index == 0 {
            scratch.coverage = gap as u32;
            scratch.first_filter = scratch.filter;
        }
        return NOT_RECORDED;
    }
    if too_big {
        // Only the buffer's short tail fits.
        scratch.first = scratch.packets - 1;
        scratch.coverage = Coverage::TooBig as u32;
        counters.doubtful += 1;
        note(scratch, Coverage::TooBig as u32);
    } else {
        scratch.first = 0;
        if keys.live != 0 {
            // Where packets are only counted, a whole buffer is judged like any other.
            let unsplit = whole && keys.keys != 0;
            scratch.coverage = if unsplit { UNSPLIT as u32 } else { Coverage::Watched as u32 };
        } else {
            note(scratch, Coverage::Unjudged as u32);
        }
    }
    counters.packets += u64::from(scratch.packets - scratch.first);
    if keys.keys == 0 {
        return NOT_RECORDED;
    }
    scratch.record.slot = slot as u16;
    scratch.final_ttl = scratch.ttl - hops;
    slot
}
