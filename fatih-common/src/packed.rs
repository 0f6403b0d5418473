//! What lies in a table's words. Each kind has a function that packs it, for the agent, and a
//! struct that unpacks it, for the kernel programs.

/// The classes of a range of addresses. Zero means that the IGP has no route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Classes {
    /// Its class as a source.
    pub source: u32,
    /// Its class as a destination.
    pub destination: u32,
}

/// Packs [`Classes`].
pub fn classes(source: u16, destination: u16) -> u32 {
    u32::from(source) << 16 | u32::from(destination)
}

impl Classes {
    /// Reads what [`classes`] packed.
    #[inline(always)]
    pub fn unpack(word: u32) -> Self {
        Self { source: word >> 16, destination: word & 0xffff }
    }
}

/// An item of a sorted list: an IPv4 range's first address and its [`Classes`], or a profile's
/// [`entry_key`] and its [`Run`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pair {
    /// What the list is sorted by.
    pub key: u32,
    /// What is found by it, still packed.
    pub value: u32,
}

/// Packs a [`Pair`].
pub fn pair(key: u32, value: u32) -> [u32; Pair::WORDS] {
    [key, value]
}

impl Pair {
    /// Its size.
    pub const WORDS: usize = 2;

    /// Reads what [`pair`] packed.
    #[inline(always)]
    pub fn unpack(&[key, value]: &[u32; Self::WORDS]) -> Self {
        Self { key, value }
    }
}

/// A range of IPv6 addresses, which ends where the next begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RangeV6 {
    /// Its first address, most significant word first.
    pub first: [u32; 4],
    /// Its [`Classes`], still packed.
    pub classes: u32,
}

/// Packs a [`RangeV6`].
pub fn range_v6(first: u128, classes: u32) -> [u32; RangeV6::WORDS] {
    let [a, b, c, d] = [96, 64, 32, 0].map(|shift| (first >> shift) as u32);
    [a, b, c, d, classes]
}

impl RangeV6 {
    /// Its size.
    pub const WORDS: usize = 5;

    /// Reads what [`range_v6`] packed.
    #[inline(always)]
    pub fn unpack(&[a, b, c, d, classes]: &[u32; Self::WORDS]) -> Self {
        Self { first: [a, b, c, d], classes }
    }
}

/// The IPv4 ranges that touch a /24.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stretch {
    /// The word of the first one's [`Pair`].
    pub at: u32,
    /// How many there are.
    pub len: u32,
}

/// The `len` IPv4 ranges that touch a /24, from word `at`.
pub fn stretch(at: u32, len: u32) -> u32 {
    at << 9 | len
}

impl Stretch {
    /// Reads what [`stretch`] packed.
    #[inline(always)]
    pub fn unpack(word: u32) -> Self {
        Self { at: word >> 9, len: word & 0x1ff }
    }
}

/// The first word of a profile, which says on which links a pair of classes is expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// How many [`Pair`]s follow: one for each link and direction.
    pub entries: u32,
    /// Whether the traffic may enter the network at this router.
    pub enters: bool,
}

/// Packs a [`Profile`].
pub fn profile(entries: u32, enters: bool) -> u32 {
    entries << 1 | u32::from(enters)
}

impl Profile {
    /// Reads what [`profile`] packed.
    #[inline(always)]
    pub fn unpack(word: u32) -> Self {
        Self { entries: word >> 1, enters: word & 1 == 1 }
    }
}

/// What a profile's entry is found by.
#[inline(always)]
pub fn entry_key(neighbour: u32, egress: bool) -> u32 {
    neighbour << 1 | u32::from(egress)
}

/// The slots that a packet is counted in on one link: one for each length of segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Run {
    /// The word of the first slot's [`Element`].
    pub at: u32,
    /// How many slots there are.
    pub slots: u32,
    /// With no slots, why there are none: a [`Coverage`](crate::slot::Coverage).
    pub coverage: u32,
}

/// Points at `len` slots from word `at`. `coverage` applies to a packet that none of them takes.
#[inline(always)]
pub fn run(at: u32, len: u32, coverage: u8) -> u32 {
    at << 8 | len << 4 | u32::from(coverage)
}

impl Run {
    /// Reads what [`run`] packed.
    #[inline(always)]
    pub fn unpack(word: u32) -> Self {
        Self { at: word >> 8, slots: word >> 4 & 15, coverage: word & 15 }
    }
}

/// One slot of a run, and what exempts a packet from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Element {
    /// The slot.
    pub slot: u32,
    /// The TTL that a packet will yet lose on the slot's segment.
    pub hops: u32,
    /// Whether a later link has a smaller MTU, and so may make fragments.
    pub narrows: bool,
    /// The smallest MTU on the segment.
    pub mtu: u32,
    /// A bit for each of the table's filters that applies on the segment.
    pub filters: u32,
}

/// A slot, the TTL that a packet will yet lose on its segment, and whether the path narrows.
pub fn element(slot: u16, hops: u8, narrows: bool) -> u32 {
    u32::from(slot) | u32::from(hops) << 16 | u32::from(narrows) << 24
}

/// Packs a whole [`Element`], whose first word is [`element`].
pub fn element_words(
    slot: u16,
    hops: u8,
    narrows: bool,
    mtu: u32,
    filters: u32,
) -> [u32; Element::WORDS] {
    [element(slot, hops, narrows), mtu, filters]
}

impl Element {
    /// Its size.
    pub const WORDS: usize = 3;

    /// Reads what [`element_words`] packed.
    #[inline(always)]
    pub fn unpack(&[first, mtu, filters]: &[u32; Self::WORDS]) -> Self {
        let (slot, hops, narrows) = (first & 0xffff, first >> 16 & 0xff, first >> 24 != 0);
        Self { slot, hops, narrows, mtu, filters }
    }
}
