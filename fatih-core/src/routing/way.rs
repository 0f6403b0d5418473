//! The graph of next hops for one pair of classes.

use super::{Destination, Node, Nodes, Routing};
use crate::types::{Filter, Flow, Mtu, Path, digest_of, number};

/// What one router does with a packet.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Hop {
    /// The routers that it may send it to, sorted.
    pub next: Nodes,
    /// Whether it has a route at all.
    pub routed: bool,
    /// Whether a route outside the IGP may take the packet out of the network.
    pub diverts: bool,
}

impl Hop {
    /// The packet has arrived.
    pub const HERE: Self = Self { next: Nodes::new_const(), routed: true, diverts: false };

    /// Whether the packet may go no further.
    pub fn may_end(&self) -> bool {
        self.next.is_empty() || self.diverts
    }
}

/// One router's hop for one pair of classes.
#[derive(Clone, Debug)]
pub(crate) struct Patch {
    pub node: Node,
    pub hop: Hop,
    /// Whether Fatih installs it, rather than the operator.
    pub detour: bool,
}

/// How traffic from one class of sources reaches one class of destinations.
#[derive(Clone, Copy)]
pub(crate) struct Way<'a> {
    pub routing: &'a Routing,
    pub entries: &'a [Node],
    pub destination: &'a Destination,
    pub patches: &'a [Patch],
}

impl<'a> Way<'a> {
    pub fn hop(&self, node: Node) -> &'a Hop {
        match self.patches.iter().rfind(|patch| patch.node == node) {
            Some(patch) => &patch.hop,
            None => &self.routing.hops[self.destination.hops[usize::from(node)] as usize],
        }
    }

    /// Fills `reached` with the routers that the traffic may pass.
    pub fn reach(&self, reached: &mut Vec<Node>) {
        reached.clear();
        reached.extend(self.entries);
        let mut done = 0;
        while let Some(&node) = reached.get(done) {
            done += 1;
            for &next in &self.hop(node).next {
                if !reached.contains(&next) {
                    reached.push(next);
                }
            }
        }
    }
}

/// Packets whose path, or the rules for watching them on it, may change.
#[derive(Clone, Copy)]
pub(crate) enum Traffic {
    /// All from one address to another.
    Between(u128, u128),
    /// One, which a filter or an MTU that it passes anyway does not concern.
    Packet { flow: Flow, len: u16, fragment: bool },
}

impl Traffic {
    pub(crate) fn addresses(self) -> (u128, u128) {
        match self {
            Self::Between(source, destination) => (source, destination),
            Self::Packet { flow, .. } => (number(flow.source), number(flow.destination)),
        }
    }

    fn meets(&self, filter: &Filter) -> bool {
        !matches!(self, Self::Packet { flow, fragment: false, .. } if !filter.matches(flow, false))
    }

    fn fits(self, mtu: u32) -> bool {
        matches!(self, Self::Packet { len, fragment: false, .. } if u32::from(len) <= mtu)
    }
}

impl Routing {
    pub(crate) fn way(&self, source: u16, destination: u16) -> Option<Way<'_>> {
        Some(Way {
            routing: self,
            entries: &self.sources.get(usize::from(source))?.entries,
            destination: self.destinations.get(usize::from(destination))?,
            patches: self.patches.get(&(source, destination)).map_or(&[], |patches| patches),
        })
    }

    pub(crate) fn way_between(&self, source: u128, destination: u128) -> Option<Way<'_>> {
        self.way(self.classes(source).source, self.classes(destination).destination)
    }

    /// Changes whenever the path of such packets does, or the rules for watching them on it.
    pub(crate) fn signature(&self, traffic: Traffic) -> u64 {
        let (source, destination) = traffic.addresses();
        let Some(way) = self.way_between(source, destination) else { return 0 };
        let mut reached = Vec::new();
        way.reach(&mut reached);
        let describe = |&node: &Node| {
            let (router, hop) = (self.router(node), way.hop(node));
            let next = hop.next.iter().map(|&next| self.router(next));
            let links: Vec<_> = next
                .map(|next| (next, Some(self.mtu(router, next)).filter(|mtu| !traffic.fits(mtu.0))))
                .collect();
            let filters = self.world.statements.get(&router).map_or(&[][..], |s| &s.filters);
            let filters = Vec::from_iter(filters.iter().filter(|filter| traffic.meets(filter)));
            let enters = way.entries.contains(&node);
            digest_of(&(router, links, filters, hop.diverts, enters, self.has_agent(node)))
        };
        reached.iter().map(describe).fold(u64::from(Mtu::USUAL), u64::wrapping_add)
    }

    /// Every path from one address to another, unless there are more than `limit` or one loops.
    pub fn paths(
        &self,
        from: std::net::IpAddr,
        to: std::net::IpAddr,
        limit: usize,
    ) -> Option<Vec<Path>> {
        let way = self.way_between(number(from), number(to))?;
        let mut paths = Vec::new();
        let mut open: Vec<Vec<Node>> = way.entries.iter().map(|&entry| vec![entry]).collect();
        while let Some(path) = open.pop() {
            let hop = way.hop(*path.last()?);
            if hop.may_end() {
                paths.push(path.iter().map(|&node| self.router(node)).collect());
            }
            for next in &hop.next {
                if path.contains(next) || paths.len() + open.len() >= limit {
                    return None;
                }
                open.push([&path[..], &[*next]].concat());
            }
        }
        paths.sort();
        Some(paths)
    }
}
