//! What the agent tells people and programs: the JSON of its status and its log, and the same in words.

mod event;
mod explanation;
mod policy;
mod status;
mod terms;
mod uncovered;
mod view;
mod weight;
pub mod words;

use std::collections::BTreeSet;

pub use event::{Body, Line};
pub use explanation::Explanation;
use fatih_core::{
    identity::{Roster, RouterId},
    policy::Quote,
    response::Remedy,
    round::Tally,
    segment::Path,
    suspicion::{self, Kind},
    time::WallTime,
};
use jiff::Timestamp;
pub use policy::{LeftOut, Policy};
use serde::{Deserialize, Serialize};
pub use status::{Facts, Interface, Segment, State, Status};
pub use uncovered::{Cause, REASONS, Unwatched};
pub use view::View;
pub use weight::Weight;

/// The version of the status and of log lines.
pub const VERSION: u32 = 1;

/// A time, written to the millisecond in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Moment(pub Timestamp);

impl Serialize for Moment {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:.3}", self.0))
    }
}

impl From<WallTime> for Moment {
    fn from(time: WallTime) -> Self {
        // Another router's clock can say anything, but RFC 3339 ends with the year 9999.
        Self(Timestamp::from_millisecond(time.0.max(0)).unwrap_or(Timestamp::UNIX_EPOCH))
    }
}

/// Segments, by their routers' names.
pub type Segments = Vec<Vec<String>>;

/// Gives routers their names.
pub type Namer<'a> = &'a dyn Fn(RouterId) -> String;

pub fn namer(roster: &Roster) -> impl Fn(RouterId) -> String {
    |router| roster.name(router)
}

