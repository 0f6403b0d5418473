//! Whether an offload has yet to fill in a buffer's checksum. The packet's bytes cannot show that,
//! since anyone can write the same into a real packet, so this reads the kernel's own structure.

use aya_ebpf::{Global, helpers::generated::bpf_probe_read_kernel};
use fatih_common::{buffer::BufferLayout, table::Port};

use crate::{
    hook::Hook,
    scratch::{Bytes, Scratch},
};

/// Set by the agent before it loads the programs. While it is unknown the verifier removes the
/// reads, so that the programs also load where the kernel forbids them.
#[unsafe(no_mangle)]
static BUFFER_LAYOUT: Global<BufferLayout> = Global::new(BufferLayout::UNKNOWN);

/// Reads one field of the layout. Loaded whole, it would take more stack than is left on Linux 6.1.
macro_rules! layout {
    ($field:ident) => {{
        let layout = (&raw const BUFFER_LAYOUT).cast::<BufferLayout>();
        // SAFETY: a `Global` is laid out as its value.
        unsafe { (&raw const (*layout).$field).read_volatile() }
    }};
}

/// The value of `ip_summed` for a checksum that is yet to be filled in.
const CHECKSUM_PARTIAL: u8 = 3;

pub enum Checksum {
    /// The bytes are as they will be on the wire.
    Finished,
    /// An offload will take the checksum from `start` on, and write it at `field`. Both count from
    /// the start of the hook's data.
    Pending { start: u32, field: u32, crc: bool },
    /// The buffer's state cannot be read.
    Unknown,
}

#[inline(always)]
pub fn checksum<H: Hook>(hook: H, scratch: &mut Scratch) -> Checksum {
    // A card hands XDP what was on the wire, and generic XDP leaves the doubtful packets to TC.
    if H::XDP && scratch.port_flags & u32::from(Port::VETH) == 0 {
        return Checksum::Finished;
    }
    if layout!(data) == 0 || H::XDP && layout!(veth_buffer) == 0 {
        return Checksum::Unknown;
    }
    // By way of a map, the verifier takes the context's address for a number.
    let word = &mut scratch.word;
    word.set(0, hook.context());
    let mut buffer = word.get::<u64>(0);
    if H::XDP {
        let Some(behind) = read::<u64>(word, buffer, layout!(veth_buffer)) else {
            return Checksum::Unknown;
        };
        // A frame that another XDP program redirected has no buffer yet.
        if behind == 0 {
            return Checksum::Finished;
        }
        buffer = behind;
    }
    state(word, buffer, scratch.start).unwrap_or(Checksum::Unknown)
}

/// Whether a buffer at TC is to be split by the headers inside its tunnel, if that can be read.
#[inline(always)]
pub fn is_encapsulated<H: Hook>(hook: H, scratch: &mut Scratch) -> Option<bool> {
    if layout!(data) == 0 {
        return None;
    }
    let (word, bit) = (&mut scratch.word, layout!(tunnel_bit));
    word.set(0, hook.context());
    Some(read::<u8>(word, word.get(0), bit / 8)? >> (bit % 8) & 1 == 1)
}

/// The state of the `sk_buff` at this address, whose IP header is `ip` bytes into its data.
#[inline(always)]
fn state(word: &mut Bytes<8>, buffer: u64, ip: u32) -> Option<Checksum> {
    let bits = |word: &mut _, first: u32| Some(read::<u8>(word, buffer, first / 8)? >> (first % 8));
    if bits(word, layout!(summed_bit))? & 3 != CHECKSUM_PARTIAL {
        return Some(Checksum::Finished);
    }
    // The headroom is small, so the pointers' lower halves give it.
    let data = read::<u32>(word, buffer, layout!(data))?;
    let headroom = data.wrapping_sub(read(word, buffer, layout!(head))?);
    let both = read::<u32>(word, buffer, layout!(checksum_start))?;
    let (start, offset) = (both & 0xffff, both >> 16);
    // What is left of a tunnel's outer header that has been taken off.
    if start < headroom.wrapping_add(ip) {
        return Some(Checksum::Finished);
    }
    let start = start.wrapping_sub(headroom);
    let crc = layout!(crc_bit) != 0 && bits(word, layout!(crc_bit))? & 1 == 1;
    Some(Checksum::Pending { start, field: start.wrapping_add(offset), crc })
}

/// Reads a number from the kernel's memory, by way of `word`.
#[inline(always)]
fn read<T: Copy + Default>(word: &mut Bytes<8>, address: u64, offset: u32) -> Option<T> {
    const { assert!(size_of::<T>() <= 8) };
    let (to, from) = (word.0.as_mut_ptr().cast(), address.wrapping_add(offset.into()));
    // SAFETY: `word` has room, and the helper fails on a bad address.
    let failure = unsafe { bpf_probe_read_kernel(to, size_of::<T>() as u32, from as *const _) };
    (failure == 0).then(|| word.get(0))
}
