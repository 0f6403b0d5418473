//! The prefixes in the IGP's database, and where this router should send their traffic.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    ops::Bound::{Excluded, Unbounded},
    sync::Arc,
};

use fatih_core::{
    identity::RouterId,
    routing::{Routing, World},
    topology::{Claim, Database, Family, Statement, address, span},
};
use ipnet::IpNet;

use crate::kernel::{
    fib::within,
    routes::{ISIS, OSPF},
};

/// How the IGP knows a prefix. One that it knows in both ways is internal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Internal,
    External,
}

pub struct Advertised {
    router: RouterId,
    /// The routes without this router's overrides.
    plain: Arc<Routing>,
    prefixes: BTreeMap<IpNet, Origin>,
    lengths: BTreeSet<u8>,
    /// The families that IS-IS routes.
    in_isis: BTreeSet<Family>,
}

impl Advertised {
    pub fn none(router: RouterId) -> Self {
        Self {
            router,
            plain: Arc::default(),
            prefixes: BTreeMap::new(),
            lengths: BTreeSet::new(),
            in_isis: BTreeSet::new(),
        }
    }

    /// The prefixes of the router's `own` areas, routed as in `routing`.
    pub fn new(router: RouterId, own: &Database, routing: &Arc<Routing>) -> Self {
        let world = routing.world();
        let plain = match world.statements.get(&router) {
            Some(stated) if !stated.overrides.is_empty() => {
                let bare = |own: &Statement| Statement {
                    addresses: own.addresses.clone(),
                    ..Statement::default()
                };
                let statements =
                    world.statements.iter().map(|(&id, own)| (id, bare(own).into())).collect();
                let plain =
                    World { database: world.database.clone(), statements, ..World::default() };
                Arc::new(Routing::new(plain).unwrap_or_default())
            }
            _ => routing.clone(),
        };
        let mut prefixes = BTreeMap::new();
        let adverts =
            own.iter().flat_map(|(scope, area)| area.adverts().iter().map(move |one| (scope, one)));
        for (scope, advert) in adverts {
            let (prefix, origin) = match advert.claim {
                // IS-IS does not tell the two kinds apart, but nobody is attached to everything.
                Claim::Stub { prefix, .. }
                    if scope.level().is_some() && prefix.prefix_len() == 0 =>
                {
                    (prefix, Origin::External)
                }
                Claim::Stub { prefix, .. }
                | Claim::LanPrefix { prefix, .. }
                | Claim::Summary { prefix, .. } => (prefix, Origin::Internal),
                Claim::External { prefix, .. } => (prefix, Origin::External),
                _ => continue,
            };
            let known = prefixes.entry(prefix).or_insert(origin);
            *known = origin.min(*known);
        }
        let in_isis = own.keys().filter(|scope| scope.level().is_some()).map(|scope| scope.family);
        let lengths = prefixes.keys().map(IpNet::prefix_len).collect();
        Self { router, plain, prefixes, lengths, in_isis: in_isis.collect() }
    }

    /// How the kernel marks the IGP's own route to a prefix.
    pub fn protocol(&self, prefix: IpNet) -> u8 {
        if self.in_isis.contains(&Family::of(prefix.addr())) { ISIS } else { OSPF }
    }

    /// Whether the routes follow from the same as those of `world`. Under IS-IS, the routers'
    /// addresses say which prefixes end at them.
    pub fn is_of(&self, world: &World) -> bool {
        fn addresses(world: &World) -> impl Iterator<Item = (&RouterId, &Vec<IpAddr>)> {
            world.statements.iter().map(|(router, stated)| (router, &stated.addresses))
        }
        let own = self.plain.world();
        own.database == world.database
            && (self.in_isis.is_empty() || addresses(own).eq(addresses(world)))
    }

    /// The prefixes that have come or gone since `earlier`, or lead elsewhere now.
    pub fn changed_since(&self, earlier: &Self) -> BTreeSet<IpNet> {
        let known = |all: &Self, prefix| {
            (all.prefixes.get(&prefix).copied(), all.expected(prefix), all.protocol(prefix))
        };
        let all = self.prefixes.keys().chain(earlier.prefixes.keys()).copied();
        all.filter(|&prefix| known(self, prefix) != known(earlier, prefix)).collect()
    }

    pub fn contains(&self, prefix: IpNet) -> bool {
        self.prefixes.contains_key(&prefix)
    }

    pub fn within(&self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        within(&self.prefixes, prefix).map(|(inner, _)| inner)
    }

    /// The longest prefix that contains this one.
    pub fn covering(&self, prefix: IpNet) -> Option<(IpNet, Origin)> {
        self.lengths.range(..=prefix.prefix_len()).rev().find_map(|&len| {
            let wider = IpNet::new(prefix.addr(), len).ok()?.trunc();
            Some((wider, *self.prefixes.get(&wider)?))
        })
    }

    /// The [covering](Self::covering) prefix of each of `inner`, without going through them all.
    pub fn covers(&self, inner: &BTreeSet<IpNet>) -> BTreeSet<IpNet> {
        let (mut covers, mut next) = (BTreeSet::new(), inner.first());
        while let Some(&prefix) = next {
            let cover = self.covering(prefix).map_or(prefix, |(cover, _)| cover);
            covers.insert(cover);
            // The next with another cover lies past this one's end, or in a prefix that begins later.
            let past = inner.range((Excluded(IpNet::from(cover.broadcast())), Unbounded)).next();
            let later = self.prefixes.range((Excluded(prefix), Unbounded)).next();
            next = past
                .into_iter()
                .chain(later.and_then(|(later, _)| inner.range(later..).next()))
                .min();
        }
        covers
    }

    /// The IGP's next hops for those addresses of `prefix` that no longer prefix takes.
    pub fn expected(&self, prefix: IpNet) -> Option<Vec<RouterId>> {
        let (cover, _) = self.covering(prefix)?;
        let (first, last) = span(prefix);
        let ranges = self.plain.ranges();
        let later = ranges[ranges.partition_point(|range| range.start <= first)..]
            .iter()
            .map(|range| range.start);
        let own = |start: &u128| {
            self.covering(address(*start).into()).is_some_and(|(found, _)| found == cover)
        };
        let start =
            std::iter::once(first).chain(later.take_while(|&start| start <= last)).find(own)?;
        self.plain.class_hops(self.router, self.plain.classes(start).destination)
    }
}
