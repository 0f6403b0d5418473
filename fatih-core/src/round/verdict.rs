//! What comes of a round.

use std::{collections::BTreeSet, ops::AddAssign};

use serde::{Deserialize, Serialize};

use crate::suspicion::{Evidence, Kind};

/// Counts of wire packets in judged rounds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// The rounds.
    pub rounds: u64,
    /// What the first routers sent.
    pub sent: u64,
    /// What the last routers received.
    pub received: u64,
    /// Sent and never received, for whatever cause.
    pub lost: u64,
    /// Received and never sent, or more often than sent.
    pub fabricated: u64,
    /// Received with other content.
    pub modified: u64,
    /// Out of order within their flow.
    pub reordered: u64,
    /// Late with no queue to explain it. This is always scaled up from a few timed packets.
    pub delayed: u64,
    /// Those of the lost that a full queue explains.
    pub congested: u64,
    /// Whether any difference was scaled up from a sample or a Bloom filter.
    pub estimated: bool,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, more: Self) {
        let sums = [
            (&mut self.rounds, more.rounds),
            (&mut self.sent, more.sent),
            (&mut self.received, more.received),
            (&mut self.lost, more.lost),
            (&mut self.fabricated, more.fabricated),
            (&mut self.modified, more.modified),
            (&mut self.reordered, more.reordered),
            (&mut self.delayed, more.delayed),
            (&mut self.congested, more.congested),
        ];
        sums.into_iter().for_each(|(sum, more)| *sum = sum.saturating_add(more));
        self.estimated = self.estimated || more.estimated;
    }
}

/// Why a round, or some of its packets, could not be judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Gap {
    /// The ends have only just exchanged keys.
    Starting,
    /// The traffic's path changed a moment ago.
    Converging,
    /// The routers do not agree on the topology.
    ViewsDiffer,
    /// A link of the segment, or a router's OSPF, came or went.
    Disturbed,
    /// Records did not fit in a ring buffer.
    Overrun,
    /// The difference could not be worked out even on a sample.
    Unresolved,
    /// An end's agent does not answer.
    PeerSilent,
    /// An end answers late, or not as the protocol says.
    Stalled,
    /// An end samples far fewer packets than its load calls for.
    Starved,
    /// A tunnel's offloaded buffers could not be split, or its inner checksums were filled in.
    Offload,
    /// A router said that packets from these sources had strayed in.
    Strays,
    /// The ends have different settings.
    Settings,
    /// The network is larger than the tables.
    TooLarge,
    /// A router said that it routes or filters some traffic outside OSPF.
    Declared,
    /// A hook could not be attached.
    NoHook,
    /// Some longer segments form no bundle that could be judged.
    Unbundled,
}

impl Gap {
    /// The reason, in words for an operator.
    pub fn explain(self) -> &'static str {
        match self {
            Self::Starting => "the ends have only just exchanged keys",
            Self::Converging => "the traffic's path changed a moment ago",
            Self::ViewsDiffer => "the routers do not agree on the topology",
            Self::Disturbed => "a link or a router's OSPF came or went",
            Self::Overrun => "records did not fit in a ring buffer",
            Self::Unresolved => "the ends' summaries could not be reconciled",
            Self::PeerSilent => "the agent at another end does not answer",
            Self::Stalled => "another end answers late or out of turn",
            Self::Starved => "another end samples far fewer packets than the load calls for",
            Self::Offload => "offloads rewrote tunnelled packets",
            Self::Strays => "packets with unexpected sources strayed in",
            Self::Settings => "the ends differ in k, round, summary, trust-statements or roster",
            Self::TooLarge => "the network is larger than the tables",
            Self::Declared => "a router routes or filters some traffic outside OSPF",
            Self::Unbundled => "some longer segments cannot be watched",
            Self::NoHook => "a hook could not be attached",
        }
    }
}

/// The judge's finding that the evidence has passed the tolerance.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accusation {
    /// Of what.
    pub kinds: BTreeSet<Kind>,
    /// How long ago the evidence begins.
    pub age_ms: u32,
    /// The evidence.
    pub evidence: Evidence,
}

/// The end of a round. A packet is called lost only a round later, so counts may be of the one before.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    /// What is now settled.
    pub tally: Tally,
    /// One packet in 2^`level` was compared.
    pub level: u8,
    /// Why the round was not judged, if it was not.
    pub void: Option<Gap>,
    /// The packets that were not judged.
    pub unjudged: Vec<(Gap, u64)>,
    /// The records that the ends lost.
    pub overruns: u64,
    /// Whether a router of the bundle is the cause of what was not judged.
    pub dodged: bool,
    /// The accusation, if any.
    pub accusation: Option<Accusation>,
}

impl Verdict {
    pub(crate) fn within_limits(&self) -> bool {
        self.unjudged.len() <= 16
            && self.accusation.as_ref().is_none_or(|a| a.evidence.within_limits())
    }

    pub(super) fn leave_out(&mut self, gap: Gap, packets: u64) {
        match self.unjudged.iter_mut().find(|entry| entry.0 == gap) {
            Some(entry) => entry.1 = entry.1.saturating_add(packets),
            None if packets > 0 => self.unjudged.push((gap, packets)),
            None => {}
        }
    }
}
