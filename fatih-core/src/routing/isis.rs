//! IS-IS's route calculation (ISO 10589 and RFC 1195) as FRR does it, for every router at once.

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    Hop, Node, Nodes, Routing,
    graph::{Exit, Graph, keep_best},
};
use crate::types::{Area, Family, Level, Prefixes, Reach, Scope, everything};

/// A longer path is left out (RFC 5305, section 4).
const LONGEST_PATH: u32 = 0xfe00_0000;

/// Everything that is advertised for one prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Origins {
    exits: SmallVec<[Exit; 2]>,
    /// Those of their routers that only pass it on from one level to the other.
    passing: Nodes,
    /// For a default route, the routers that set the attached bit.
    borders: Vec<Exit>,
}

impl Origins {
    /// The routers at which traffic to the prefix leaves the network, or is delivered.
    pub fn ends(&self) -> impl Iterator<Item = Node> {
        self.exits.iter().map(|exit| exit.node).filter(|node| !self.passing.contains(node))
    }

    /// Where traffic from the prefix enters the network, as far as the database shows.
    pub fn entries(&self) -> impl Iterator<Item = Node> {
        let borders = if self.ends().next().is_none() { &self.borders[..] } else { &[] };
        self.ends().chain(borders.iter().map(|exit| exit.node))
    }
}

/// The graphs of all level-1 areas and of level 2.
pub(super) struct Levels {
    pub graphs: Vec<Graph>,
}

impl Levels {
    pub fn new(routing: &Routing) -> Self {
        let levels = routing.world.database.iter().filter(|(scope, _)| scope.level().is_some());
        Self { graphs: levels.map(|(&scope, area)| graph(routing, scope, area)).collect() }
    }

    /// Gathers what is advertised for each prefix.
    pub fn origins(&self, routing: &Routing) -> FxHashMap<IpNet, Origins> {
        let mut origins = FxHashMap::<IpNet, Origins>::default();
        for (graph, Graph { scope, .. }) in (0..).zip(&self.graphs) {
            for (author, reach) in routing.world.database[scope].reaches() {
                let Some(node) = routing.node(author) else { continue };
                match reach {
                    Reach::Prefix { prefix, metric: cost }
                        if Family::of(prefix.addr()) == scope.family =>
                    {
                        let exits = &mut origins.entry(prefix.trunc()).or_default().exits;
                        exits.push(Exit { graph, node, cost });
                    }
                    Reach::Attached if scope.level() == Some(Level::One) => {
                        let borders =
                            &mut origins.entry(everything(scope.family)).or_default().borders;
                        borders.push(Exit { graph, node, cost: 0 });
                    }
                    _ => {}
                }
            }
        }
        let addresses = |router| Some(&routing.world.statements.get(&router)?.addresses[..]);
        for (router, prefix) in Prefixes::new(&routing.world.database, addresses).passed_on {
            origins.entry(prefix).and_modify(|known| known.passing.extend(routing.node(router)));
        }
        let plain = origins.values_mut().filter(|known| {
            known.borders.is_empty() && known.exits.iter().all(|exit| exit.cost < LONGEST_PATH / 2)
        });
        plain.for_each(|known| Exit::simplify(&mut known.exits));
        origins
    }

    /// A router's route to a prefix, if it has one. Level 1 wins over level 2 at any metric.
    pub fn route(&self, node: Node, family: Family, origins: &Origins) -> Option<Hop> {
        if origins.ends().any(|end| end == node) {
            return Some(Hop::HERE);
        }
        let is_border = origins.borders.iter().any(|exit| exit.node == node);
        // The bit alone does not make a router the end of the way, where level 2 shows it to be wrong.
        let level_2 = self.graphs.iter().find(|graph| graph.scope == Scope::level_2(family));
        let sees_further =
            level_2.map_or(is_border, |graph| !graph.links[usize::from(node)].is_empty());
        let borders = origins.borders.iter().filter(|exit| !sees_further && exit.node != node);
        // The level at which it passes a prefix on is not the one that it has it from.
        let exits = |level| {
            let own = |exit: &Exit| exit.node == node && self.level(exit) == Some(level);
            if origins.exits.iter().any(own) { &[] } else { &origins.exits[..] }
        };
        let inside = match family {
            // FRR prefers an advertised default route to the attached bit's only in IPv4.
            Family::Ipv4 => (self.nearest(node, exits(Level::One), Level::One))
                .or_else(|| self.nearest(node, borders, Level::One)),
            Family::Ipv6 => self.nearest(node, exits(Level::One).iter().chain(borders), Level::One),
        };
        (inside.or_else(|| self.nearest(node, exits(Level::Two), Level::Two)))
            // It leads to a level 2 that is unknown here, or has no way on.
            .or_else(|| is_border.then_some(Hop::HERE))
    }

    fn level(&self, exit: &Exit) -> Option<Level> {
        self.graphs[usize::from(exit.graph)].scope.level()
    }

    fn nearest<'a>(
        &self,
        node: Node,
        exits: impl IntoIterator<Item = &'a Exit>,
        level: Level,
    ) -> Option<Hop> {
        let mut best = None;
        for exit in exits.into_iter().filter(|exit| self.level(exit) == Some(level)) {
            let graph = &self.graphs[usize::from(exit.graph)];
            if let Some(cost) = graph.cost(node, exit).filter(|&cost| cost <= LONGEST_PATH) {
                keep_best(&mut best, cost, graph.towards(node, exit));
            }
        }
        best.map(|(_, hop)| hop)
    }
}

fn graph(routing: &Routing, scope: Scope, area: &Area) -> Graph {
    let (adjacencies, routers) = (area.adjacencies(), &routing.routers);
    let links = routers.iter().map(|router| {
        let own = adjacencies.links.get(router).into_iter().flatten();
        own.filter_map(|&(to, metric)| Some((routing.node(to)?, metric.max(1), false))).collect()
    });
    let member = Vec::from_iter(routers.iter().map(|one| adjacencies.links.contains_key(one)));
    let overloaded = routers.iter().map(|one| adjacencies.overloaded.contains(one)).collect();
    Graph::new(scope, links.collect(), &member, overloaded)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{routing::World, testing::id};

    #[test]
    fn a_router_that_sets_the_attached_bit_and_is_not_at_level_2_must_still_forward() {
        let link = |from, to| (id(from), Reach::Router { to: id(to), metric: 1 });
        let both = |(a, b)| [link(a, b), link(b, a)];
        let inside = [(1, 2), (2, 3)]
            .into_iter()
            .flat_map(both)
            .chain([2, 3].map(|n| (id(n), Reach::Attached)));
        let far = (id(4), Reach::Prefix { prefix: "10.7.0.0/24".parse().unwrap(), metric: 0 });
        let database = [
            (Scope::level_1(Family::Ipv4, &[1]), Area::of_isis(Family::Ipv4, inside)),
            (
                Scope::level_2(Family::Ipv4),
                Area::of_isis(Family::Ipv4, both((3, 4)).into_iter().chain([far])),
            ),
        ];
        let database = database.map(|(scope, area)| (scope, Arc::new(area))).into();
        let (routing, host) =
            (Routing::new(World { database, ..World::default() }).unwrap(), [10, 7, 0, 1].into());
        assert_eq!(
            [1, 2, 3].map(|n| routing.next_hops(id(n), host, host)),
            [2, 3, 4].map(|n| vec![id(n)])
        );
    }
}
