//! Fingerprint arithmetic: NH compresses each block of a packet, and SipHash-1-3 chains the blocks.
//!
//! NH needs only 32-bit multiplies, which is all BPF has. Its raw output would leak the key, so
//! only the PRF's output ever leaves the kernel.

use crate::record::Address;

/// Bytes that one NH pass compresses to a word.
pub const BLOCK: usize = 256;
/// Blocks are padded with zeroes to a multiple of this many bytes.
pub const GROUP: usize = 32;

/// One segment's key for one epoch.
#[repr(C)]
#[derive(Clone, Copy, Default)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
pub struct Key {
    /// SipHash's key.
    pub prf: [u64; 2],
    /// NH's key: a pair of words for each eight bytes of a block.
    pub nh: [[u32; 2]; BLOCK / 8],
}

/// One term of NH: eight bytes of a block, as two little-endian words, under their key.
#[inline(always)]
pub fn nh(data: [u32; 2], key: [u32; 2]) -> u64 {
    u64::from(data[0].wrapping_add(key[0])) * u64::from(data[1].wrapping_add(key[1]))
}

/// SipHash-1-3 over whole words, the last of which carries the length.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Sip([u64; 4]);

impl Sip {
    /// Starts a hash under `key`.
    #[inline(always)]
    pub fn new(key: [u64; 2]) -> Self {
        Self([
            key[0] ^ 0x736f_6d65_7073_6575,
            key[1] ^ 0x646f_7261_6e64_6f6d,
            key[0] ^ 0x6c79_6765_6e65_7261,
            key[1] ^ 0x7465_6462_7974_6573,
        ])
    }

    /// Takes in one word.
    #[inline(always)]
    pub fn absorb(&mut self, word: u64) {
        self.0[3] ^= word;
        self.round();
        self.0[0] ^= word;
    }

    /// Takes in the last word and gives the hash.
    #[inline(always)]
    pub fn finish(mut self, last: u64) -> u64 {
        self.absorb(last);
        self.0[2] ^= 0xff;
        self.round();
        self.round();
        self.round();
        self.0[0] ^ self.0[1] ^ self.0[2] ^ self.0[3]
    }

    #[inline(always)]
    fn round(&mut self) {
        let [a, b, c, d] = &mut self.0;
        *a = a.wrapping_add(*b);
        *b = b.rotate_left(13) ^ *a;
        *a = a.rotate_left(32);
        *c = c.wrapping_add(*d);
        *d = d.rotate_left(16) ^ *c;
        *a = a.wrapping_add(*d);
        *d = d.rotate_left(21) ^ *a;
        *c = c.wrapping_add(*b);
        *b = b.rotate_left(17) ^ *c;
        *c = c.rotate_left(32);
    }
}

/// The last word of a fingerprint: the header fields that differ between the wire packets of one
/// offloaded buffer, and the TTL as the segment's last router sees it.
#[inline(always)]
pub fn trailer(sequence: u32, payload_len: u32, ttl: u8, fin: bool) -> u64 {
    u64::from(sequence)
        | u64::from(payload_len & 0xffff) << 32
        | u64::from(ttl) << 48
        | u64::from(fin) << 56
}

/// The secret that decides which packets are sampled.
pub type SampleKey = [[u32; 2]; 5];

/// The coarsest sampling: one packet in 2^`MAX_LEVEL`.
pub const MAX_LEVEL: u8 = 20;

/// The terms of a draw for a packet's flow and size. `ports` has the source's in its high half.
///
/// The caller adds terms for what tells packets apart within a flow: TCP's two numbers, or else the
/// first, the middle and the last eight of the payload's first [`GROUP`] bytes.
#[inline(always)]
pub fn draw_flow(addresses: [Address; 2], ports: u32, payload_len: u32, key: &SampleKey) -> u64 {
    let fold = |[high, low]: Address| (high ^ high >> 32 ^ low ^ low >> 32) as u32;
    nh([fold(addresses[0]), fold(addresses[1])], key[0])
        .wrapping_add(nh([ports, payload_len], key[1]))
}

/// A packet's draw in the sampling lottery, from the sum of its terms.
///
/// The draw never leaves the two ends, so a universal hash is enough.
#[inline(always)]
pub fn draw(sum: u64) -> u32 {
    ((sum ^ sum >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// Whether a draw is in the sample of one packet in 2^`level`. Coarser samples nest in finer ones.
#[inline(always)]
pub fn sampled(draw: u32, level: u8) -> bool {
    draw <= u32::MAX >> (level & 31)
}

#[cfg(test)]
mod tests {
    extern crate std;
    use std::hash::Hasher;

    use super::*;

    #[test]
    fn sip_agrees_with_the_standard_library() {
        // `DefaultHasher::new` is SipHash-1-3 under the zero key.
        let mut theirs = std::hash::DefaultHasher::new();
        let mut ours = Sip::new([0, 0]);
        for word in [1u64, u64::MAX, 0x0123_4567_89ab_cdef] {
            theirs.write(&word.to_le_bytes());
            ours.absorb(word);
        }
        assert_eq!(ours.finish(24 << 56), theirs.finish());
    }
}
