//! Where packets go: the function of addresses and topology that all agents compute alike.
//!
//! Addresses fall into classes. Sources of one class enter the network at the same routers, and
//! destinations of one class have the same next hops everywhere. A pair of classes has a [`Way`].

mod classes;
mod detour;
mod graph;
mod igp;
mod isis;
mod ospf;
mod way;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::{Arc, Mutex, PoisonError, Weak},
};

pub use classes::Range;
pub use detour::{Outcome, Steering};
use ipnet::IpNet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
pub(crate) use way::{Hop, Traffic, Way};

pub use crate::types::MAX_ROUTERS;
use crate::types::{Claim, Database, Family, Mtu, Path, RouterId, Statement, digest_of, number};

/// A router's position in [`Routing::routers`].
pub(crate) type Node = u16;
pub(crate) type Nodes = SmallVec<[Node; 4]>;

/// Everything that the routing is a function of.
#[derive(Clone, Debug, Default)]
pub struct World {
    /// The link-state database, over all areas.
    pub database: Database,
    /// The routers with agents.
    pub agents: BTreeSet<RouterId>,
    /// Their statements.
    pub statements: BTreeMap<RouterId, Arc<Statement>>,
    /// Suspected segments to route around.
    pub avoid: BTreeSet<Path>,
}

impl World {
    pub(crate) fn digest(&self) -> u64 {
        let areas: Vec<_> = self.database.iter().map(|(scope, a)| (scope, a.digest())).collect();
        digest_of(&(areas, &self.agents, &self.statements, &self.avoid))
    }
}

/// Prefixes whose advertisers have no approval. Their addresses get classes of their own, so that
/// their packets can be counted. That changes no route, so agents need not agree on it.
pub(crate) type Claimed = BTreeSet<(IpNet, RouterId)>;

/// The network is larger than the classification can hold.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the network has more than {limit} {what}")]
pub struct TooLarge {
    /// What there is too much of.
    pub what: &'static str,
    /// How much there is room for.
    pub limit: usize,
}

/// Sources that enter at the same routers.
#[derive(Debug)]
pub(crate) struct Source {
    pub family: Family,
    pub entries: Nodes,
    /// Stands for the class's addresses. It is additive, so it does not depend on how they split.
    pub digest: u64,
    /// The router that has [`Claimed`] them.
    pub claimed_by: Option<Node>,
}

/// Destinations with the same next hops.
#[derive(Debug)]
pub(crate) struct Destination {
    pub family: Family,
    /// For each router, an index into `Routing::hops`.
    hops: Vec<u32>,
    pub digest: u64,
    pub claimed_by: Option<Node>,
}

/// The routes of the whole network.
#[derive(Debug, Default)]
pub struct Routing {
    world: World,
    routers: Vec<RouterId>,
    has_agent: Vec<bool>,
    ranges: Vec<Range>,
    /// Class zero, in both, is that of addresses with no route.
    pub(crate) sources: Vec<Source>,
    pub(crate) destinations: Vec<Destination>,
    hops: Vec<Hop>,
    /// Where one pair of classes is routed differently from the destination's other traffic.
    patches: FxHashMap<(u16, u16), Vec<way::Patch>>,
    /// For each family and router, its neighbours and the cost to them.
    links: [Vec<Vec<(Node, u32)>>; 2],
    /// For each family, the routers that have set IS-IS's overload bit.
    overloaded: [Vec<bool>; 2],
    outcomes: BTreeMap<Path, Outcome>,
}

impl Routing {
    /// Computes every router's routes.
    pub fn new(world: World) -> Result<Self, TooLarge> {
        Self::telling_apart(world, &Claimed::new())
    }

    fn telling_apart(world: World, claimed: &Claimed) -> Result<Self, TooLarge> {
        let authors = world.database.values().flat_map(|area| area.adverts()).map(|a| a.author);
        let mut routers: Vec<_> = authors.collect();
        routers.dedup();
        routers.sort_unstable();
        routers.dedup();
        if routers.len() > MAX_ROUTERS {
            return Err(TooLarge { what: "routers", limit: MAX_ROUTERS });
        }
        let has_agent = routers.iter().map(|router| world.agents.contains(router)).collect();
        let mut routing = Self { world, routers, has_agent, ..Self::default() };
        classes::assign(&mut routing, claimed)?;
        detour::plan(&mut routing);
        Ok(routing)
    }

