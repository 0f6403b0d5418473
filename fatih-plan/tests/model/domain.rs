//! Builds OSPF domains. Router `n` has the ID 0.0.0.n.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use fatih_core::{
    identity::RouterId,
    routing::{Routing, World},
    topology::{Advert, Area, Claim, Family, Lan, Override, Scope, Statement},
};
use ipnet::IpNet;

pub fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn numbers(routers: &[RouterId]) -> Vec<u32> {
    routers.iter().map(|router| router.0.into()).collect()
}

#[derive(Clone, Default)]
pub struct Domain {
    areas: BTreeMap<Option<u32>, Vec<Advert>>,
    statements: BTreeMap<u32, Statement>,
    pub stub_areas: Vec<u32>,
    pub without_agent: Vec<u32>,
    pub ipv6: bool,
}

impl Domain {
    /// Links as (area, one end, the other, cost).
    pub fn new(links: &[(u32, u32, u32, u16)]) -> Self {
        let mut domain = Self::default();
        for &(area, a, b, cost) in links {
            domain.arc(area, a, b, cost).arc(area, b, a, cost);
        }
        domain
    }

    pub fn claim(&mut self, area: Option<u32>, author: u32, claim: Claim) -> &mut Self {
        self.areas.entry(area).or_default().push(Advert { author: author.into(), claim });
        self
    }

    pub fn arc(&mut self, area: u32, from: u32, to: u32, cost: u16) -> &mut Self {
        self.claim(Some(area), from, Claim::Link { to: to.into(), cost })
    }

    /// A LAN of (router, cost), with the first as its designated router.
    pub fn lan(&mut self, prefix: &str, members: &[(u32, u16)]) -> &mut Self {
        let (designated, prefix) = (members[0].0, net(prefix));
        let lan = Lan(designated.into(), self.areas.values().map(Vec::len).sum::<usize>() as u32);
        for &(router, cost) in members {
            self.claim(Some(0), router, Claim::Transit { lan, cost });
            self.claim(Some(0), designated, Claim::Attached { lan, router: router.into() });
        }
        self.claim(Some(0), designated, Claim::LanPrefix { lan, prefix })
    }

    pub fn stub(&mut self, area: u32, router: u32, prefix: &str, cost: u16) -> &mut Self {
        self.claim(Some(area), router, Claim::Stub { prefix: net(prefix), cost })
    }

    pub fn summary(&mut self, area: u32, router: u32, prefix: &str, cost: u32) -> &mut Self {
        self.claim(Some(area), router, Claim::Summary { prefix: net(prefix), cost })
    }

    pub fn external(&mut self, router: u32, prefix: &str, type2: bool, cost: u32) -> &mut Self {
        self.claim(None, router, Claim::External { prefix: net(prefix), cost, type2, via: None })
    }

    pub fn route(&mut self, router: u32, route: Override) -> &mut Self {
        self.statements.entry(router).or_default().overrides.push(route);
        self
    }

    pub fn routing(&self) -> Routing {
        let family = if self.ipv6 { Family::Ipv6 } else { Family::Ipv4 };
        let mut world = World::default();
        for (area, adverts) in &self.areas {
            let stub = area.is_some_and(|area| self.stub_areas.contains(&area));
            let scope = Scope { family, area: area.map(Into::into) };
            world.database.insert(scope, Arc::new(Area::new(stub, adverts.clone())));
            world.agents.extend(adverts.iter().map(|advert| advert.author));
        }
        world.agents.retain(|agent| !self.without_agent.contains(&agent.0.into()));
        let statements = self.statements.iter();
        world.statements = statements.map(|(&r, s)| (r.into(), Arc::new(s.clone()))).collect();
        Routing::new(world).unwrap()
    }

    /// Where a router sends packets for an address.
    pub fn next(&self, router: u32, to: &str) -> Vec<u32> {
        numbers(&self.routing().next_hops(router.into(), ip("203.0.113.1"), ip(to)))
    }

    pub fn paths(&self, from: &str, to: &str) -> Vec<Vec<u32>> {
        self.routing().paths(ip(from), ip(to), 64).unwrap().iter().map(|p| numbers(p)).collect()
    }
}

/// A route in the main table. With no next router, it leaves the network.
pub fn fixed(prefix: &str, next: &[u32]) -> Override {
    Override {
        source: None,
        destination: net(prefix),
        next: next.iter().map(|&router| router.into()).collect(),
        exits: next.is_empty(),
        certain: true,
    }
}
