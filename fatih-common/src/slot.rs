//! A slot holds the keys and counters of one segment at one of its ends.

use crate::hash::{Key, SampleKey, sampled};

/// The most slots of one router.
pub const SLOTS: usize = 1 << 14;

/// How the kernel records a segment's packets.
#[repr(C)]
#[derive(Clone, Copy, Default)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
pub struct Slot {
    /// Bit `i` is set while `key[i]` is in use. With neither, packets are only counted.
    pub keys: u16,
    /// One packet in 2^`level` is recorded.
    pub level: u16,
    /// Non-zero while the segment's rounds are being judged.
    pub live: u32,
    /// The sampling secret.
    pub sample: SampleKey,
    /// The keys of even and odd epochs.
    pub key: [Key; 2],
}

impl Slot {
    /// As all of `keys`, says that the slot is a meter: it only counts the packets that reach it,
    /// and has no say in their coverage. It comes after the segments of its link.
    pub const METER: u16 = 1 << 15;
    /// Beside a key, the same bit says that tunnelled packets are fingerprinted by their inner
    /// headers. Both ends of a segment must agree on that.
    pub const OPENS_TUNNELS: u16 = Self::METER;

    /// The bits of `keys` that say where the sample begins, and whether the next is recorded too.
    const START: u16 = 0xfff << 3;
    const MOVING: u16 = 1 << 2;
    /// How far above `START` the same bits are in a draw.
    const SHIFT: u32 = 17;

    /// How far among the draws a sample moves at a time. That is the golden ratio of them all, so a
    /// sample of one packet in n has taken every draw after about 2n moves, for n up to 4,096.
    pub const MOVE: u32 = 2531 << 20;

    /// Has the sample begin where it does after so many `moves`. While it is `moving`, the next
    /// one's packets are recorded as well.
    pub fn move_sample(&mut self, moves: u32, moving: bool) {
        let start = (moves.wrapping_mul(Self::MOVE) >> Self::SHIFT) as u16;
        self.keys &= !(Self::START | Self::MOVING);
        self.keys |= start | (Self::MOVING * u16::from(moving));
    }

    /// The draws at which the samples begin whose packets are recorded. Mostly they are the same.
    #[inline(always)]
    pub fn sample_starts(&self) -> [u32; 2] {
        let start = u32::from(self.keys & Self::START) << Self::SHIFT;
        [start, start.wrapping_add(u32::from(self.keys & Self::MOVING != 0) * Self::MOVE)]
    }

    /// Whether a packet with this draw is recorded.
    #[inline(always)]
    pub fn samples(&self, draw: u32) -> bool {
        let [this, next] = self.sample_starts();
        sampled(draw.wrapping_sub(this).min(draw.wrapping_sub(next)), self.level as u8)
    }

    /// Whether `key[epoch]` is in use.
    #[inline(always)]
    pub fn uses_key(&self, epoch: usize) -> bool {
        self.keys >> epoch & 1 == 1
    }
}

/// A slot's cumulative counters on one CPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
pub struct Counters {
    /// Wire packets.
    pub packets: u64,
    /// Records that found no room in the ring.
    pub overruns: u64,
    /// Packets that fit the path, but share a buffer with ones that do not and may die with them.
    pub doubtful: u64,
    /// The period that `burst` counts in.
    pub period: u16,
    /// Non-zero while the slot leaves the rest of the ring to others.
    pub yields: u16,
    /// Records in that period.
    pub burst: u32,
}

/// Everything that arrived on one interface, on one CPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
pub struct Load {
    /// Wire packets.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
}

/// What became of a packet that this router sent to another. Indexes the coverage counters.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Coverage {
    /// It belongs to a segment that is being judged.
    Watched,
    /// The next router is its last, so it enters no segment.
    LastHop,
    /// Its segment is starting or blind.
    Unjudged,
    /// A router at the far end has no agent.
    NoAgent,
    /// A route outside the IGP may take it out of the network on the way.
    Override,
    /// The IGP has no route to its destination.
    NoRoute,
    /// The IGP has no route to its source.
    UnknownSource,
    /// Its source is not expected on this link.
    Stray,
    /// Its TTL ends on the way.
    Expiring,
    /// It is too big for a later link, or is a fragment that such a link may have made.
    TooBig,
    /// A declared filter or NAT applies to it.
    Declared,
    /// It is multicast.
    Multicast,
    /// Its headers are cut short or contradict its length.
    Malformed,
    /// It belongs to more segments than there is room for.
    NoRoom,
}

/// The number of coverage counters, rounded up for masking.
pub const COVERAGES: usize = 16;

/// The coverage counter of offloaded buffers that cannot be split into wire packets, and so are not
/// compared. It is no [`Coverage`].
pub const UNSPLIT: usize = 14;
/// The same for packets that leave under an MPLS label.
pub const LABELLED: usize = 15;

impl Coverage {
    /// Every reason why a packet bound for a distant router is not watched, with its name.
    pub const GAPS: [(Self, &'static str); 12] = [
        (Self::Unjudged, "unjudged"),
        (Self::NoAgent, "no-agent"),
        (Self::Override, "override"),
        (Self::NoRoute, "no-route"),
        (Self::UnknownSource, "unknown-source"),
        (Self::Stray, "stray"),
        (Self::Expiring, "ttl"),
        (Self::TooBig, "too-big"),
        (Self::Declared, "declared"),
        (Self::Multicast, "multicast"),
        (Self::Malformed, "malformed"),
        (Self::NoRoom, "no-room"),
    ];
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moving_sample_takes_every_draw_in_time_and_the_next_one_is_recorded_ahead() {
        for (level, first) in (1..=12).zip([0, u32::MAX - 5].into_iter().cycle()) {
            let after = |moves: u32, moving| {
                let mut slot = Slot { keys: 3, level, ..Slot::default() };
                slot.move_sample(first.wrapping_add(moves), moving);
                slot
            };
            for draw in (0..u32::MAX).step_by(0x00ab_cdef) {
                let found =
                    (1..=(11 << level) / 5).find(|&moves| after(moves, false).samples(draw));
                assert!(found.is_some_and(|moves| after(moves - 1, true).samples(draw)), "{draw}");
            }
            assert_eq!(after(7, true).keys & (Slot::METER | 3), 3);
        }
    }
}
