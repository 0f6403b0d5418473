//! Why packets that leave this router enter no segment, and what would mend that.

use fatih_common::slot::{Coverage, LABELLED, UNSPLIT};
use serde::{Deserialize, Serialize};

/// One of the kernel's coverage counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reason {
    pub counter: usize,
    pub name: &'static str,
    detail: &'static str,
    fix: &'static str,
}

const fn reason(
    counter: usize,
    name: &'static str,
    detail: &'static str,
    fix: &'static str,
) -> Reason {
    Reason { counter, name, detail, fix }
}

/// All that lower the coverage.
pub const REASONS: [Reason; 14] = [
    reason(
        Coverage::Unjudged as usize,
        "unjudged",
        "its segment is starting or blind",
        "`fatih status` gives each blind segment's reason",
    ),
    reason(
        Coverage::NoAgent as usize,
        "no-agent",
        "the router two hops on has no agent",
        "install one there, and add it to the roster on every router",
    ),
    reason(
        Coverage::Override as usize,
        "override",
        "the next router has an honoured route or rule that may take it out of sight",
        "`fatih policy` lists those; remove any that is not needed",
    ),
    reason(
        Coverage::NoRoute as usize,
        "no-route",
        "neither OSPF nor IS-IS has a route to its destination, and Fatih does not follow BGP's",
        "have the router that it leaves by advertise a prefix around it, such as a default route",
    ),
    reason(
        Coverage::UnknownSource as usize,
        "unknown-source",
        "neither OSPF nor IS-IS has a route to its source, so nothing says where it enters",
        "have the router that it enters by advertise a prefix around the source, or filter it if it is forged",
    ),
    reason(
        Coverage::Stray as usize,
        "stray",
        "the routes do not have traffic from its source take this link",
        "advertise the source from each router that it enters by, or filter it if it is forged",
    ),
    reason(
        Coverage::Expiring as usize,
        "ttl",
        "its TTL ends within the segment",
        "look for a routing loop, or for a host that sends with a low TTL",
    ),
    reason(
        Coverage::TooBig as usize,
        "too-big",
        "a later link of the segment is too narrow for it",
        "give the links between routers the same MTU",
    ),
    reason(
        Coverage::Declared as usize,
        "declared",
        "it matches an honoured filter or NAT of the next router",
        "`fatih status` shows how much each takes; make the largest narrower",
    ),
    reason(
        Coverage::Multicast as usize,
        "multicast",
        "it is multicast, which Fatih does not follow",
        "carry it in a tunnel to have it watched",
    ),
    reason(
        Coverage::Malformed as usize,
        "malformed",
        "its IP header is cut short or contradicts its length",
        "set detect.trace-left-out to find its sender",
    ),
    reason(
        Coverage::NoRoom as usize,
        "no-room",
        "its equal-cost paths are too many or too tangled for one bundle",
        "lower detect.k, or break some ties between costs",
    ),
    reason(
        UNSPLIT,
        "offload",
        "it is in offloaded buffers that cannot be split into packets",
        "switch off segmentation offloads where it is sent, or upgrade the agents that are behind",
    ),
    reason(
        LABELLED,
        "mpls",
        "it has an MPLS label, which Fatih does not follow",
        "carry it over plain IP or an IP tunnel to have it watched",
    ),
];

/// For packets that could not be in a segment at all, and so count for nothing in the coverage.
pub const LAST_HOP: Reason = reason(
    Coverage::LastHop as usize,
    "last-hop",
    "it goes no further than the next router, so there is no third one to check it",
    "nothing here can; only routers between two others are watched",
);

/// A [`Reason`] as people and programs are given it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cause {
    pub reason: String,
    pub detail: String,
    pub fix: String,
}

impl Cause {
    pub fn new(reason: &str, detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { reason: reason.into(), detail: detail.into(), fix: fix.into() }
    }

    pub fn of(coverage: Coverage) -> Self {
        REASONS.into_iter().find(|one| one.counter == coverage as usize).unwrap_or(LAST_HOP).into()
    }
}

impl From<Reason> for Cause {
    fn from(Reason { name, detail, fix, .. }: Reason) -> Self {
        Self::new(name, detail, fix)
    }
}

/// Much of the traffic that this router has lately sent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unwatched {
    #[serde(flatten)]
    pub cause: Cause,
    pub percent: u8,
}

impl Unwatched {
    pub fn in_words(&self) -> String {
        let Cause { reason, detail, .. } = &self.cause;
        format!(
            "{}% of the traffic that this router sends on is not watched ({reason}): {detail}",
            self.percent
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_reasons_keep_their_names() {
        let names = Coverage::GAPS.map(|(gap, _)| Cause::of(gap).reason);
        assert_eq!(names, Coverage::GAPS.map(|(_, name)| name));
    }
}
