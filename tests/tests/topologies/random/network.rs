//! Networks of three areas, drawn by chance.

use std::collections::BTreeSet;

use fatih_lab::{Advertise, AreaKind, Igp, Ip, Lab, Result, Topology};
use fatih_tests::rig::numbers;

/// Begins the name of a host whose router originates a default route.
const UPSTREAM: &str = "up";
const KINDS: [Option<AreaKind>; 4] =
    [None, Some(AreaKind::Stub), Some(AreaKind::TotallyStub), Some(AreaKind::Nssa)];

/// How many ways there are to one place. Where there are several, ospfd and above all ospf6d depart
/// from the RFCs, in ways that can depend on the order in which they heard of them.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// Each area has one border router, and only IPv4 subnets are at two routers.
    Plain,
    /// Areas, subnets and the default route may each have two.
    Redundant,
    /// IS-IS, in which they may too, and in which metrics are wide and a router may be overloaded.
    Levels,
}

struct Dice<F>(F);

impl<F: FnMut() -> u64> Dice<F> {
    fn below(&mut self, end: usize) -> usize {
        (self.0() % end as u64) as usize
    }

    fn pick<'a, T>(&mut self, from: &'a [T]) -> &'a T {
        &from[self.below(from.len())]
    }

    /// Few costs, so that paths often tie.
    fn cost(&mut self) -> u16 {
        *self.pick(&[5, 10, 10, 10, 15, 20])
    }

    /// Joins `routers` within an area: by a tree, perhaps a LAN, and a few more links.
    fn join(
        &mut self,
        mut network: Topology,
        routers: &[String],
        area: u32,
        shape: Shape,
    ) -> Topology {
        let mut pairs = Vec::from_iter((1..routers.len()).map(|at| (at, self.below(at))));
        pairs.extend((0..2).map(|_| (self.below(routers.len()), self.below(routers.len()))));
        for (a, b) in pairs.into_iter().filter(|(a, b)| a != b) {
            let (cost, other, kind) = (self.cost(), self.cost(), self.below(4));
            network = network.link_with(&routers[a], &routers[b], |link| match kind {
                0 => link.area(area).cost(cost).cost_back(other),
                1 if shape == Shape::Levels => link.area(area).wide_metric(u32::from(cost) << 13),
                1 if area == 0 => link.cost(cost).unnumbered(),
                _ => link.area(area).cost(cost),
            });
        }
        if routers.len() > 2 && self.below(2) == 0 {
            let members = Vec::from_iter(routers.iter().rev().take(3).map(String::as_str));
            let cost = self.cost();
            network =
                network.lan_with(&format!("lan{area}"), &members, |lan| lan.area(area).cost(cost));
        }
        network
    }

    fn network(&mut self, shape: Shape) -> Topology {
        let borders = if shape == Shape::Plain { 1 } else { 2 };
        let igp = if shape == Shape::Levels { Igp::Isis } else { Igp::Ospf };
        let mut names = (1..).map(|n| format!("r{n}"));
        let backbone = Vec::from_iter(names.by_ref().take(3 + self.below(2)));
        let mut network =
            self.join(Topology::new().igp(igp).ip(Ip::Both).agents_stopped(), &backbone, 0, shape);
        let (mut all, mut boundaries) = (backbone.clone(), backbone.clone());
        let first_kind = self.below(KINDS.len());
        for area in 1..=2 {
            let inner = Vec::from_iter(names.by_ref().take(1 + self.below(2)));
            // Under IS-IS a router is in one area at most.
            let eligible = match igp {
                Igp::Isis => {
                    Vec::from_iter(backbone.iter().skip(area as usize - 1).step_by(2).cloned())
                }
                _ => backbone.clone(),
            };
            let borders = BTreeSet::from_iter((0..borders).map(|_| self.pick(&eligible).clone()));
            let members = Vec::from_iter(inner.iter().cloned().chain(borders));
            network = self.join(network, &members, area, shape);
            let kind =
                KINDS[(first_kind + area as usize) % KINDS.len()].filter(|_| igp == Igp::Ospf);
            if let Some(kind) = kind {
                network = network.area(area, kind);
            }
            if matches!(kind, None | Some(AreaKind::Nssa)) {
                boundaries.extend(inner.clone());
            }
            all.extend(inner);
        }
        let mut has_default = false;
        for number in 0..6 {
            let (how, places) = match self.below(6) {
                0 | 1 => (Advertise::Internal, &all),
                2 | 3 => (Advertise::External, &boundaries),
                4 => (Advertise::External1, &boundaries),
                _ => (Advertise::Default, &backbone),
            };
            // Some subnets are at two routers.
            let routers = BTreeSet::from_iter((0..=self.below(2)).map(|_| self.pick(places)));
            for router in routers {
                if how == Advertise::Default
                    && std::mem::replace(&mut has_default, true)
                    && shape == Shape::Plain
                {
                    continue;
                }
                let site = if shape != Shape::Redundant { &router[1..] } else { "0" };
                let kind = if how == Advertise::Default { UPSTREAM } else { "h" };
                network = network.host_with(&format!("{kind}{number}{router}"), router, |host| {
                    let v4 = format!("10.77.{number}.0/24");
                    host.subnet(&v4).subnet(&format!("fd00:77:{number}:{site}::/64")).advertise(how)
                });
            }
        }
        network
    }
}

/// Starts FRR, and leaves the agents to the caller.
pub fn start(seed: u64, shape: Shape) -> Result<Lab> {
    let mut dice = Dice(numbers(seed));
    let lab = dice.network(shape).start()?;
    if shape == Shape::Levels {
        let routers = Vec::from_iter(lab.routers());
        lab.frr(routers[dice.below(routers.len())])
            .configure("router isis lab\nset-overload-bit")?;
    }
    // Lacking default routes of their own, those routers would send such traffic to each other.
    for host in lab.hosts().filter(|host| host.starts_with(UPSTREAM)) {
        let add = "for v in 4 6; do ip -$v route replace unreachable default metric 1; done";
        lab.node(router_of(host)).sh(add)?;
    }
    Ok(lab)
}

pub fn router_of(host: &str) -> &str {
    &host[host.find('r').unwrap_or(0)..]
}
