//! What a prefix in IS-IS is to the router that advertises it, which IS-IS itself does not say.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use ipnet::IpNet;

use super::{Database, Reach, RouterId, Scope};

type Advertised = BTreeSet<(RouterId, IpNet)>;

#[derive(Default)]
pub(crate) struct Prefixes {
    /// Those that their routers only lead to, such as aggregates. A router is attached where it has
    /// an address that none of its longer prefixes holds, or with no agent, where the prefix is small.
    pub remote: Advertised,
    /// Those of them that a border router with an agent advertises at one level, and has a route to
    /// at the other. It claims nothing, and must send the traffic on.
    pub passed_on: Advertised,
}

impl Prefixes {
    /// `addresses` gives those that a router states, if it has an agent.
    pub fn new<'a>(
        database: &Database,
        addresses: impl Fn(RouterId) -> Option<&'a [IpAddr]>,
    ) -> Self {
        let mut advertisers = BTreeMap::<IpNet, Vec<(Scope, RouterId)>>::new();
        let mut remote = Advertised::new();
        for (&scope, area) in database.iter().filter(|(scope, _)| scope.level().is_some()) {
            for (author, reach) in area.reaches() {
                if let Reach::Prefix { prefix, .. } = reach {
                    advertisers.entry(prefix).or_default().push((scope, author));
                    remote.insert((author, prefix));
                }
            }
        }
        let subnet = |router, &address: &IpAddr| {
            let outwards = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
            outwards.map(|prefix| (router, prefix)).find(|advertised| remote.contains(advertised))
        };
        let routers = BTreeSet::from_iter(remote.iter().map(|&(router, _)| router));
        let attached = Advertised::from_iter(routers.into_iter().flat_map(|router| {
            addresses(router).into_iter().flatten().filter_map(move |one| subnet(router, one))
        }));
        remote.retain(|&(router, prefix)| match addresses(router) {
            Some(_) => !attached.contains(&(router, prefix)),
            None => prefix.prefix_len() < if prefix.addr().is_ipv4() { 24 } else { 64 },
        });
        let may_pass =
            |router, prefix| addresses(router).is_some() && remote.contains(&(router, prefix));
        Self { passed_on: passed_on(database, &advertisers, may_pass), remote }
    }
}

fn passed_on(
    database: &Database,
    advertisers: &BTreeMap<IpNet, Vec<(Scope, RouterId)>>,
    may_pass: impl Fn(RouterId, IpNet) -> bool,
) -> Advertised {
    let (mut graphs, mut reached, mut passed) =
        (BTreeMap::new(), BTreeMap::new(), Advertised::new());
    for (&prefix, all) in advertisers {
        for own in all.chunk_by(|a, b| a.0 == b.0) {
            let (scope, there) = (own[0].0, BTreeSet::from_iter(own.iter().map(|one| one.1)));
            let elsewhere = all.iter().filter(|one| one.0.level() != scope.level());
            for &(_, border) in
                elsewhere.filter(|one| !there.contains(&one.1) && may_pass(one.1, prefix))
            {
                let graph = graphs.entry(scope).or_insert_with(|| database[&scope].adjacencies());
                let reached =
                    reached.entry((scope, border)).or_insert_with(|| graph.reached(border));
                passed.extend((!reached.is_disjoint(&there)).then_some((border, prefix)));
            }
        }
    }
    passed
}
