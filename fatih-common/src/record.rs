//! What the kernel tells the agent about one wire packet.

/// The most ring buffers; CPUs beyond this share them.
pub const RINGS: usize = 8;

/// An IPv6 or IPv4-mapped address as a number, most significant half first.
pub type Address = [u64; 2];

/// The bits that mark an IPv4-mapped address, in the second half of an [`Address`].
pub const MAPPED: u64 = 0xffff << 32;

/// One wire packet, seen at one end of one segment.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
pub struct Record {
    /// The fingerprint under the key of even epochs, and of odd ones; zero without that key.
    pub fingerprint: [u64; 2],
    /// When it was seen, in nanoseconds of the monotonic clock.
    pub time: u64,
    /// Its source address.
    pub source: Address,
    /// Its destination address.
    pub destination: Address,
    /// Its draw in the sampling lottery.
    pub draw: u32,
    /// Source and destination port, where it has them.
    pub ports: [u16; 2],
    /// The slot that it was recorded for.
    pub slot: u16,
    /// Its length from the IP header on.
    pub len: u16,
    /// A hint that survives tampering with the payload: part of the TCP sequence, or the IPv4 ID.
    pub tag: u16,
    /// Its transport protocol.
    pub protocol: u8,
    /// The constants below.
    pub flags: u8,
}

impl Record {
    /// A TCP segment that opens a connection.
    pub const SYN: u8 = 1;
    /// An IP fragment.
    pub const FRAGMENT: u8 = 2;
    /// It carries another packet, whose checksum an offload may yet fill in.
    pub const TUNNEL: u8 = 4;
    /// An offloaded buffer that could not be split into wire packets. It has no fingerprint.
    pub const OPAQUE: u8 = 8;
    /// Its TCP, UDP, ICMP or SCTP checksum is wrong, and no offload is going to fill it in.
    pub const BAD_CHECKSUM: u8 = 16;
    /// A tunnel's packet whose inner headers were read, so that no offload changes its fingerprint.
    pub const OPENED: u8 = 32;
}

/// The header fields that routers may be allowed to rewrite, which fingerprints leave out.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
pub struct Rewritable {
    /// The MSS option of a TCP SYN, or zero.
    pub mss: u16,
    /// DSCP in the upper six bits, and ECN in the lower two.
    pub traffic_class: u8,
    /// Always zero.
    padding: [u8; 5],
}

impl Rewritable {
    /// A packet's fields.
    #[inline(always)]
    pub const fn new(traffic_class: u8, mss: u16) -> Self {
        Self { mss, traffic_class, padding: [0; 5] }
    }
}

/// All that a ring holds of one wire packet.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "bytes", derive(bytemuck::Pod, bytemuck::Zeroable))]
#[non_exhaustive]
pub struct Sighting {
    /// What every release compares.
    pub record: Record,
    /// What is compared beside the fingerprint.
    pub rewritable: Rewritable,
}

impl Sighting {
    /// A record with its rewritable fields.
    #[inline(always)]
    pub const fn new(record: Record, rewritable: Rewritable) -> Self {
        Self { record, rewritable }
    }
}

impl core::ops::Deref for Sighting {
    type Target = Record;

    #[inline(always)]
    fn deref(&self) -> &Record {
        &self.record
    }
}
