//! One packet's way through a hook: find its link, its classes and its slots, and count it there.

use fatih_common::{
    hash::BLOCK,
    record::Record,
    slot::{COVERAGES, Coverage},
    table::{Port, SOURCES, Table, entry_key},
};

use crate::{
    classify::{self, words},
    fingerprint, headers,
    hook::{Hook, opaque, repeat},
    maps::{self, local},
    scratch::Scratch,
};

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
/// Stands for the neighbour where a frame on a LAN is from or to a host.
const HOST: u32 = u32::MAX;

struct Visit<'a, H> {
    hook: H,
    table: &'a Table,
    scratch: &'a mut Scratch,
}

#[inline(always)]
pub fn observe<H: Hook>(hook: H) -> Option<()> {
    let table = maps::TABLES.get(*maps::ACTIVE.get(0)?)?;
    let port = classify::port(table, hook.ifindex(), 0)?;
    let scratch = local(&maps::SCRATCH, H::EGRESS.into())?;
    let generic = !H::EGRESS && port.flags & Port::GENERIC != 0;
    let (stride, stated_packets) = hook.offload();
    if !(H::EGRESS || H::XDP && generic) {
        let load = local(&maps::LOADS, port.load.into())?;
        load.packets += u64::from(stated_packets.max(1));
        load.bytes += u64::from(hook.len());
    }

    let v6 = match frame(hook, port, scratch)? {
        IPV4 => false,
        IPV6 => true,
        _ => return None,
    };
    let neighbour = neighbour::<H>(table, port, scratch);
    if H::EGRESS && neighbour == HOST {
        return None;
    }
    let oversized = scratch.len > port.mtu;
    if !headers::addresses(scratch, v6, stride != 0 || generic && oversized) {
        return cover::<H>(Coverage::Malformed as u32, 1);
    }
    let run = match route(hook, table, scratch, v6, neighbour) {
        Ok(run) => run,
        Err(coverage) => return cover::<H>(coverage as u32, stated_packets),
    };
    let slots = run >> 4 & 15;
    if slots == 0 {
        return cover::<H>(run & 15, stated_packets);
    }

    if v6 {
        headers::ipv6(scratch);
    } else {
        headers::ipv4(scratch);
    }
    // Both hooks make the same test, so that exactly one of them takes the packet.
    if generic && (oversized || headers::unfinished(scratch) != 0) == H::XDP {
        return None;
    }
    headers::transport(scratch, stride, stated_packets);
    scratch.run = run >> 8;
    scratch.coverage = Coverage::Unjudged as u32;
    scratch.record.time = 0;
    let mut visit = Visit { hook, table, scratch };
    repeat(slots, count::<H>, &mut visit);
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
    if port.flags & Port::RAW_IP == 0 {
        if hook.load::<{ 14 + BLOCK }>(0, frame.whole(), len) < 20 || trunk && hook.tagged() {
            return None;
        }
        start = 14;
        if !H::XDP && !H::EGRESS && port.flags & Port::GENERIC != 0 {
            // The kernel's copy of a buffer for generic XDP forgets the length of its Ethernet
            // header, and TC's data then starts after that header instead of at it.
            let found = frame.ethernet.get::<u64>(8);
            hook.ethernet(frame.ethernet.0.last_chunk_mut()?);
            if frame.ethernet.get::<u64>(8) != found {
                start = 0;
            }
        }
        kind = frame.ethernet.be16(14);
        for tag in 0..2 {
            if matches!(kind, 0x8100 | 0x88a8) && !trunk && start != 0 {
                kind = frame.ip.be16(4 * tag + 2);
                start += 4;
            }
        }
    }
    scratch.start = start;
    scratch.len = len.checked_sub(start).filter(|&len| len >= 20)?;
    if start != 14 && hook.load::<BLOCK>(start, &mut frame.ip.0, len - start) < 20 {
        return None;
    }
    Some(match (port.flags & Port::RAW_IP != 0, frame.ip.get::<u8>(0) >> 4) {
        (true, 4) => IPV4,
        (true, 6) => IPV6,
        _ => kind,
    })
}

#[inline(always)]
fn neighbour<H: Hook>(table: &Table, port: &Port, scratch: &Scratch) -> u32 {
    if port.flags & Port::SHARED == 0 {
        return port.neighbour;
    }
    let ethernet = &scratch.frame.ethernet;
    let mac =
        if H::EGRESS { ethernet.get::<u64>(0) >> 16 } else { ethernet.get::<u64>(8) << 16 >> 16 };
    match classify::port(table, port.ifindex, mac) {
        Some(router) if mac != 0 => router.neighbour,
        _ => HOST,
    }
}

