//! OSPF's route calculation (RFC 2328, section 16), for every router at once.

use std::{collections::BTreeMap, net::IpAddr};

use ipnet::IpNet;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::{
    Hop, Node, Nodes, Routing,
    graph::{Exit, Graph, keep_best},
};
use crate::types::{Advert, Area, Claim, Family, Lan, Scope};

/// OSPF's LSInfinity.
const WITHDRAWN: u32 = 0xff_ffff;

impl Graph {
    fn is_backbone(&self) -> bool {
        self.scope.area.is_some_and(|area| area.is_unspecified())
    }
}

/// The ways to a destination inside the OSPF domain.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Internal {
    attached: SmallVec<[Exit; 2]>,
    summaries: SmallVec<[Exit; 2]>,
    /// Whether the destination is a boundary router, to which other preferences apply.
    boundary: bool,
}

/// How good a path inside the domain is, for choosing among external routes.
#[derive(Clone, Copy)]
struct Distance {
    /// Whether it uses the backbone or a summary, and so comes second (section 16.4.1).
    second: bool,
    cost: u32,
}

/// Where external routes leave the domain.
struct Gateway {
    /// The NSSA that they are confined to.
    graph: Option<u16>,
    author: Node,
    to_author: Internal,
    /// The prefixes that cover the forwarding address, if there is one, longest first.
    to_address: Option<Vec<Internal>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct External {
    /// An index into `Areas::gateways`.
    gateway: u32,
    cost: u32,
    type2: bool,
}

/// Everything that is advertised for one prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Origins {
    internal: Internal,
    external: SmallVec<[External; 1]>,
}

impl Origins {
    /// The routers that are attached to the prefix.
    pub fn attached(&self) -> impl Iterator<Item = Node> {
        self.internal.attached.iter().map(|exit| exit.node)
    }

    /// Drops what cannot affect the routes, so that more prefixes share a class.
    fn simplify(&mut self) {
        Exit::simplify(&mut self.internal.attached);
        Exit::simplify(&mut self.internal.summaries);
        self.external.sort_unstable();
        let least = self.external.iter().map(|external| external.cost).min().unwrap_or(0);
        self.external.iter_mut().for_each(|external| external.cost -= least);
    }
}

/// The graphs of all areas.
pub(super) struct Areas {
    pub graphs: Vec<Graph>,
    gateways: Vec<Gateway>,
}

impl Areas {
    pub fn new(routing: &Routing) -> Self {
        let areas = scopes(routing).filter(|(scope, _)| scope.area.is_some());
        let graphs = areas.map(|(&scope, area)| graph(routing, scope, area)).collect();
        Self { graphs, gateways: Vec::new() }
    }

    /// Gathers what is advertised for each prefix.
    pub fn origins(&mut self, routing: &Routing) -> FxHashMap<IpNet, Origins> {
        let mut origins = FxHashMap::<IpNet, Origins>::default();
        origins.reserve(scopes(routing).map(|(_, area)| area.adverts().len()).sum());
        let mut boundaries = FxHashMap::<(Family, Node), Vec<Exit>>::default();
        for (at, graph) in self.graphs.iter().enumerate() {
            let area = &routing.world.database[&graph.scope];
            let lans = lans(routing, area);
            for (node, claim) in claims(routing, area) {
                let exit = |node, cost| Exit { graph: at as u16, node, cost };
                let fits = |prefix: &IpNet| Family::of(prefix.addr()) == graph.scope.family;
                match claim {
                    Claim::Stub { prefix, cost } if fits(prefix) => {
                        let internal = &mut origins.entry(prefix.trunc()).or_default().internal;
                        internal.attached.push(exit(node, (*cost).into()));
                    }
                    Claim::LanPrefix { lan, prefix } if fits(prefix) && lans.contains_key(lan) => {
                        let internal = &mut origins.entry(prefix.trunc()).or_default().internal;
                        internal
                            .attached
                            .extend(lans[lan].iter().map(|&(on, cost)| exit(on, cost)));
                    }
                    Claim::Summary { prefix, cost } if fits(prefix) && *cost < WITHDRAWN => {
                        let internal = &mut origins.entry(prefix.trunc()).or_default().internal;
                        internal.summaries.push(exit(node, *cost));
                    }
                    Claim::Boundary { router, cost } if *cost < WITHDRAWN => {
                        if let Some(boundary) = routing.node(*router) {
                            boundaries
                                .entry((graph.scope.family, boundary))
                                .or_default()
                                .push(exit(node, *cost));
                        }
                    }
                    _ => {}
                }
            }
        }
        for (prefix, external) in self.externals(routing, &origins, &boundaries) {
            origins.entry(prefix).or_default().external.push(external);
        }
        origins.values_mut().for_each(Origins::simplify);
        origins
    }

