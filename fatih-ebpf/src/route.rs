//! From a packet's link and addresses to its run of slots.

use fatih_common::{
    record::Address,
    slot::{COVERAGES, Coverage},
    table::{Port, SOURCES, Table, entry_key},
};

use crate::{
    classify::{self, words},
    hook::{Hook, opaque},
    maps::{self, local},
};

/// Stands for the neighbour where a frame on a LAN is from or to a host.
pub const HOST: u32 = u32::MAX;

/// The number of the router at the other end. `mac` reads its address from the frame.
#[inline(always)]
pub fn neighbour(table: &Table, port: &Port, mac: impl FnOnce() -> u64) -> u32 {
    if port.flags & Port::SHARED == 0 {
        return port.neighbour;
    }
    let mac = mac();
    match classify::port(table, port.ifindex, mac) {
        (router, true) if mac != 0 => router.neighbour,
        _ => HOST,
    }
}

/// Finds the packet's run of slots, and marks its source if it is not expected here. A run of no
/// slots is just the reason for that.
#[inline(always)]
pub fn run<H: Hook>(
    hook: H,
    table: &Table,
    [source, destination]: [Address; 2],
    v6: bool,
    neighbour: u32,
) -> u32 {
    let (source, destination) = if v6 {
        match destination[0] >> 48 {
            0xfe80 | 0xff02 => return Coverage::LastHop as u32,
            0xff00.. => return Coverage::Multicast as u32,
            _ => {}
        }
        (
            classify::fatih_classes_v6(table.layout.index, source[0], source[1]),
            classify::fatih_classes_v6(table.layout.index, destination[0], destination[1]),
        )
    } else {
        if destination[1] as u32 >= 0xe000_0000 {
            match destination[1] as u32 >> 8 {
                0xe0_0000 | 0xff_ffff => return Coverage::LastHop as u32,
                0xe0_0001..0xf0_0000 => return Coverage::Multicast as u32,
                _ => {}
            }
        }
        (
            classify::classes_v4(table, source[1] as u32),
            classify::classes_v4(table, destination[1] as u32),
        )
    };
    let (source, destination) = (source >> 16, destination & 0xffff);
    if destination == 0 {
        return Coverage::NoRoute as u32;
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
        from != 0 && !classify::port(table, from, 0).1
    } else {
        run == 0
    };
    if stray { strayed(table, source, destination, run) } else { run }
}

#[inline(never)]
fn strayed(table: &Table, source: u32, destination: u32, run: u32) -> u32 {
    let or = |reason: Coverage| if run == 0 { reason as u32 } else { run };
    // The row of unknown sources has an entry for each of this router's next hops. With none,
    // the destination is attached, and the packet enters no segment whoever sent it.
    let layout = &table.layout;
    if words(table, words(table, layout.cells.wrapping_add(destination))[0])[0] >> 1 == 0 {
        return or(Coverage::LastHop);
    }
    if let Some(marks) = maps::STRAYS.get_ptr_mut(layout.index) {
        // SAFETY: the index is masked, and racing writers all write the same value.
        unsafe { (*marks)[opaque(source as usize) & (SOURCES - 1)] = 1 };
    }
    or(Coverage::Stray)
}

/// Counts what became of packets that this router sends.
#[inline(always)]
pub fn cover<H: Hook>(coverage: u32, packets: u32) -> Option<()> {
    if H::EGRESS {
        let counters = local(&maps::COVERAGE, 0)?;
        counters[opaque(coverage as usize) & (COVERAGES - 1)] += u64::from(packets.max(1));
    }
    None
}
