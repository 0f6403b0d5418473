//! Finds where this router's kernel does not forward as the IGP's database says it should.
//!
//! Static, BGP and policy routes are the usual cause. The IGP's own routes are compared as well, so
//! that the others follow a route map, or a corner of the IGP that Fatih models wrongly. There may be
//! a million routes, so only those that a change concerns are compared again.

mod advertised;
mod comparison;
mod rules;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use fatih_core::{
    identity::RouterId,
    policy::Addendum,
    routing::Routing,
    topology::{Database, Override, Statement},
};
use ipnet::IpNet;

use self::{
    advertised::Advertised,
    comparison::{Comparison, Kind, link_scoped, outwards},
    rules::Rules,
};
use super::{Guidance, Surroundings};
use crate::kernel::{
    Netlink,
    fib::Fib,
    monitor::Changes,
    routes::{KERNEL, MAIN},
};

/// One of the IGP's own routes counts as differing once it has for this long. Until then it may
/// only be catching up with the database.
const LASTING: Duration = Duration::from_millis(1200);
/// A route counts as missing after this long, which is in time for a suspicion to quote it.
const MISSING: Duration = Duration::from_millis(400);

/// One of the IGP's own routes that differs, or the lack of it.
struct Deviation {
    route: Override,
    missing: bool,
    since: Instant,
}

/// What the comparison has found.
#[derive(Default)]
struct Differences {
    overrides: BTreeSet<IpNet>,
    deviations: BTreeMap<IpNet, Deviation>,
    dormant: BTreeSet<IpNet>,
    /// The subnets that the router is attached to.
    connected: BTreeSet<IpNet>,
}

pub struct Overrides {
    router: RouterId,
    fib: Fib,
    rules: Rules,
    /// What the differences were found against.
    own: Database,
    advertised: Advertised,
    surroundings: Arc<Surroundings>,
    differences: Differences,
    /// Whether a statement is owed although no route has changed.
    owed: bool,
    /// How many deviations the last statement had.
    stated: usize,
    dormant: Vec<Override>,
    links: Vec<(RouterId, IpNet)>,
}

impl Overrides {
    pub fn new(router: RouterId) -> Self {
        Self {
            router,
            fib: Fib::default(),
            rules: Rules::default(),
            own: Database::new(),
            advertised: Advertised::none(router),
            surroundings: Arc::default(),
            differences: Differences::default(),
            owed: true,
            stated: 0,
            dormant: Vec::new(),
            links: Vec::new(),
        }
    }

    /// Gives the router's addresses and overrides, if they may have changed.
    pub fn refresh(
        &mut self,
        netlink: &mut Netlink,
        database: &Database,
        Guidance { routing, database: planned, at_xdp, .. }: &Guidance,
        surroundings: &Arc<Surroundings>,
        changes: &Changes,
    ) -> io::Result<Option<Statement>> {
        self.fib.update(netlink, changes)?;
        self.owed |= self.rules.refresh(netlink, surroundings, at_xdp, changes.rules)?;
        if database != planned || routing.routers().is_empty() {
            return Ok(None);
        }
        self.compare(database, routing, surroundings);
        let lasting =
            self.differences.deviations.values().filter(|one| one.since.elapsed() >= LASTING);
        let deviations = Vec::from_iter(lasting.map(|deviation| deviation.route.clone()));
        let stated = std::mem::replace(&mut self.stated, deviations.len());
        if !std::mem::take(&mut self.owed) && stated == deviations.len() {
            return Ok(None);
        }

        let comparison = Comparison { fib: &self.fib, advertised: &self.advertised, surroundings };
        let described = |prefixes: &BTreeSet<IpNet>, most| {
            let found = prefixes.iter().take(most).filter_map(|&prefix| comparison.examine(prefix));
            Vec::from_iter(found.map(|(_, route)| route))
        };
        self.dormant = described(&self.differences.dormant, Addendum::MAX_ITEMS);
        self.links = links(&comparison, &self.differences.connected);
        let mut overrides = described(&self.differences.overrides, Statement::MAX_ITEMS + 1);
        overrides.extend(deviations);
        if overrides.len() <= Statement::MAX_ITEMS {
            let wide = Vec::from_iter(overrides.iter().map(|route| route.destination));
            for wide in wide {
                overrides.extend(comparison.exceptions(wide).take(Statement::MAX_ITEMS + 1));
            }
        }
        overrides.extend(self.rules.overrides(&comparison));
        let mut addresses = netlink.addresses()?;
        addresses.retain(|&address| self.advertised.covering(address.into()).is_some());
        addresses.truncate(Statement::MAX_ITEMS);
        Ok(Some(Statement {
            addresses,
            overrides: self.within_limit(overrides),
            ..Statement::default()
        }))
    }

