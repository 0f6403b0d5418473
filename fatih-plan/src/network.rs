//! Routers and the links between them, and the OSPF database that they would have.

use std::{net::Ipv4Addr, sync::Arc};

use fatih_core::{
    identity::RouterId,
    routing::Routing,
    topology::{Advert, Area, Claim, Database, Family, Scope},
};
use ipnet::Ipv4Net;

/// One direction of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    /// The number of the router that it leads to.
    pub to: usize,
    /// OSPF's cost, at least 1.
    pub cost: u16,
}

/// A map of a network. Routers are numbered from zero, in the order that the file names them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Network {
    pub(crate) names: Vec<String>,
    pub(crate) links: Vec<Vec<Link>>,
    /// Whether the weights had to be rounded to fit OSPF's costs.
    pub(crate) rounded: bool,
}

impl Network {
    /// The working links of a routing, over all its areas. Routers are named by their IDs.
    pub(crate) fn of(routing: &Routing) -> Self {
        let routers = routing.routers();
        let metrics = Vec::from_iter(routers.iter().map(|&router| routing.metrics(router)));
        let all = metrics.iter().flat_map(|own| own.values()).map(|&metric| f64::from(metric));
        let (factor, rounded) = scale(all);
        let link = |(to, &metric): (&RouterId, &u32)| {
            let cost = ((f64::from(metric) * factor).round() as u16).max(1);
            Some(Link { to: routers.binary_search(to).ok()?, cost })
        };
        Self {
            names: routers.iter().map(RouterId::to_string).collect(),
            links: metrics.iter().map(|own| own.iter().filter_map(link).collect()).collect(),
            rounded,
        }
    }

    /// The routers' names, which all differ.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// The links from a router, one for each neighbour, in the order of their numbers.
    pub fn links(&self, router: usize) -> &[Link] {
        &self.links[router]
    }

    /// Each pair of neighbours once, the lower number first.
    pub fn pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        let all = self.links.iter().enumerate();
        all.flat_map(|(a, links)| links.iter().map(move |link| (a, link.to))).filter(|(a, b)| a < b)
    }

    /// The same network with every cost set to 1.
    pub fn by_hop_count(mut self) -> Self {
        self.links.iter_mut().flatten().for_each(|link| link.cost = 1);
        Self { rounded: false, ..self }
    }

    /// A router's ID and loopback address in [`Self::database`], from 10.0.0.1 up.
    pub fn id(router: usize) -> RouterId {
        RouterId::from(0x0a00_0001 + router as u32)
    }

    /// The prefix of a router's hosts in [`Self::database`], from 10.128.0.0/24 up.
    pub fn hosts(router: usize) -> Ipv4Net {
        Ipv4Net::new_assert((0x0a80_0000 + ((router as u32) << 8)).into(), 24)
    }

    /// The database of one OSPF area, with a loopback and a prefix of hosts at each router.
    pub fn database(&self) -> Database {
        let mut adverts = Vec::new();
        for (router, links) in self.links.iter().enumerate() {
            let author = Self::id(router);
            let own = [
                Claim::Stub { prefix: Ipv4Net::from(author.0).into(), cost: 0 },
                Claim::Stub { prefix: Self::hosts(router).into(), cost: 1 },
            ];
            let links = links.iter().map(|l| Claim::Link { to: Self::id(l.to), cost: l.cost });
            adverts.extend(links.chain(own).map(|claim| Advert { author, claim }));
        }
        let scope = Scope { family: Family::Ipv4, area: Some(Ipv4Addr::UNSPECIFIED) };
        Database::from([(scope, Arc::new(Area::new(false, adverts)))])
    }
}

/// The factor that turns weights into OSPF's costs, and whether that takes rounding.
pub(crate) fn scale(weights: impl Iterator<Item = f64> + Clone) -> (f64, bool) {
    let most = f64::from(u16::MAX) / weights.clone().fold(0.0, f64::max);
    let whole = |cost: f64| cost > 0.5 && (cost - cost.round()).abs() < 1e-6;
    let powers = (0..=12).flat_map(|power| [10f64.powi(power), 10f64.powi(-power)]);
    let mut exact = powers.filter(|&f| f <= most && weights.clone().all(|w| whole(w * f)));
    exact.next().map_or((most, true), |factor| (factor, false))
}