    fn externals(
        &mut self,
        routing: &Routing,
        origins: &FxHashMap<IpNet, Origins>,
        boundaries: &FxHashMap<(Family, Node), Vec<Exit>>,
    ) -> Vec<(IpNet, External)> {
        let gateway = |family, graph: Option<u16>, author, via: Option<IpAddr>| {
            // A route is followed only through areas that it is flooded in.
            let floods = |exit: &Exit| match graph {
                Some(graph) => exit.graph == graph,
                None => {
                    !routing.world.database[&self.graphs[usize::from(exit.graph)].scope].is_stub()
                }
            };
            let own =
                (0..).zip(&self.graphs).filter(|(_, g)| g.scope.family == family && g.has(author));
            let attached = own.map(|(graph, _)| Exit { graph, node: author, cost: 0 });
            let summaries = boundaries.get(&(family, author)).into_iter().flatten().copied();
            let to_author = Internal {
                attached: attached.filter(floods).collect(),
                summaries: summaries.filter(floods).collect(),
                boundary: true,
            };
            let to_address = via.map(|address| {
                let covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
                covering.filter_map(|prefix| Some(origins.get(&prefix)?.internal.clone())).collect()
            });
            Gateway { graph, author, to_author, to_address }
        };
        let mut numbers = FxHashMap::default();
        let mut externals = Vec::new();
        for (scope, area) in scopes(routing) {
            let graph = self.graphs.iter().position(|g| g.scope == *scope).map(|at| at as u16);
            for (node, claim) in claims(routing, area) {
                let &Claim::External { prefix, cost, type2, via } = claim else { continue };
                let mut addresses = via.into_iter().chain([prefix.addr()]);
                if cost >= WITHDRAWN || addresses.any(|a| Family::of(a) != scope.family) {
                    continue;
                }
                let via = via.filter(|address| !address.is_unspecified());
                let gateway = *numbers.entry((scope, node, via)).or_insert_with(|| {
                    self.gateways.push(gateway(scope.family, graph, node, via));
                    self.gateways.len() as u32 - 1
                });
                externals.push((prefix.trunc(), External { gateway, cost, type2 }));
            }
        }
        externals
    }

    /// Where traffic from a prefix enters the network, as far as the database shows: at the
    /// routers that advertise a way to it, other than by passing on what another advertises.
    pub fn entries(&self, family: Family, origins: &Origins) -> Nodes {
        let gateways = origins.external.iter().map(|e| &self.gateways[e.gateway as usize]);
        let ways = gateways.filter_map(|gateway| match &gateway.to_address {
            Some(covering) => covering.first(),
            None => Some(&gateway.to_author),
        });
        let ends_at = |&node: &Node| self.route(node, family, origins).is_none_or(|h| h.may_end());
        let mut entries = Nodes::new();
        for internal in ways.chain([&origins.internal]) {
            entries.extend(internal.attached.iter().map(|exit| exit.node));
            if internal.attached.is_empty() {
                entries.extend(internal.summaries.iter().map(|exit| exit.node).filter(ends_at));
            }
        }
        entries
    }

    /// A router's route to a prefix, if it has one.
    pub fn route(&self, node: Node, family: Family, origins: &Origins) -> Option<Hop> {
        if let Some((_, hop)) = self.internal(node, family, &origins.internal) {
            return Some(hop);
        }
        let gateway = |external: &External| &self.gateways[external.gateway as usize];
        let translates = || {
            let mut others = origins.external.iter().map(gateway).filter(|g| g.author != node);
            others.any(|g| g.graph.is_some_and(|graph| self.graphs[usize::from(graph)].has(node)))
        };
        let mut best = None;
        for external in &origins.external {
            let gateway = gateway(external);
            let Some((distance, hop)) = self.through(node, family, gateway) else { continue };
            if gateway.author == node {
                // An NSSA's border router follows the route that it passes on, not its own copy.
                if gateway.graph.is_none() && translates() {
                    continue;
                }
                // The route that a router redistributes wins over any that it hears.
                if hop.next.is_empty() {
                    return Some(hop);
                }
            }
            let rank = match external.type2 {
                true => (true, external.cost, distance.second, distance.cost),
                false => (false, 0, distance.second, external.cost + distance.cost),
            };
            keep_best(&mut best, rank, hop);
        }
        best.map(|(_, hop)| hop)
    }

    fn through(&self, node: Node, family: Family, gateway: &Gateway) -> Option<(Distance, Hop)> {
        // An advertisement outlives its author, but then counts for nothing (section 16.4).
        let to_author = self.internal(node, family, &gateway.to_author)?;
        match &gateway.to_address {
            Some(covering) => covering.iter().find_map(|way| self.internal(node, family, way)),
            None => Some(to_author),
        }
    }

