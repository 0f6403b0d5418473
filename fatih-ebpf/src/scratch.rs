//! Working memory for one packet. It lives in a map: the stack is too small, and the verifier
//! tracks no values in maps, which keeps its work short.

use core::mem::offset_of;

use fatih_common::{
    hash::{BLOCK, GROUP, Sip},
    record::{Record, Rewritable, Sighting},
};

use crate::hook::opaque;

/// How much payload is copied at a time.
pub const CHUNK: usize = 32 * BLOCK;

#[repr(C)]
pub struct Scratch {
    pub record: Record,
    pub rewritable: Rewritable,
    pub sip: Sip,
    pub check: Check,
    /// The flags of the packet's interface.
    pub port_flags: u32,
    /// The number of the router at the link's other end.
    pub neighbour: u32,
    /// Non-zero if a tag in the frame's data names a VLAN.
    pub vlans: u32,
    /// Where the address at the end of the packet's way lies in `frame.ip`.
    pub final_destination: u32,
    /// Where the IP header starts in the packet.
    pub start: u32,
    /// The bytes from there on, with any padding.
    pub present: u32,
    /// The length of the IP packet.
    pub len: u32,
    /// The length of the headers that have been read so far.
    pub header_len: u32,
    /// Where the transport header starts in `frame.ip`.
    pub transport: u32,
    /// The payload of each wire packet but the last.
    pub stride: u32,
    /// How many wire packets the buffer holds.
    pub packets: u32,
    /// Non-zero if a TCP header comes before the payload.
    pub is_tcp: u32,
    pub sequence: u32,
    pub acknowledged: u32,
    /// The IPv4 ID of the first wire packet.
    pub id: u32,
    pub ttl: u32,
    pub fin: u32,
    /// The word of the table at which the packet's run of slots starts.
    pub run_at: u32,
    /// What became of the packet in those slots.
    pub coverage: u32,
    /// The TTL as the current slot's last router sees it.
    pub final_ttl: u32,
    /// The next wire packet that the current slot may take.
    pub first: u32,
    /// Where the current wire packet's payload lies in the buffer, and its length.
    pub payload_at: u32,
    pub payload_len: u32,
    /// Non-zero if all of that payload is in `chunk` already.
    pub payload_copied: u32,
    /// Non-zero if a copy of that payload failed.
    pub failed: u32,
    /// The key in use.
    pub epoch: u32,
    /// A bit for each declared filter that may yet match the packet.
    pub filters: u32,
    /// The filter that matched last.
    pub filter: u32,
    /// The filter that left the packet out of its first slot.
    pub first_filter: u32,
    /// For the debugging trace, a bit for each reason why the packet is left out.
    pub left_out: u32,
    pub walk: Walk,
    pub frame: Frame,
    pub tunnel: Tunnel,
    pub chunk: Bytes<{ CHUNK + BLOCK + GROUP }>,
    /// The transport header as it came.
    pub header: Bytes<64>,
    /// A number from the kernel's own structure for the packet.
    pub word: Bytes<8>,
}

impl Scratch {
    /// The record and what follows it, as a ring holds them.
    #[inline(always)]
    pub fn sighting(&self) -> &Sighting {
        const {
            assert!(offset_of!(Self, record) == offset_of!(Sighting, record));
            assert!(offset_of!(Self, rewritable) == offset_of!(Sighting, rewritable));
            assert!(offset_of!(Self, sip) == size_of::<Sighting>());
        }
        // SAFETY: the working memory starts with the same fields in the same places.
        unsafe { &*(&raw const *self).cast() }
    }
}

/// The state of the check of a transport checksum.
#[repr(C)]
pub struct Check {
    /// The sum or the CRC so far.
    pub sum: u64,
    /// A [`Method`].
    pub method: u32,
    /// Where the checksum lies in the transport header.
    pub field: u32,
    /// How much of `chunk` is being added.
    pub len: u32,
}

