//! The table that assigns a packet to its slots.
//!
//! There are two; the agent fills the idle one and switches, so a packet never sees half a change.
//! A lookup goes: interface and MAC address to neighbour; each address to its class; the pair of
//! classes to a profile; the neighbour and direction to a run of slots.

use crate::record::Address;

/// Entries in the hash table of ports.
pub const PORTS: usize = 2048;
/// How far a port may lie from its hash.
pub const PROBES: usize = 8;
/// The most interfaces with hooks.
pub const INTERFACES: usize = 512;
/// The most declared filters that apply to one router's segments.
pub const FILTERS: usize = 32;
/// The most classes of source addresses.
pub const SOURCES: usize = 4096;
/// The size of [`Table::words`].
pub const WORDS: usize = 1 << 21;
/// The most entries of a profile.
pub const ENTRIES: u32 = 128;

/// An interface, or with a MAC address, one router on a shared interface.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
pub struct Port {
    /// The MAC address as a little-endian number; zero for the interface itself.
    pub mac: u64,
    /// The interface's index; zero marks a free entry.
    pub ifindex: u32,
    /// The neighbour's number in profiles, unless the interface is shared.
    pub neighbour: u32,
    /// The interface's MTU.
    pub mtu: u32,
    /// The index of the interface's load counters.
    pub load: u16,
    /// The constants below.
    pub flags: u16,
}

impl Port {
    /// Neighbours are told apart by MAC address.
    pub const SHARED: u16 = 1;
    /// Packets have no Ethernet header.
    pub const RAW_IP: u16 = 2;
    /// Tagged frames belong to VLAN interfaces on top of this one.
    pub const TRUNK: u16 = 4;
    /// Generic XDP and TC share the ingress.
    pub const GENERIC: u16 = 8;

    /// Where the search for a port begins.
    #[inline(always)]
    pub fn hash(ifindex: u32, mac: u64) -> usize {
        ((mac ^ u64::from(ifindex) << 40).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 53) as usize
    }
}

/// Traffic that a router on the way may refuse or rewrite.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
pub struct Filter {
    /// The source network and its mask.
    pub source: [Address; 2],
    /// The destination network and its mask.
    pub destination: [Address; 2],
    /// The lowest and highest destination port.
    pub ports: [u16; 2],
    /// The protocol, or [`Filter::ANY`].
    pub protocol: u16,
    /// Non-zero to match fragments only.
    pub fragments: u16,
}

impl Filter {
    /// Matches every protocol.
    pub const ANY: u16 = 256;
}

/// Where things lie in [`Table::words`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
pub struct Layout {
    /// IPv6 ranges in order, as five words each: first address from the top, classes.
    pub v6: u32,
    /// How many IPv6 ranges there are.
    pub v6_len: u32,
    /// Each pair of classes' profile, in a row for each source class.
    pub cells: u32,
    /// The length of a row.
    pub stride: u32,
    /// Which of the two tables this is. Each has its own set of stray marks.
    pub index: u32,
    /// Keeps the ports aligned.
    pub spare: u32,
}

/// One whole classification.
///
/// IPv4 ranges are two words each: first address, classes.
/// A range's classes are `source << 16 | destination`, where zero means no route. A profile is a
/// word `entries << 1 | traffic may enter here`, then pairs of words: [`entry_key`] and [`run`].
/// A run is three words for each slot: [`element`], the path's MTU, and a bit for each filter.
#[repr(C)]
#[derive(Clone, Copy)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
pub struct Table {
    /// Where things lie in `words`.
    pub layout: Layout,
    /// A hash table with linear probing.
    pub ports: [Port; PORTS],
    /// The filters that runs refer to.
    pub filters: [Filter; FILTERS],
    /// For each /16, the word of the IPv4 range that it starts in, and how many ranges touch it.
    /// If that count is zero, the word instead begins 256 of [`stretch`], one for each /24.
    pub root: [[u32; 2]; 1 << 16],
    /// Everything of variable size, with slack so that a masked index can read a whole range.
    pub words: [u32; WORDS + 8],
}

/// The `len` IPv4 ranges that touch a /24, from word `at`.
pub fn stretch(at: u32, len: u32) -> u32 {
    at << 9 | len
}

/// What a profile's entry is found by.
#[inline(always)]
pub fn entry_key(neighbour: u32, egress: bool) -> u32 {
    neighbour << 1 | u32::from(egress)
}

/// Points at `len` slots from word `at`. `coverage` applies to a packet that none of them takes.
pub fn run(at: u32, len: u32, coverage: u8) -> u32 {
    at << 8 | len << 4 | u32::from(coverage)
}

/// A slot, the TTL that a packet will yet lose on its segment, and whether the path narrows.
pub fn element(slot: u16, hops: u8, narrows: bool) -> u32 {
    u32::from(slot) | u32::from(hops) << 16 | u32::from(narrows) << 24
}
