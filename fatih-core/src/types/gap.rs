//! The reasons for being blind.

use serde::{Deserialize, Serialize};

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
    /// A link of the segment, its queue, or a router's IGP, came or went.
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
    /// A router said that it routes or filters some traffic outside the IGP.
    Declared,
    /// A hook could not be attached.
    NoHook,
    /// Some longer segments form no bundle that could be judged.
    Unbundled,
    /// A full queue explains the loss. It lowers the coverage, and is in no verdict.
    Congestion,
    /// Only a sample is fingerprinted. That is in no verdict either.
    Sampled,
}

impl Gap {
    /// The reason, in words for an operator.
    pub fn explain(self) -> &'static str {
        match self {
            Self::Starting => "the ends have only just exchanged keys",
            Self::Converging => "the traffic's path changed a moment ago",
            Self::ViewsDiffer => "the routers' IGP databases or rosters differ",
            Self::Disturbed => "a link, its queue or a router's IGP came or went",
            Self::Overrun => "records did not fit in a ring buffer",
            Self::Unresolved => "the ends' summaries could not be reconciled",
            Self::PeerSilent => "the agent at another end does not answer",
            Self::Stalled => "another end answers late or out of turn",
            Self::Starved => "another end samples far fewer packets than the load calls for",
            Self::Offload => "offloads rewrote tunnelled packets",
            Self::Strays => "packets with unexpected sources strayed in",
            Self::Settings => "the ends differ in k, round, summary or trust-statements",
            Self::TooLarge => "the network is larger than the tables",
            Self::Declared => "a router routes or filters some traffic outside the IGP",
            Self::Unbundled => "some longer segments cannot be watched",
            Self::Congestion => "a full queue explains the loss",
            Self::Sampled => {
                "only a sample is fingerprinted, so changes to a flow whose packets all begin alike may go unseen until the sample moves to it"
            }
            Self::NoHook => "a hook could not be attached",
        }
    }
}
