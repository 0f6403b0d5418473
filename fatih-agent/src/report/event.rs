//! One line of the suspicion log.

use fatih_core::{
    event::LogEntry,
    policy::Rewritten,
    response::Remedy,
    round::Gap,
    suspicion::{Ending, Signed},
    wire,
};
use serde::{Deserialize, Serialize};

use super::{Evidence, Moment, Namer, Response, Segments, Suspicion, Unwatched, Weight, segments};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Line {
    pub v: u32,
    pub time: Moment,
    #[serde(flatten)]
    pub body: Body,
    /// The router whose log it is.
    pub logged_by: String,
    /// Its place in that log.
    pub seq: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Body {
    Suspicion {
        #[serde(flatten)]
        suspicion: Suspicion,
        /// The suspicion as its reporter signed it, in hex.
        signed: String,
    },
    Cleared {
        #[serde(flatten)]
        suspicion: Suspicion,
        /// Why it ended; none if its reporter stopped renewing it.
        reason: Option<Ending>,
        signed: String,
    },
    Response(Response),
    Restored(Response),
    Blind {
        reason: Gap,
        segments: Segments,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        router: Option<String>,
        /// The records that were lost.
        count: u64,
        detail: String,
    },
    Unapproved {
        router: String,
        stated: String,
    },
    Congestion {
        segments: Segments,
        evidence: Evidence,
    },
    Rewritten {
        segments: Segments,
        /// The packets of one round.
        rewritten: Rewritten,
    },
    Unwatched(Unwatched),
    PeerSilent {
        peer: String,
    },
    TopologyConflict {
        peer: String,
        scope: String,
        author: Option<String>,
        advertisement: Option<String>,
        /// Which of the two routers has the advertisement.
        held_by: Option<String>,
        disowned: bool,
    },
}

impl Body {
    pub fn new(event: &LogEntry, me: &str, weight: Weight, name: Namer) -> Option<Self> {
        let proof = |signed: &Signed| hex::encode(wire::encode(signed));
        Some(match event {
            LogEntry::Suspicion { signed, stated, .. } => Self::Suspicion {
                suspicion: Suspicion::new(&signed.suspicion, name).quoting(stated.as_ref()),
                signed: proof(signed),
            },
            LogEntry::Cleared { signed, .. } => Self::Cleared {
                suspicion: Suspicion::new(&signed.suspicion, name),
                reason: signed.suspicion.ended,
                signed: proof(signed),
            },
            LogEntry::Response { id, segments, remedy } => {
                Self::Response(Response::new(*id, segments, remedy, weight, name))
            }
            LogEntry::Withheld { id, segments, remedy, .. } => {
                Self::Response(Response::new(*id, segments, remedy, weight, name).withheld())
            }
            LogEntry::Unapproved { router, stated, .. } => {
                Self::Unapproved { router: name(*router), stated: stated.clone() }
            }
            LogEntry::Congestion { segments: paths, evidence, .. } => Self::Congestion {
                segments: segments(paths, name),
                evidence: Evidence::new(evidence),
            },
            LogEntry::Rewritten { segments: paths, rewritten, .. } => {
                Self::Rewritten { segments: segments(paths, name), rewritten: *rewritten }
            }
            LogEntry::Restored { id, segments, remedy } => {
                let mut response = Response::new(*id, segments, remedy, weight, name);
                let detail = match remedy {
                    Remedy::Cost { .. } => {
                        format!("no longer holds {} raised", weight.towards(&response.towards))
                    }
                    _ => "no longer asks for a detour".into(),
                };
                (response.reason, response.detail) = (None, detail);
                Self::Restored(response)
            }
            LogEntry::Blind { reason, segments: paths, router, records_lost, detail } => {
                Self::Blind {
                    reason: *reason,
                    segments: segments(paths, name),
                    router: router.map(name),
                    count: *records_lost,
                    detail: detail.clone().unwrap_or_else(|| reason.explain().into()),
                }
            }
            LogEntry::PeerSilent { peer } => Self::PeerSilent { peer: name(*peer) },
            LogEntry::TopologyConflict { peer, scope, advert, held_here, disowned } => {
                Self::TopologyConflict {
                    peer: name(*peer),
                    scope: scope.to_string(),
                    author: advert.as_ref().map(|advert| name(advert.author)),
                    advertisement: advert.as_ref().map(|advert| advert.describe_in(*scope, name)),
                    held_by: advert
                        .as_ref()
                        .map(|_| if *held_here { me.to_owned() } else { name(*peer) }),
                    disowned: *disowned,
                }
            }
            _ => return None,
        })
    }

    /// The segments that the line is about.
    pub fn segments(&self) -> &[Vec<String>] {
        match self {
            Self::Suspicion { suspicion, .. } | Self::Cleared { suspicion, .. } => {
                &suspicion.segments
            }
            Self::Response(response) | Self::Restored(response) => &response.segments,
            Self::Blind { segments, .. }
            | Self::Congestion { segments, .. }
            | Self::Rewritten { segments, .. } => segments,
            Self::Unwatched(_)
            | Self::Unapproved { .. }
            | Self::PeerSilent { .. }
            | Self::TopologyConflict { .. } => &[],
        }
    }

    /// Every router that the line names.
    pub fn routers(&self) -> Vec<&String> {
        let others = match self {
            Self::Blind { router, .. } => [router.as_ref(), None],
            Self::Unapproved { router: one, .. } | Self::PeerSilent { peer: one } => {
                [Some(one), None]
            }
            Self::TopologyConflict { peer, author, .. } => [Some(peer), author.as_ref()],
            _ => [None; 2],
        };
        self.segments().iter().flatten().chain(others.into_iter().flatten()).collect()
    }
}
