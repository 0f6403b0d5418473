//! The judge's questions and the ends' answers.

use fatih_common::record::Record;
use serde::{Deserialize, Serialize};

use crate::{
    summary::{Fingerprint, bloom, order, sketch::Sketch},
    types::{Flow, MAX_PATHS, RouterId, Time, Victim},
};

/// The most differing packets that are looked at one by one in a round.
pub const MAX_DETAILS: usize = 1024;
/// The most fingerprints that one sketch can give.
pub const MAX_DIFFERENCES: usize = 2048;
/// The most marks of one sender.
pub const MAX_MARKS: usize = 16;
/// The most pairs of addresses whose offloaded buffers could not be split, in one round.
pub const MAX_OPAQUE: usize = 64;
/// The most victims that are followed at once.
pub const MAX_VICTIMS: usize = 256;

/// A question. All but `Close` are about rounds that are closed. `level` picks the sample.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the variants' comments explain their fields")]
pub enum Query {
    /// End the round, and summarise it.
    Close(Close),
    /// Read the packet counter again.
    Recount,
    /// Sketch the last round.
    Sketch { level: u8, buckets: u16 },
    /// Put the last round in a Bloom filter.
    Bloom { level: u8 },
    /// Which packets of the last round are in none of these filters?
    Missing { level: u8, filters: Vec<bloom::Filter> },
    /// What is known of these packets? Copies within `slack_us` of the last cut may be in flight.
    Details { fingerprints: Vec<Fingerprint>, slack_us: u32 },
    /// How long did these packets wait? Each comes with its sender, and its time there.
    Waits(Vec<(RouterId, u32, Time)>),
    /// How many packets of each victim were in the round before last?
    Totals { level: u8, victims: Vec<Victim> },
    /// List some packets of the last round in order.
    Sequence { level: u8, most: u16 },
    /// How far does the last round differ from each of these orders?
    Order(Vec<Vec<u32>>),
    /// What are these packets' fingerprints under the next key?
    Translate(Vec<Fingerprint>),
}

/// Ends a round. The senders go first, and their marks tell the receivers where to cut.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Close {
    /// The round. Asked again, an end keeps its cut.
    pub round: u32,
    /// Whose key the round is judged under.
    pub epoch: u32,
    /// Whether to fingerprint under the next key as well, from now on.
    pub overlap: bool,
    /// One packet in 2^`level` is compared.
    pub level: u8,
    /// Each sender's marks.
    pub marks: Vec<(RouterId, Marks)>,
}

/// Some of a sender's packets, by which a receiver finds the round's edge and measures delay.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Marks {
    /// When the sender cut.
    pub cut: Time,
    /// Whether the last mark is the round's last packet.
    pub exact: bool,
    /// Packets that occur once, in order.
    pub marks: Vec<Mark>,
}

/// One packet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// Part of its fingerprint.
    pub short: u32,
    /// How long before the cut it was sent.
    pub age_us: u32,
}

/// An answer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the variants' comments explain their fields")]
pub enum Answer {
    /// The session's keys are in place.
    Ready,
    /// The end knows no such bundle or session.
    Unknown,
    /// The end recorded only a sample of this coarser level.
    Coarser(u8),
    /// Answers `Close`.
    Summary(Box<Summary>),
    /// Answers `Recount`.
    Count(u64),
    /// Answers `Sketch`.
    Sketch(Sketch),
    /// Answers `Bloom`.
    Bloom(bloom::Filter),
    /// Of the packets `examined`, this many were `missing`; some of them are listed.
    Missing { examined: u64, missing: u64, listed: Vec<Fingerprint> },
    /// Answers `Details`, for the packets that the end saw.
    Details(Vec<Detail>),
    /// Answers `Waits`, in order.
    Waits(Vec<Wait>),
    /// Answers `Totals`, in order.
    Totals(Vec<u32>),
    /// Answers `Sequence`.
    Sequence(Vec<u32>),
    /// Of the packets `compared`, this many were `reordered`.
    Order { compared: u32, reordered: u32 },
    /// Pairs of old and new fingerprints.
    Translation(Vec<(Fingerprint, Fingerprint)>),
}

/// One end's account of one round.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// The packets in the sample.
    pub count: u64,
    /// The sum of their fingerprints.
    pub digest: u64,
    /// The digest of their order, in `order` mode.
    pub order: u64,
    /// The packet counter, which sees every packet and never restarts.
    pub counted: u64,
    /// Stands for the traffic that this end assigns to the bundle.
    pub traffic: u64,
    /// The level that this end now records at.
    pub level: u8,
    /// The records that it lost.
    pub overruns: u64,
    /// The packets that it may have dropped itself.
    pub drops: u64,
    /// Whether its link lately had a queue.
    pub queued: bool,
    /// Whether its link or its IGP lately came, went or changed.
    pub disturbed: bool,
    /// Whether the bundle's traffic lately changed there.
    pub settling: bool,
    /// The address pairs of buffers that it could not split.
    pub opaque: Vec<u32>,
    /// A sender's marks.
    pub marks: Option<Marks>,
    /// A receiver's measurements.
    pub timing: Option<Timing>,
}

