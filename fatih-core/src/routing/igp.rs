//! The routes of OSPF and IS-IS together. Where both have a prefix, zebra prefers OSPF's.

use ipnet::IpNet;

use super::{Hop, Node, Nodes, Routing, graph::Graph, isis, ospf};
use crate::types::Family;

/// Everything that is advertised for one prefix.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Origins {
    ospf: ospf::Origins,
    isis: Option<Box<isis::Origins>>,
}

impl Origins {
    /// The routers that may be attached to the prefix.
    pub fn attached(&self) -> Nodes {
        let mut ends = Nodes::from_iter(self.isis.iter().flat_map(|origins| origins.ends()));
        ends.sort_unstable();
        ends.dedup();
        self.ospf.attached().chain(ends).collect()
    }
}

pub(super) struct Igp {
    ospf: ospf::Areas,
    isis: isis::Levels,
}

impl Igp {
    pub fn new(routing: &Routing) -> Self {
        Self { ospf: ospf::Areas::new(routing), isis: isis::Levels::new(routing) }
    }

    /// Gathers what is advertised for each prefix.
    pub fn origins(&mut self, routing: &Routing) -> Vec<(IpNet, Origins)> {
        let mut isis = self.isis.origins(routing);
        let both =
            |(prefix, ospf)| (prefix, Origins { ospf, isis: isis.remove(&prefix).map(Box::new) });
        let mut all = Vec::from_iter(self.ospf.origins(routing).into_iter().map(both));
        let alone = |isis| Origins { isis: Some(Box::new(isis)), ..Origins::default() };
        all.extend(isis.into_iter().map(|(prefix, isis)| (prefix, alone(isis))));
        all
    }

    /// A router's route to a prefix, if it has one.
    pub fn route(&self, node: Node, family: Family, origins: &Origins) -> Option<Hop> {
        let by_isis = || self.isis.route(node, family, origins.isis.as_ref()?);
        self.ospf.route(node, family, &origins.ospf).or_else(by_isis)
    }

    /// Where traffic from a prefix enters the network, as far as the database shows.
    pub fn entries(&self, family: Family, origins: &Origins) -> Nodes {
        let mut entries = self.ospf.entries(family, &origins.ospf);
        entries.extend(origins.isis.iter().flat_map(|origins| origins.entries()));
        entries.sort_unstable();
        entries.dedup();
        entries
    }

    /// Each router's real links in one family, over all areas.
    pub fn links(&self, family: Family, routers: usize) -> Vec<Vec<(Node, u32)>> {
        let of = |node: Node| {
            let mut links = Vec::new();
            for graph in self.graphs(family) {
                let real = graph.links[usize::from(node)].iter().filter(|link| !link.2);
                // OSPF's graphs hold only links that both ends advertise.
                let works = |to: Node| {
                    let back = &graph.links[usize::from(to)];
                    graph.scope.level().is_none()
                        || back.binary_search_by_key(&node, |l| l.0).is_ok()
                };
                links.extend(real.filter(|link| works(link.0)).map(|link| (link.0, link.1)));
            }
            links.sort_unstable();
            links.dedup_by_key(|link| link.0);
            links
        };
        (0..routers as Node).map(of).collect()
    }

    /// The routers that want no transit traffic of a family.
    pub fn overloaded(&self, family: Family, routers: usize) -> Vec<bool> {
        (0..routers).map(|node| self.graphs(family).any(|graph| graph.overloaded[node])).collect()
    }

    fn graphs(&self, family: Family) -> impl Iterator<Item = &Graph> {
        let all = self.ospf.graphs.iter().chain(&self.isis.graphs);
        all.filter(move |graph| graph.scope.family == family)
    }
}
