//! Lookups in the table: from a packet to its neighbour and its run of slots.
//!
//! The loops are in exported functions, which the verifier checks once and not at every call.
//! Those take only numbers, so they are given the table's index.

use fatih_common::{
    record::{Address, MAPPED, Record},
    table::{FILTERS, Filter, PORTS, PROBES, Port, Table, WORDS},
};

use crate::{
    hook::{opaque, repeat},
    maps,
    scratch::Scratch,
};

/// The five words from `at` on.
#[inline(always)]
pub fn words(table: &Table, at: u32) -> &[u32; 5] {
    let at = opaque(at as usize) & (WORDS - 1);
    // SAFETY: `words` has slack beyond `WORDS`.
    unsafe { &*table.words.as_ptr().add(at).cast() }
}

/// A port's entry, and whether it has one; if not, the entry is any.
#[inline(always)]
pub fn port(table: &Table, ifindex: u32, mac: u64) -> (&Port, bool) {
    let at = |place: usize| &table.ports[opaque(place) & (PORTS - 1)];
    let home = at(Port::hash(ifindex, mac));
    if home.ifindex == ifindex && home.mac == mac {
        return (home, true);
    }
    let place = fatih_probe(table.layout.index, ifindex, mac) as usize;
    (at(place), place < PORTS)
}

#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn fatih_probe(table: u32, ifindex: u32, mac: u64) -> u32 {
    let Some(table) = maps::TABLES.get(table) else { return PORTS as u32 };
    let home = Port::hash(ifindex, mac);
    for probe in 0..PROBES {
        let place = opaque(home + probe) & (PORTS - 1);
        let port = &table.ports[place];
        if port.ifindex == 0 {
            break;
        }
        if port.ifindex == ifindex && port.mac == mac {
            return place as u32;
        }
    }
    PORTS as u32
}

/// One step of a binary search through `len` pairs of words, by their first.
#[inline(always)]
fn halve(table: &Table, (at, len): (u32, u32), wanted: u32) -> (u32, u32) {
    let half = len / 2;
    let found = words(table, at.wrapping_add(half << 1))[0];
    // No branch: with varied addresses it would be mispredicted half of the time.
    let below = (opaque((wanted as usize).wrapping_sub(found as usize)) >> 32) as u32;
    (at.wrapping_add(half << 1 & !below), len.wrapping_sub(half))
}

/// The last of `len` pairs whose first word is at most `wanted`.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn fatih_search(table: u32, at: u32, len: u32, wanted: u32) -> u32 {
    let Some(table) = maps::TABLES.get(table) else { return 0 };
    let mut left = (at, len);
    for _ in 0..17 {
        if left.1 <= 1 {
            break;
        }
        left = halve(table, left, wanted);
    }
    left.0
}

/// The classes of the range that holds `address`.
#[inline(always)]
pub fn classes_v4(table: &Table, address: u32) -> u32 {
    let [mut at, mut len] = table.root[opaque((address >> 16) as usize) & 0xffff];
    if len == 0 {
        let stretch = words(table, at.wrapping_add(address >> 8 & 0xff))[0];
        (at, len) = (stretch >> 9, stretch & 0x1ff);
    }
    at = match len {
        ..=4 => halve(table, halve(table, (at, len), address), address).0,
        _ => fatih_search(table.layout.index, at, len, address),
    };
    words(table, at)[1]
}

#[inline(never)]
#[unsafe(no_mangle)]
pub extern "C" fn fatih_classes_v6(table: u32, high: u64, low_half: u64) -> u32 {
    let Some(table) = maps::TABLES.get(table) else { return 0 };
    if high == 0 && low_half >> 32 == MAPPED >> 32 {
        return 0;
    }
    let mut at = table.layout.v6;
    let mut len = table.layout.v6_len;
    for _ in 0..19 {
        if len <= 1 {
            break;
        }
        let half = len / 2;
        let step = half.wrapping_mul(5);
        let start = words(table, at.wrapping_add(step));
        // A 128-bit subtraction in 32-bit limbs; the last borrow says which is greater.
        let mut borrow = 0i64;
        let limbs = [low_half as u32, (low_half >> 32) as u32, high as u32, (high >> 32) as u32];
        for (limb, start) in limbs.into_iter().zip([start[3], start[2], start[1], start[0]]) {
            borrow = opaque((i64::from(limb) - i64::from(start) + borrow) as usize) as i64 >> 32;
        }
        at = at.wrapping_add(step & !(borrow as u32));
        len = len.wrapping_sub(half);
    }
    words(table, at)[4]
}

/// The run that the profile at `profile` holds for `key`, or zero.
#[inline(always)]
pub fn run(table: &Table, profile: u32, key: u32) -> u32 {
    // Entries are sorted by key. Most profiles have one way in and one way out.
    let (first, len) = (profile.wrapping_add(1), words(table, profile)[0] >> 1);
    let at = match len {
        0 => return 0,
        1..=2 => halve(table, (first, len), key).0,
        _ => fatih_search(table.layout.index, first, len, key),
    };
    let entry = words(table, at);
    if entry[0] == key { entry[1] } else { 0 }
}

struct Search<'a> {
    table: &'a Table,
    scratch: &'a mut Scratch,
}

/// Whether one of the filters whose bits are in `which` applies to the packet.
#[inline(always)]
pub fn declared(table: &Table, scratch: &mut Scratch, which: u32) -> bool {
    // Each filter that does not match clears its bit.
    scratch.matched = which;
    let mut search = Search { table, scratch };
    repeat(FILTERS as u32, try_filter, &mut search);
    search.scratch.matched != 0
}

extern "C" fn try_filter(index: u32, search: &mut Search) -> i64 {
    let index = opaque(index as usize) & (FILTERS - 1);
    let scratch = &mut *search.scratch;
    if scratch.matched >> index & 1 == 1 && matches(&search.table.filters[index], &scratch.record) {
        return 1;
    }
    scratch.matched &= !(1 << index);
    i64::from(scratch.matched == 0)
}

#[inline(always)]
fn matches(filter: &Filter, record: &Record) -> bool {
    let within = |address: &Address, [network, mask]: &[Address; 2]| {
        (address[0] & mask[0] ^ network[0]) | (address[1] & mask[1] ^ network[1]) == 0
    };
    let fragment = record.flags & Record::FRAGMENT != 0;
    within(&record.source, &filter.source)
        && within(&record.destination, &filter.destination)
        && (filter.protocol == Filter::ANY || filter.protocol == u16::from(record.protocol))
        // A fragment's port is unknown, so it may be any.
        && (fragment
            || filter.fragments == 0
                && (filter.ports[0]..=filter.ports[1]).contains(&record.ports[1]))
}