    /// What the routing was computed from.
    pub fn world(&self) -> &World {
        &self.world
    }

    /// Every router, sorted.
    pub fn routers(&self) -> &[RouterId] {
        &self.routers
    }

    /// The whole address space as ranges, in order.
    pub fn ranges(&self) -> &[Range] {
        &self.ranges
    }

    /// The routers that `router` has a working link to, in either family.
    pub fn neighbours(&self, router: RouterId) -> BTreeSet<RouterId> {
        let Some(node) = self.node(router) else { return BTreeSet::new() };
        let links = self.links.iter().filter_map(|links| links.get(usize::from(node))).flatten();
        links.map(|&(next, _)| self.router(next)).collect()
    }

    /// The cost from `router` to each neighbour: IPv4's, where both families have the link.
    pub fn costs(&self, router: RouterId) -> BTreeMap<RouterId, u16> {
        let capped = |(next, metric): (_, u32)| (next, metric.try_into().unwrap_or(u16::MAX));
        self.metrics(router).into_iter().map(capped).collect()
    }

    /// The same, with room for IS-IS's wide metrics.
    pub fn metrics(&self, router: RouterId) -> BTreeMap<RouterId, u32> {
        let Some(node) = self.node(router) else { return BTreeMap::new() };
        let links = self.links.iter().rev().flat_map(|links| &links[usize::from(node)]);
        links.map(|&(next, metric)| (self.router(next), metric)).collect()
    }

    /// The classes of an address.
    pub fn classes(&self, address: u128) -> Range {
        let after = self.ranges.partition_point(|range| range.start <= address);
        after.checked_sub(1).map_or(Range::default(), |at| self.ranges[at])
    }

    /// One address from `first` to `last` for each `class` that is among them.
    pub(crate) fn one_of_each(
        &self,
        (first, last): (u128, u128),
        class: fn(Range) -> u16,
    ) -> Vec<u128> {
        let later = &self.ranges[self.ranges.partition_point(|range| range.start <= first)..];
        let later = later.iter().copied().take_while(|range| range.start <= last);
        let ranges = [Range { start: first, ..self.classes(first) }].into_iter().chain(later);
        let starts: BTreeMap<_, _> = ranges.map(|range| (class(range), range.start)).collect();
        starts.into_values().collect()
    }

    /// Where `router` may send a packet. Empty where it ends there or has no route.
    pub fn next_hops(
        &self,
        router: RouterId,
        source: IpAddr,
        destination: IpAddr,
    ) -> Vec<RouterId> {
        let way = self.way_between(number(source), number(destination));
        let hop = way.zip(self.node(router)).map(|(way, node)| way.hop(node));
        hop.iter().flat_map(|hop| &hop.next).map(|&next| self.router(next)).collect()
    }

    /// Where `router` sends a class of destinations, whatever the source.
    pub fn class_hops(&self, router: RouterId, class: u16) -> Option<Vec<RouterId>> {
        let hop = self.way(0, class)?.hop(self.node(router)?);
        hop.routed.then(|| hop.next.iter().map(|&next| self.router(next)).collect())
    }

    /// What could be done about a segment in [`World::avoid`].
    pub fn outcome(&self, path: &Path) -> Option<Outcome> {
        self.outcomes.get(path).copied()
    }

    pub(crate) fn node(&self, router: RouterId) -> Option<Node> {
        self.routers.binary_search(&router).ok().map(|at| at as Node)
    }

    pub(crate) fn router(&self, node: Node) -> RouterId {
        self.routers[usize::from(node)]
    }

    pub(crate) fn has_agent(&self, node: Node) -> bool {
        self.has_agent[usize::from(node)]
    }