/// Finds the packet's run of slots, and marks its source if it is not expected here.
#[inline(always)]
fn route<H: Hook>(
    hook: H,
    table: &Table,
    scratch: &Scratch,
    v6: bool,
    neighbour: u32,
) -> Result<u32, Coverage> {
    let Record { source, destination, .. } = &scratch.record;
    let (source, destination) = if v6 {
        match destination[0] >> 48 {
            0xfe80 | 0xff02 => return Err(Coverage::LastHop),
            0xff00.. => return Err(Coverage::Multicast),
            _ => {}
        }
        (
            classify::classes_v6(table, source[0], source[1]),
            classify::classes_v6(table, destination[0], destination[1]),
        )
    } else {
        match destination[1] as u32 >> 8 {
            0xe0_0000 | 0xff_ffff => return Err(Coverage::LastHop),
            0xe0_0001..0xf0_0000 => return Err(Coverage::Multicast),
            _ => {}
        }
        (
            classify::classes_v4(table, source[1] as u32),
            classify::classes_v4(table, destination[1] as u32),
        )
    };
    let (source, destination) = (source >> 16, destination & 0xffff);
    if destination == 0 {
        return Err(Coverage::NoRoute);
    }
    let layout = &table.layout;
    let cell = source.wrapping_mul(layout.stride).wrapping_add(destination);
    let profile = words(table, layout.cells.wrapping_add(cell))[0];
    let enters = words(table, profile)[0] & 1 == 1;
    let run = classify::run(table, profile, entry_key(neighbour, H::EGRESS));

    let stray = if neighbour == HOST {
        !enters
    } else if H::EGRESS && run != 0 && !enters {
        // Ingress has dealt with packets from interfaces that have hooks.
        let from = hook.came_from();
        from != 0 && classify::port(table, from, 0).is_none()
    } else {
        run == 0
    };
    // The row of unknown sources has an entry for each of this router's next hops. With none,
    // the destination is attached, and the packet enters no segment whoever sent it.
    if stray && words(table, words(table, layout.cells.wrapping_add(destination))[0])[0] >> 1 == 0 {
        return if run == 0 { Err(Coverage::LastHop) } else { Ok(run) };
    }
    if stray && let Some(marks) = maps::STRAYS.get_ptr_mut(layout.marks) {
        // SAFETY: the index is masked, and racing writers all write the same value.
        unsafe { (*marks)[opaque(source as usize) & (SOURCES - 1)] = 1 };
    }
    if run == 0 { Err(Coverage::Stray) } else { Ok(run) }
}

/// Counts and records the packet for one slot of its run.
extern "C" fn count<H: Hook>(index: u32, visit: &mut Visit<H>) -> i64 {
    let scratch = &mut *visit.scratch;
    let element = words(visit.table, scratch.run.wrapping_add(index.wrapping_mul(3)));
    let (slot, hops, narrows) = (element[0] & 0xffff, element[0] >> 16 & 0xff, element[0] >> 24);
    let (Some(keys), Some(counters)) = (maps::KEYS.get(slot), local(&maps::COUNTERS, slot)) else {
        return 1;
    };

    let mtu = element[1];
    let whole = scratch.record.flags & Record::OPAQUE != 0;
    let too_big = !whole && scratch.header_len + scratch.stride > mtu;
    let last_len = scratch.len - (scratch.packets - 1).wrapping_mul(scratch.stride);
    let gap = if scratch.ttl <= hops {
        Some(Coverage::Expiring)
    } else if too_big && last_len > mtu
        || narrows != 0 && scratch.record.flags & Record::FRAGMENT != 0
    {
        Some(Coverage::TooBig)
    } else if element[2] != 0 && classify::declared(visit.table, scratch, element[2]) {
        Some(Coverage::Declared)
    } else {
        None
    };
    if let Some(gap) = gap {
        if index == 0 {
            scratch.coverage = gap as u32;
        }
        return 0;
    }
    if too_big {
        // Only the buffer's short tail fits.
        scratch.first = scratch.packets - 1;
        scratch.coverage = Coverage::TooBig as u32;
        counters.doubtful += 1;
    } else {
        scratch.first = 0;
        if keys.live != 0 {
            scratch.coverage = Coverage::Watched as u32;
        }
    }
    counters.packets += u64::from(scratch.packets - scratch.first);
    if keys.keys != 0 {
        scratch.record.slot = slot as u16;
        scratch.final_ttl = scratch.ttl - hops;
        fingerprint::record(visit.hook, scratch, keys, counters);
    }
    0
}

#[inline(always)]
fn cover<H: Hook>(coverage: u32, packets: u32) -> Option<()> {
    if H::EGRESS {
        let counters = local(&maps::COVERAGE, 0)?;
        counters[opaque(coverage as usize) & (COVERAGES - 1)] += u64::from(packets.max(1));
    }
    None
}