fn segments(paths: &[Path], name: Namer) -> Segments {
    paths.iter().map(|path| path.iter().map(|&router| name(router)).collect()).collect()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Suspicion {
    pub id: String,
    pub reporter: String,
    pub segments: Segments,
    pub kinds: Vec<Kind>,
    pub from: Moment,
    pub until: Moment,
    pub evidence: Evidence,
    /// The seconds that it stands unless it is renewed.
    pub hold: u32,
    /// Whether all agents route around it.
    pub detour: bool,
    /// What a router in it said that would explain it. The reporter's `signed` does not hold this.
    #[serde(default)]
    pub stated: Option<String>,
    /// How to approve that, if it can be.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approve: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    #[serde(flatten)]
    pub tally: Tally,
    pub delay_ms: u32,
    pub destinations: Vec<Destination>,
    pub flows: Vec<Flow>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Destination {
    pub address: std::net::IpAddr,
    pub packets: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flow {
    pub source: std::net::IpAddr,
    pub destination: std::net::IpAddr,
    pub protocol: u8,
    pub source_port: u16,
    pub destination_port: u16,
    pub packets: u64,
}

impl Evidence {
    fn new(evidence: &suspicion::Evidence) -> Self {
        let flow = |&(flow, packets): &(fatih_core::summary::Flow, u64)| {
            let [source_port, destination_port] = flow.ports;
            Flow {
                source: flow.source,
                destination: flow.destination,
                protocol: flow.protocol,
                source_port,
                destination_port,
                packets,
            }
        };
        Self {
            tally: evidence.tally,
            delay_ms: evidence.delay_ms,
            destinations: evidence
                .destinations
                .iter()
                .map(|&(address, packets)| Destination { address, packets })
                .collect(),
            flows: evidence.flows.iter().map(flow).collect(),
        }
    }
}

impl Suspicion {
    pub fn new(suspicion: &suspicion::Suspicion, name: Namer) -> Self {
        Self {
            id: suspicion.id.to_string(),
            reporter: name(suspicion.reporter),
            segments: segments(&suspicion.segments, name),
            kinds: suspicion.kinds.iter().copied().collect(),
            from: suspicion.from.into(),
            until: suspicion.until.into(),
            evidence: Evidence::new(&suspicion.evidence),
            hold: suspicion.hold,
            detour: suspicion.detour,
            stated: None,
            approve: None,
        }
    }

    pub fn quoting(self, quote: Option<&Quote>) -> Self {
        const APPROVE: &str = "If that is meant, approve it in every router's policy file: `fatih policy --diff` prints the entry";
        let approve = quote.is_some_and(|quote| quote.approvable).then(|| APPROVE.into());
        Self { stated: quote.map(|quote| quote.words.clone()), approve, ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Response {
    pub id: String,
    pub segments: Segments,
    /// `cost`, `segment` or `none`.
    pub action: String,
    /// Whether routes were changed.
    pub applied: bool,
    /// The neighbours to which the cost is raised, or would be.
    pub towards: Vec<String>,
    #[serde(skip)]
    neighbours: BTreeSet<RouterId>,
    /// Why less was done than the mode allows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    pub detail: String,
}

impl Response {
    pub fn new(
        id: suspicion::SuspicionId,
        paths: &[Path],
        remedy: &Remedy,
        weight: Weight,
        name: Namer,
    ) -> Self {
        const FALLBACK: &str =
            "a detour would need a router whose agent is absent, down, or not installing detours";
        let neighbours = match remedy {
            Remedy::Cost { towards, .. } | Remedy::Advice { towards } => towards.clone(),
            _ => BTreeSet::new(),
        };
        let towards: Vec<_> = neighbours.iter().map(|&router| name(router)).collect();
        let raise = format!("{} to {}", weight.towards(&towards), weight.raised());
        let (action, reason, detail) = match remedy {
            Remedy::Cost { fallback: false, .. } => ("cost", None, format!("raised {raise}")),
            Remedy::Cost { fallback: true, .. } => {
                ("cost", Some("needs-agent"), format!("raised {raise}, since {FALLBACK}"))
            }
            Remedy::Detour { partly: false } => {
                ("segment", None, "all agents route around the segment".into())
            }
            Remedy::Detour { partly: true } => (
                "segment",
                Some("no-way"),
                "all agents route around the segment, but some traffic has no other way and stays"
                    .into(),
            ),
            Remedy::Advice { .. } => (
                "none",
                Some("log-mode"),
                format!(
                    "mode cost would have raised {raise}, and mode segment would have routed around the segment alone, but the mode is log"
                ),
            ),
            Remedy::NoWay => {
                ("none", Some("no-way"), "there is no other way, so the traffic stays".into())
            }
            Remedy::FabricationOnly => (
                "none",
                Some("fabrication-only"),
                "no route is changed, since that does not stop fabrication".into(),
            ),
            Remedy::Limit => (
                "none",
                Some("limit"),
                "no route is changed, since response.limit is reached".into(),
            ),
            Remedy::FirstRouterActs { fallback: false } => (
                "none",
                Some("first-router-acts"),
                "it is for the segment's first router to act".into(),
            ),
            Remedy::FirstRouterActs { fallback: true } => (
                "none",
                Some("needs-agent"),
                format!("it is for the segment's first router to raise its cost, since {FALLBACK}"),
            ),
        };
        Self {
            id: id.to_string(),
            segments: segments(paths, name),
            action: action.into(),
            applied: remedy.acts(),
            towards,
            neighbours,
            reason: reason.map(Into::into),
            detail,
        }
    }

    /// Notes that statements explain the suspicion, and there is no policy file.
    pub fn withheld(self) -> Self {
        if !matches!(self.reason.as_deref(), Some("log-mode" | "first-router-acts")) {
            return self;
        }
        let detail =
            "no route is changed, since a statement explains it and there was no policy file";
        Self { reason: Some("no-policy".into()), detail: detail.into(), ..self }
    }

    /// Notes that FRR or the kernel did not do it.
    pub fn check(&mut self, failures: &crate::response::Failures) {
        let failure = if self.action == "cost" { &failures.cost } else { &failures.detour };
        if self.applied
            && let Some(failure) = failure
        {
            (self.applied, self.reason) = (false, Some("failed".into()));
            self.detail = format!("failed, and will be tried again: {failure}");
        } else if self.applied && !self.neighbours.is_disjoint(&failures.yielded) {
            (self.applied, self.reason) = (false, Some("operator".into()));
            self.detail = "the raised cost was changed by hand, and stays as it was set".into();
        }
    }
}