/// What a receiver measured on the marks and on its link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timing {
    /// The marks that arrived, but for prompt ones that would still be on their way if they were late.
    pub timed: u16,
    /// Those that were delayed beyond the tolerance with no queue to explain it.
    pub late: u16,
    /// The largest such delay. If there is none, in wire version 2, the longest wait in a queue that
    /// held a quarter of the marks beyond the tolerance.
    pub late_ms: u32,
    /// How far its cut may be from the senders'.
    pub slack_us: u32,
    /// How long it waited for the last packets before it answered.
    pub held_us: u32,
    /// The packets a second on its link, if their bytes flow as evenly as on a full one.
    pub flat_rate: u32,
}

/// What an end knows about one fingerprint.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Detail {
    /// Its position in the question.
    pub index: u16,
    /// How many such packets it has seen lately.
    pub copies: u32,
    /// How many of those were near the last cut.
    pub recent: u32,
    /// When it saw one.
    pub time: Time,
    /// How long ago that was.
    pub age_ms: u32,
    /// Its flow.
    pub flow: Flow,
    /// Its length, tag, flags and draw, as in its record.
    pub shape: (u16, u16, u8, u32),
    /// At a sender, the nearest packets before and after it that are not in question.
    pub beside: [Option<(u32, Time)>; 2],
    /// Whether the nearest packets of other flows are not in question.
    pub alone: bool,
    /// The same, among packets of at least its size, of which there are some on both sides.
    pub alone_among_equals: bool,
}

/// [`Detail::shape`], by name.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub len: u16,
    pub tag: u16,
    pub flags: u8,
    pub draw: u32,
}

impl Shape {
    pub fn of(&Record { len, tag, flags, draw, .. }: &Record) -> Self {
        Self { len, tag, flags, draw }
    }

    pub fn pack(self) -> (u16, u16, u8, u32) {
        (self.len, self.tag, self.flags, self.draw)
    }
}

impl Detail {
    pub(crate) fn shape(&self) -> Shape {
        let (len, tag, flags, draw) = self.shape;
        Shape { len, tag, flags, draw }
    }
}

/// How a packet fared between the ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Wait {
    /// This receiver did not see it.
    Unknown,
    /// It went straight through.
    Clear,
    /// It waited, but not for the last link.
    Held,
    /// It waited while the last link carried others.
    Queued,
}

impl Query {
    pub(crate) fn within_limits(&self) -> bool {
        match self {
            Self::Close(close) => {
                close.marks.len() <= MAX_PATHS
                    && close.marks.iter().all(|(_, m)| m.marks.len() <= MAX_MARKS)
            }
            Self::Missing { filters, .. } => filters.len() <= MAX_PATHS,
            Self::Details { fingerprints, .. } => fingerprints.len() <= MAX_DIFFERENCES,
            Self::Translate(fingerprints) => fingerprints.len() <= 2 * MAX_DIFFERENCES,
            Self::Waits(packets) => packets.len() <= 2 * MAX_DETAILS,
            Self::Totals { victims, .. } => victims.len() <= MAX_VICTIMS,
            Self::Order(orders) => {
                orders.len() <= MAX_PATHS
                    && orders.iter().map(Vec::len).sum::<usize>() <= order::MAX_WINDOW
            }
            Self::Recount | Self::Sketch { .. } | Self::Bloom { .. } | Self::Sequence { .. } => {
                true
            }
        }
    }
}

impl Answer {
    pub(crate) fn within_limits(&self) -> bool {
        match self {
            Self::Summary(summary) => {
                summary.opaque.len() <= MAX_OPAQUE
                    && summary.marks.as_ref().is_none_or(|marks| marks.marks.len() <= MAX_MARKS)
            }
            Self::Sketch(sketch) => sketch.0.len() <= 1 << 13,
            Self::Bloom(filter) => filter.open().is_some(),
            Self::Missing { listed, .. } => listed.len() <= MAX_DETAILS,
            Self::Details(details) => details.len() <= MAX_DETAILS,
            Self::Waits(waits) => waits.len() <= 2 * MAX_DETAILS,
            Self::Totals(totals) => totals.len() <= MAX_VICTIMS,
            Self::Sequence(sequence) => sequence.len() <= order::MAX_WINDOW,
            Self::Translation(pairs) => pairs.len() <= 2 * MAX_DIFFERENCES,
            Self::Ready
            | Self::Unknown
            | Self::Coarser(_)
            | Self::Count(_)
            | Self::Order { .. } => true,
        }
    }
}
