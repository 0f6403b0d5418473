//! What a router tells the others about its forwarding that the IGP does not show.
//!
//! A statement affects only traffic through its author. Whether it is honoured is for the
//! [policy](crate::policy) to say.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};

use super::{Flow, RouterId, Scope, SystemId};

/// A route that is not the one that the IGP's database gives.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Override {
    /// The sources that a policy rule selects, if it says.
    pub source: Option<IpNet>,
    /// The route's prefix.
    pub destination: IpNet,
    /// The routers that it leads to.
    pub next: Vec<RouterId>,
    /// Whether it ends here or leaves the network.
    pub exits: bool,
    /// Whether it is in the main table. A policy route is a further way that traffic may take.
    pub certain: bool,
}

/// Traffic that the router's firewall may refuse or rewrite.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Filter {
    /// The sources, or any.
    pub source: Option<IpNet>,
    /// The destinations, or any.
    pub destination: Option<IpNet>,
    /// The IP protocol, or any.
    pub protocol: Option<u8>,
    /// The lowest and highest destination port, or any.
    pub ports: Option<(u16, u16)>,
    /// Whether only fragments match.
    pub fragments: bool,
}

impl Filter {
    pub(crate) fn matches(&self, flow: &Flow, fragment: bool) -> bool {
        let within = |prefix: Option<IpNet>, address| prefix.is_none_or(|p| p.contains(address));
        within(self.source, &flow.source)
            && within(self.destination, &flow.destination)
            && self.protocol.is_none_or(|protocol| protocol == flow.protocol)
            && self.ports.is_none_or(|(first, last)| (first..=last).contains(&flow.ports[1]))
            && (fragment || !self.fragments)
    }
}

/// The MTUs of the links to one neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Mtu {
    /// The neighbour.
    pub neighbour: RouterId,
    /// The smallest.
    pub least: u32,
    /// The largest.
    pub most: u32,
}

impl Mtu {
    /// What a link is taken to have when neither end says.
    pub const USUAL: u32 = 1500;
    /// No IPv4 link in real use is smaller, so a claim to be cannot exempt everything.
    pub(crate) const SMALLEST: u32 = 576;
}

/// A limit on what a router sends to one neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shaper {
    /// The neighbour.
    pub towards: RouterId,
    /// The bits a second of all traffic together.
    pub rate: u64,
    /// Those of its slowest class, if it has classes with queues of their own.
    pub slowest_class: Option<u64>,
    /// The longest that a packet waits in it, in milliseconds, if that is known.
    pub longest_wait_ms: Option<u32>,
}

impl Shaper {
    /// A shaper with these rates.
    pub fn new(towards: RouterId, rate: u64, slowest_class: Option<u64>) -> Self {
        Self { towards, rate, slowest_class, longest_wait_ms: None }
    }

    /// The same, with a queue that holds a packet for at most so many milliseconds.
    #[must_use]
    pub fn waiting(self, longest_wait_ms: Option<u32>) -> Self {
        Self { longest_wait_ms, ..self }
    }

    /// The longest of several queues' `waits`, if all are known.
    pub fn longest_wait(waits: impl Iterator<Item = Option<u32>>) -> Option<u32> {
        waits.reduce(|a, b| Some(a?.max(b?))).flatten()
    }

    /// The least that the link carries while any of its queues is full.
    pub(crate) fn least_rate(&self) -> u64 {
        self.slowest_class.unwrap_or(u64::MAX).min(self.rate)
    }
}

/// One router's statement.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    /// Its own addresses.
    pub addresses: Vec<IpAddr>,
    /// Its routes that differ from the IGP's.
    pub overrides: Vec<Override>,
    /// Its declared filters and NAT.
    pub filters: Vec<Filter>,
    /// Its links' MTUs.
    pub mtus: Vec<Mtu>,
    /// Whether it installs detours.
    pub steers: bool,
    /// The areas that it is in, so that nobody can invent others for it.
    pub scopes: Vec<Scope>,
    /// Whether its IGP is down, although the others may not have noticed yet.
    pub unrouted: bool,
}

impl Statement {
    /// The most addresses, overrides or MTUs.
    pub const MAX_ITEMS: usize = 1024;
    /// The most filters.
    pub const MAX_FILTERS: usize = 16;

    pub(crate) fn within_limits(&self) -> bool {
        [self.addresses.len(), self.overrides.len(), self.mtus.len(), self.scopes.len()]
            .iter()
            .all(|&len| len <= Self::MAX_ITEMS)
            && self.filters.len() <= Self::MAX_FILTERS
            && self.overrides.iter().all(|route| route.next.len() <= 64)
    }

    /// What it says of the links to `neighbour`.
    pub(crate) fn mtu(&self, neighbour: RouterId) -> Option<&Mtu> {
        self.mtus.iter().find(|mtu| mtu.neighbour == neighbour)
    }

    /// The statement with "any traffic may leave the network here" in place of its routes.
    pub(crate) fn summed_up(&self) -> Self {
        let anything = |destination| Override {
            source: None,
            destination,
            next: Vec::new(),
            exits: true,
            certain: false,
        };
        let families = [Ipv4Net::default().into(), Ipv6Net::default().into()];
        Self { overrides: families.map(anything).into(), ..self.clone() }
    }
}

/// What a router states beyond wire version 1. None of it changes a plan beside such agents.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Addendum {
    /// The prefixes that the IGP reaches through it, and to which its kernel has no route.
    pub missing: Vec<IpNet>,
    /// Its routes out of the network that no IGP prefix holds, and so are no overrides as yet.
    pub dormant: Vec<Override>,
    /// Its shapers on the links to other routers.
    pub shapers: Vec<Shaper>,
    /// The bits a second of its slowest link to each neighbour, where the driver knows.
    pub speeds: Vec<(RouterId, u64)>,
    /// The subnets of its links to other routers, each with a neighbour on it.
    pub links: Vec<(RouterId, IpNet)>,
    /// Whether a queue on one of those links marks ECN when it fills.
    pub marks_ecn: bool,
    /// Whether its hooks cannot see that an offload has yet to fill in a checksum.
    pub blind_to_offloads: bool,
    /// Its system ID under IS-IS, so that no other router can pass for it there.
    pub system: Option<SystemId>,
    /// The seconds for which its isisd may go on advertising a link that is down.
    pub lsp_interval: u8,
}

impl Addendum {
    /// The most items of each list. All of them together fit in a bulletin's addendum.
    pub const MAX_ITEMS: usize = 256;

    /// Cuts each list to its limit.
    pub(crate) fn truncated(mut self) -> Self {
        self.missing.truncate(Self::MAX_ITEMS);
        self.dormant.truncate(Self::MAX_ITEMS);
        self.dormant.iter_mut().for_each(|route| route.next.truncate(16));
        self.shapers.truncate(Self::MAX_ITEMS);
        self.speeds.truncate(Self::MAX_ITEMS);
        self.links.truncate(Self::MAX_ITEMS);
        self
    }
}
