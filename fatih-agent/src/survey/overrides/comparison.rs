//! Holds the kernel's route to one prefix against the IGP's.

use std::collections::BTreeSet;

use fatih_core::topology::Override;
use ipnet::IpNet;

use super::advertised::{Advertised, Origin};
use crate::{
    kernel::{
        fib::Fib,
        routes::{BGP, LOCAL, MAIN, Route},
    },
    survey::Surroundings,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A route from elsewhere takes traffic off the IGP's paths.
    Override,
    /// The IGP's own route does, or the lack of one.
    Deviation { missing: bool },
    /// A route from elsewhere goes the IGP's way.
    Agreeing { dormant: bool },
    /// A route out of the network would be an override, if the IGP had a prefix around it.
    Dormant,
}

pub struct Comparison<'a> {
    pub fib: &'a Fib,
    pub advertised: &'a Advertised,
    pub surroundings: &'a Surroundings,
}

/// A prefix and all that contain it, longest first.
pub fn outwards(prefix: IpNet) -> impl Iterator<Item = IpNet> {
    std::iter::successors(Some(prefix), IpNet::supernet)
}

impl Comparison<'_> {
    /// What is to be said of a prefix, unless the IGP routes it as expected or nobody knows of it.
    pub fn examine(&self, prefix: IpNet) -> Option<(Kind, Override)> {
        let (exact, igp) = (self.route(prefix), self.advertised.protocol(prefix));
        if link_scoped(&prefix) || exact.is_none() && !self.advertised.contains(prefix) {
            return None;
        }
        let Some(expected) = self.advertised.expected(prefix) else {
            // BGP's routes are too many, and change too often.
            let own = exact.filter(|route| ![igp, BGP].contains(&route.protocol))?;
            let found = self.describe(prefix, Some(&own));
            return found.exits.then_some((Kind::Dormant, found));
        };
        let absent = exact.is_none();
        let source = exact.as_ref().map(|route| route.protocol).filter(|&protocol| protocol != igp);
        let route = exact.or_else(|| outwards(prefix).find_map(|wider| self.route(wider)));
        let found = self.describe(prefix, route.as_ref());
        let direct = route.is_none_or(|route| route.hops.iter().all(|hop| hop.gateway.is_none()));
        let agrees = match expected.is_empty() {
            true => direct || found.next.is_empty(),
            false => !found.exits && found.next.iter().all(|next| expected.contains(next)),
        };
        let kind = match (agrees, source) {
            (true, None) => return None,
            (false, None) => Kind::Deviation { missing: found.exits && absent },
            (false, Some(_)) => Kind::Override,
            (true, Some(protocol)) => {
                // It would be an override if the IGP had another exit for the prefix.
                let around = self.advertised.covering(prefix).map(|(_, origin)| origin);
                let dormant = found.exits && around == Some(Origin::External) && protocol != BGP;
                Kind::Agreeing { dormant }
            }
        };
        Some((kind, found))
    }

    /// The routes inside an override that agree with the IGP, and so are exceptions to it.
    pub fn exceptions(&self, wide: IpNet) -> impl Iterator<Item = Override> {
        let inside = self.installed_within(wide).filter(move |&inner| {
            let around = self.advertised.covering(inner);
            around.is_none_or(|(around, _)| around.prefix_len() <= wide.prefix_len())
        });
        inside.filter_map(|inner| match self.examine(inner)? {
            (Kind::Agreeing { .. }, found) => Some(found),
            _ => None,
        })
    }

    pub fn installed_within(&self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        [LOCAL, MAIN].into_iter().flat_map(move |table| self.fib.within(table, prefix))
    }

    /// The route in use to exactly this prefix.
    fn route(&self, prefix: IpNet) -> Option<Route> {
        [LOCAL, MAIN].into_iter().find_map(|table| self.fib.routes(table, prefix).next())
    }

    pub fn describe(&self, destination: IpNet, route: Option<&Route>) -> Override {
        let hops = route.map_or(&[][..], |route| &route.hops);
        let routers: Vec<_> = hops.iter().map(|&hop| self.surroundings.router_at(hop)).collect();
        let next: BTreeSet<_> = routers.iter().flatten().copied().collect();
        let exits = routers.is_empty() || routers.contains(&None);
        Override {
            source: None,
            destination,
            next: next.into_iter().take(64).collect(),
            exits,
            certain: true,
        }
    }
}

/// Whether no router forwards to the prefix, even under a default route.
pub fn link_scoped(prefix: &IpNet) -> bool {
    match prefix {
        IpNet::V4(prefix) => prefix.addr().is_loopback() || prefix.addr().is_link_local(),
        IpNet::V6(prefix) => prefix.addr().is_loopback() || prefix.addr().is_unicast_link_local(),
    }
}