/// How the payload goes into a checksum.
#[derive(Clone, Copy)]
pub enum Method {
    NotBegun,
    Done,
    Sum,
    Crc,
}

/// What is inside a tunnel's packet.
#[repr(C)]
pub struct Tunnel {
    /// An [`Opening`].
    pub opening: u32,
    /// The length of the headers that all the buffer's wire packets repeat after the outer ones.
    pub skip: u32,
    /// How much of `headers` is not payload. Zero unless they end with TCP or UDP.
    pub len: u32,
    /// Where the inner IP and transport headers start in `headers`.
    pub ip: u32,
    pub transport: u32,
    pub protocol: u32,
    /// Non-zero if the inner IP header gives another length than is there.
    pub misstated: u32,
    /// Non-zero if the tunnel's own checksum is right, and if it is what an offload starts from.
    pub outer_right: u32,
    pub outer_seeded: u32,
    /// How far the outer UDP length is from the truth, as the copy of that header first has it.
    pub length_error: u32,
    /// A copy of what follows the outer IP header, and UDP's.
    pub headers: Headers,
}

/// Which inner headers the current slot reads.
#[derive(Clone, Copy)]
pub enum Opening {
    Shut,
    /// Those of each wire packet.
    Each,
    /// Those of the one packet that is to be split.
    Whole,
}

/// A block of headers, with room to pad it.
pub type Headers = Bytes<{ BLOCK + 2 * GROUP }>;

/// The state of a walk through a header's options.
#[repr(C)]
pub struct Walk {
    pub at: u32,
    pub end: u32,
    pub family: u32,
    /// The bytes left of the current option.
    pub left: u32,
    /// How many of the option's last bytes are blanked.
    pub blank: u32,
}

/// A frame's first bytes, placed so that the IP header is aligned.
#[repr(C, align(8))]
pub struct Frame {
    pub ethernet: Bytes<16>,
    pub ip: Headers,
}

impl Frame {
    /// The place for a frame that starts with its Ethernet header.
    #[inline(always)]
    pub fn whole(&mut self) -> &mut [u8] {
        // SAFETY: both fields are plain bytes, with no padding between them.
        unsafe { core::slice::from_raw_parts_mut((&raw mut *self).cast::<u8>().add(2), 14 + BLOCK) }
    }
}

#[repr(C, align(8))]
pub struct Bytes<const N: usize>(pub [u8; N]);

impl<const N: usize> Bytes<N> {
    /// Reads a number in the machine's order, at any alignment. Out of bounds it is zero.
    #[inline(always)]
    pub fn get<T: Copy + Default>(&self, at: usize) -> T {
        if at > N - size_of::<T>() {
            return T::default();
        }
        // SAFETY: in bounds. BPF loads need no alignment on the machines that we run on, but
        // `read_unaligned` would be compiled to single bytes.
        unsafe { self.0.as_ptr().add(at).cast::<T>().read_volatile() }
    }

    /// Writes a number, as `get` reads it.
    #[inline(always)]
    pub fn set<T: Copy>(&mut self, at: usize, value: T) {
        if at <= N - size_of::<T>() {
            // SAFETY: as in `get`.
            unsafe { self.0.as_mut_ptr().add(at).cast::<T>().write_volatile(value) }
        }
    }

    #[inline(always)]
    pub fn be16(&self, at: usize) -> u16 {
        u16::from_be(self.get(at))
    }

    /// Pads data that ends at `end` with zeroes to a whole group.
    #[inline(always)]
    pub fn pad(&mut self, end: usize) {
        let end = opaque(end);
        if end <= N - GROUP {
            for word in 0..GROUP / 8 {
                self.set(end + 8 * word, 0u64);
            }
        }
    }
}

/// An offset into the first block, in a form that the verifier can bound.
#[inline(always)]
pub fn in_block(at: u32) -> usize {
    opaque(at as usize) & (BLOCK - 1)
}