    /// A name for a source class that every agent gives it, whatever number it has there.
    pub(crate) fn source_name(&self, class: u16) -> u32 {
        let entries = self.sources.get(usize::from(class)).map_or(&[][..], |s| &s.entries);
        digest_of(&entries.iter().map(|&node| self.router(node)).collect::<Vec<_>>()) as u32
    }

    /// The smallest and largest MTU between two neighbours, as either of them states.
    pub(crate) fn mtu(&self, a: RouterId, b: RouterId) -> (u32, u32) {
        let stated =
            |from, to| self.world.statements.get(&from)?.mtu(to).map(|mtu| (mtu.least, mtu.most));
        [stated(a, b), stated(b, a)]
            .into_iter()
            .flatten()
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
            .unwrap_or((Mtu::USUAL, Mtu::USUAL))
    }

    /// Whether `to` can be reached from `from` without `from`'s interfaces to any of `not_via`.
    pub(crate) fn connects(
        &self,
        from: RouterId,
        to: RouterId,
        not_via: &BTreeSet<RouterId>,
    ) -> bool {
        let mut seen = BTreeSet::from([from]);
        let mut queue = self.neighbours_apart_from(from, not_via);
        while let Some(router) = queue.pop() {
            if seen.insert(router) {
                queue.extend(self.neighbours(router));
            }
        }
        seen.contains(&to)
    }

    /// The neighbours that `router` reaches by an interface with none of `others` behind it.
    fn neighbours_apart_from(
        &self,
        router: RouterId,
        others: &BTreeSet<RouterId>,
    ) -> Vec<RouterId> {
        let (mut interfaces, mut lans) = (Vec::new(), BTreeMap::<_, BTreeSet<_>>::new());
        for advert in self.world.database.values().flat_map(|area| area.adverts()) {
            match advert.claim {
                Claim::Link { to, .. } | Claim::Virtual { to, .. } if advert.author == router => {
                    interfaces.push(BTreeSet::from([to]))
                }
                Claim::Transit { lan, .. } => {
                    _ = lans.entry(lan).or_default().insert(advert.author)
                }
                _ => {}
            }
        }
        interfaces.extend(lans.into_values().filter(|routers| routers.contains(&router)));
        let (working, apart) = (
            self.neighbours(router),
            interfaces.into_iter().filter(|behind| behind.is_disjoint(others)),
        );
        apart.flatten().filter(|neighbour| working.contains(neighbour)).collect()
    }
}

/// Lets the nodes of a simulation share the routings that they all compute alike.
#[derive(Clone, Debug, Default)]
pub struct Cache(Arc<Mutex<BTreeMap<u64, Weak<Routing>>>>);

impl Cache {
    pub(crate) fn routing(
        &self,
        world: World,
        claimed: &Claimed,
    ) -> Result<Arc<Routing>, TooLarge> {
        let digest = digest_of(&(world.digest(), claimed));
        let mut held = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        held.retain(|_, routing| routing.strong_count() > 0);
        if let Some(routing) = held.get(&digest).and_then(Weak::upgrade) {
            return Ok(routing);
        }
        let routing = Arc::new(Routing::telling_apart(world, claimed)?);
        held.insert(digest, Arc::downgrade(&routing));
        Ok(routing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{database, diamond, id, path};

    fn paths(routing: &Routing) -> Option<Vec<Path>> {
        routing.paths(id(1).0.into(), id(3).0.into(), 8)
    }

    #[test]
    fn traffic_takes_the_cheapest_path_and_all_that_tie_with_it() {
        assert_eq!(paths(&diamond()), Some(vec![path(&[1, 2, 3])]));
        let database = database(&[(1, 2, 1), (2, 3, 1), (1, 4, 1), (4, 3, 1)]);
        let tied = Routing::new(World { database, ..World::default() }).unwrap();
        assert_eq!(paths(&tied), Some(vec![path(&[1, 2, 3]), path(&[1, 4, 3])]));
    }

    #[test]
    fn a_router_is_reached_without_a_neighbour_only_where_there_is_another_way() {
        assert!(diamond().connects(id(1), id(3), &[id(2)].into()));
        assert!(!diamond().connects(id(1), id(3), &[id(2), id(4)].into()));
    }
}