    fn internal(&self, node: Node, family: Family, internal: &Internal) -> Option<(Distance, Hop)> {
        let in_backbone = |exit: &Exit| self.graphs[usize::from(exit.graph)].is_backbone();
        if let Some(exit) = internal.attached.iter().find(|exit| exit.node == node) {
            return Some((Distance { second: in_backbone(exit), cost: exit.cost }, Hop::HERE));
        }
        // To a boundary router, a path outside the backbone is preferred (section 16.4.1).
        let rank = |exit| Some((internal.boundary && in_backbone(exit), self.cost(node, exit)?));
        let (mut best, mut second) = (None, true);
        if let Some(least) = internal.attached.iter().filter_map(rank).min() {
            for exit in internal.attached.iter().filter(|&exit| rank(exit) == Some(least)) {
                second &= in_backbone(exit);
                keep_best(&mut best, least, self.towards(node, exit));
            }
        }
        if best.is_none() && !internal.summaries.is_empty() {
            let borders = self.graphs.iter().any(|graph| {
                graph.scope.family == family
                    && graph.is_backbone()
                    && !graph.links[usize::from(node)].is_empty()
            });
            for exit in internal.summaries.iter().filter(|exit| !borders || in_backbone(exit)) {
                if exit.node == node {
                    // It leads to an area that is unknown here, or to a range's discard route.
                    return Some((Distance { second, cost: exit.cost }, Hop::HERE));
                }
                if let Some(cost) = self.cost(node, exit) {
                    keep_best(&mut best, (false, cost), self.towards(node, exit));
                }
            }
        }
        best.map(|((_, cost), hop)| (Distance { second, cost }, hop))
    }

    fn cost(&self, node: Node, exit: &Exit) -> Option<u32> {
        self.graphs[usize::from(exit.graph)].cost(node, exit)
    }

    fn towards(&self, node: Node, exit: &Exit) -> Hop {
        self.graphs[usize::from(exit.graph)].towards(node, exit)
    }
}

/// OSPF's part of the database.
fn scopes(routing: &Routing) -> impl Iterator<Item = (&Scope, &Area)> {
    let all = routing.world.database.iter().map(|(scope, area)| (scope, &**area));
    all.filter(|(scope, _)| scope.level().is_none())
}

fn claims<'a>(routing: &Routing, area: &'a Area) -> impl Iterator<Item = (Node, &'a Claim)> {
    area.adverts().iter().filter_map(|advert| Some((routing.node(advert.author)?, &advert.claim)))
}

/// The routers on each LAN that both they and its designated router vouch for, with their costs.
fn lans(routing: &Routing, area: &Area) -> BTreeMap<Lan, Vec<(Node, u32)>> {
    let seen = claims(routing, area).filter_map(|(_, claim)| match claim {
        Claim::Attached { lan, router } => Some((*lan, routing.node(*router)?)),
        _ => None,
    });
    let seen: FxHashSet<_> = seen.collect();
    let mut lans = BTreeMap::<_, Vec<_>>::new();
    for (node, claim) in claims(routing, area) {
        if let &Claim::Transit { lan, cost } = claim
            && seen.contains(&(lan, node))
        {
            lans.entry(lan).or_default().push((node, cost.into()));
        }
    }
    lans
}

fn graph(routing: &Routing, scope: Scope, area: &Area) -> Graph {
    let routers = routing.routers.len();
    let mut member = vec![false; routers];
    let mut links = vec![Vec::new(); routers];
    for (node, claim) in claims(routing, area) {
        member[usize::from(node)] = true;
        if let Claim::Link { to, cost } | Claim::Virtual { to, cost } = claim {
            let is_virtual = matches!(claim, Claim::Virtual { .. });
            let link = routing.node(*to).map(|to| (to, u32::from(*cost).max(1), is_virtual));
            links[usize::from(node)].extend(link.filter(|link| link.0 != node));
        }
    }
    // A link counts only if both ends advertise it.
    let advertised: FxHashSet<_> = (0..)
        .zip(&links)
        .flat_map(|(from, links)| links.iter().map(move |l| (from, l.0)))
        .collect();
    for (from, links) in (0..).zip(&mut links) {
        links.retain(|link| advertised.contains(&(link.0, from)));
    }
    for members in lans(routing, area).values() {
        for &(from, cost) in members {
            let others = members.iter().filter(|other| other.0 != from);
            links[usize::from(from)].extend(others.map(|other| (other.0, cost.max(1), false)));
        }
    }
    // FRR looks no further than such a router, even for the routes of that router itself.
    for advert in area.adverts().iter().filter(|one| **one == Advert::no_transit(one.author)) {
        routing.node(advert.author).into_iter().for_each(|node| links[usize::from(node)].clear());
    }
    Graph::new(scope, links, &member, vec![false; routers])
}