    /// Fills in what the routes add to the statement.
    pub fn add_to(&self, mut addendum: Addendum) -> Addendum {
        let deviations = self.differences.deviations.iter();
        let lasting = deviations.filter(|(_, one)| one.missing && one.since.elapsed() >= MISSING);
        addendum.missing = lasting.map(|(&prefix, _)| prefix).take(Addendum::MAX_ITEMS).collect();
        (addendum.dormant, addendum.links) = (self.dormant.clone(), self.links.clone());
        addendum
    }

    /// Compares again the prefixes whose route, advertisement or next router has changed.
    fn compare(&mut self, own: &Database, routing: &Arc<Routing>, around: &Arc<Surroundings>) {
        let mut readvertised = BTreeSet::new();
        if self.own != *own || !self.advertised.is_of(routing.world()) {
            let advertised = Advertised::new(self.router, own, routing);
            readvertised = advertised.changed_since(&self.advertised);
            (self.own, self.advertised) = (own.clone(), advertised);
        }
        let rewired = around.rewired_since(&self.surroundings);
        self.surroundings = around.clone();
        let mut rerouted = self.fib.take_touched();
        rerouted.extend(self.fib.through(&rewired));
        self.owed |= !(rerouted.is_empty() && readvertised.is_empty() && rewired.is_empty());

        let comparison =
            Comparison { fib: &self.fib, advertised: &self.advertised, surroundings: around };
        for &prefix in &rerouted {
            // An advertised prefix that has no route of its own follows a wider one.
            let inner = self.advertised.within(prefix).filter(|&inner| inner != prefix);
            inner.chain([prefix]).for_each(|prefix| self.differences.note(&comparison, prefix));
        }
        for prefix in readvertised {
            let inner = comparison.installed_within(prefix);
            let unseen = inner.filter(|inner| rerouted.binary_search(inner).is_err());
            unseen
                .chain(outwards(prefix))
                .for_each(|prefix| self.differences.note(&comparison, prefix));
        }
    }

    /// Too many routes are summed up as their IGP prefixes, or failing that as everything.
    fn within_limit(&self, mut overrides: Vec<Override>) -> Vec<Override> {
        let fits = |overrides: &mut Vec<Override>| {
            overrides.sort_unstable();
            overrides.dedup();
            overrides.len() <= Statement::MAX_ITEMS
        };
        let anywhere = |destination, certain| Override {
            source: None,
            destination,
            next: Vec::new(),
            exits: true,
            certain,
        };
        let family = |route: &Override| {
            anywhere(outwards(route.destination).last().unwrap_or(route.destination), false)
        };
        if fits(&mut overrides) {
            return overrides;
        }
        for route in &mut overrides {
            let covering = self.advertised.covering(route.destination);
            *route =
                covering.map_or_else(|| family(route), |(cover, _)| anywhere(cover, route.certain));
        }
        let covers = self.advertised.covers(&self.differences.overrides);
        overrides.extend(covers.into_iter().map(|cover| anywhere(cover, true)));
        if !fits(&mut overrides) {
            overrides = overrides.iter().map(family).collect();
            fits(&mut overrides);
        }
        overrides
    }
}

impl Differences {
    fn note(&mut self, comparison: &Comparison, prefix: IpNet) {
        let found = comparison.examine(prefix);
        let kind = found.as_ref().map(|(kind, _)| *kind);
        let mut routes = comparison.fib.routes(MAIN, prefix);
        for (set, belongs) in [
            (&mut self.overrides, kind == Some(Kind::Override)),
            (
                &mut self.dormant,
                matches!(kind, Some(Kind::Dormant | Kind::Agreeing { dormant: true })),
            ),
            (
                &mut self.connected,
                routes.any(|route| route.protocol == KERNEL) && !link_scoped(&prefix),
            ),
        ] {
            _ = if belongs { set.insert(prefix) } else { set.remove(&prefix) };
        }
        let earlier = self.deviations.remove(&prefix);
        if let Some((Kind::Deviation { missing }, route)) = found {
            let same =
                earlier.filter(|earlier| earlier.route == route || earlier.missing && missing);
            let since = same.map_or_else(Instant::now, |earlier| earlier.since);
            self.deviations.insert(prefix, Deviation { route, missing, since });
        }
    }
}

/// The subnets that lead to other routers, each with one of those.
fn links(comparison: &Comparison, connected: &BTreeSet<IpNet>) -> Vec<(RouterId, IpNet)> {
    let mut links = BTreeSet::new();
    let routes = connected.iter().flat_map(|&prefix| comparison.fib.routes(MAIN, prefix));
    for route in routes.filter(|route| route.protocol == KERNEL) {
        let way = route.hops.first().and_then(|hop| comparison.surroundings.0.get(&hop.ifindex));
        let routers = way.into_iter().flat_map(|way| way.neighbours.keys());
        links.extend(routers.map(|&router| (router, route.prefix)));
    }
    links.into_iter().collect()
}
