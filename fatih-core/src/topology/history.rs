//! The routings of the last seconds, which say whose path has just changed.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use ipnet::IpNet;

use crate::{
    routing::{Routing, Traffic, World},
    types::{Advert, Claim, Reach, RouterId, Scope, Statement, Time, address, secs},
};

/// How long routers may take to follow a change.
pub(crate) const SETTLE: Duration = secs(3);
/// The same after a run of changes, when the IGP's hold timers have grown.
pub(crate) const SLOW_SETTLE: Duration = secs(6);
/// The same where nobody can ask the router in between. An LSA that closely follows another is
/// discarded and sent again up to ten seconds later, and until then only its author has it.
pub(crate) const LONG_SETTLE: Duration = secs(12);
/// The most routings that are kept. Beyond that, every path that a change may have moved counts
/// as changed.
const KEPT: usize = 8;
/// The most prefixes that are kept of one change.
const PREFIXES: usize = 4096;

pub(crate) struct Change {
    time: Time,
    before: Option<Arc<Routing>>,
    igp: bool,
    /// Whether only what is honoured changed, which moves no packet.
    objection: bool,
    /// The routers that must have had a hand in it, if that can be said.
    causes: Option<BTreeSet<RouterId>>,
    /// The prefixes that came, went or changed, each with its advertiser, if nothing else did.
    prefixes: Option<BTreeSet<(IpNet, RouterId)>>,
}

impl Change {
    pub fn is_by(&self, routers: &BTreeSet<RouterId>) -> bool {
        self.causes.as_ref().is_some_and(|causes| causes.is_subset(routers))
    }

    /// Whether any other router has changed the network itself.
    pub fn is_from_outside(&self, routers: &BTreeSet<RouterId>) -> bool {
        !self.objection && !self.is_by(routers)
    }

    pub fn involves(&self, router: RouterId) -> bool {
        self.causes.as_ref().is_some_and(|causes| causes.contains(&router))
    }

    pub fn is_advertised_by(&self, router: RouterId) -> bool {
        self.prefixes.iter().flatten().any(|&(_, author)| author == router)
    }

    /// Whether it can have moved `traffic`. A router that keeps some prefixes of its own coming
    /// and going must not get all other traffic excused.
    fn may_move(&self, traffic: Traffic) -> bool {
        let (source, destination) = traffic.addresses();
        let holds = |(prefix, _): &(IpNet, _)| {
            [source, destination].iter().any(|&end| prefix.contains(&address(end)))
        };
        self.prefixes.as_ref().is_none_or(|prefixes| prefixes.iter().any(holds))
    }
}

#[derive(Default)]
pub(crate) struct History(VecDeque<Change>);

impl History {
    /// Takes a change. Any `objectors` have changed what is honoured, in place of its authors.
    pub fn push(
        &mut self,
        time: Time,
        before: Arc<Routing>,
        after: &World,
        objectors: BTreeSet<RouterId>,
    ) {
        let igp = before.world().database != after.database;
        let objection = !igp && !objectors.is_empty();
        let causes = causes(before.world(), after, objectors);
        let prefixes = prefixes(before.world(), after);
        self.0.push_back(Change { time, before: Some(before), igp, objection, causes, prefixes });
        self.0.iter_mut().rev().skip(KEPT).for_each(|change| change.before = None);
    }

    pub fn forget(&mut self, before: Time) {
        self.0.retain(|change| change.time >= before);
    }

    fn since(&self, since: Time) -> impl Iterator<Item = &Change> {
        self.0.iter().rev().take_while(move |change| change.time > since)
    }

    /// How often the IGP's database has changed.
    pub fn igp_changes(&self, since: Time) -> usize {
        self.since(since).filter(|change| change.igp).count()
    }

    /// Whether the path of `traffic` was other than in `current` at any time.
    pub fn changed(&self, current: &Routing, traffic: Traffic, since: Time) -> bool {
        let mut changes = self.since(since).peekable();
        changes.peek().is_some() && {
            let now = current.signature(traffic);
            changes.any(|change| match &change.before {
                Some(old) => old.signature(traffic) != now,
                None => change.may_move(traffic),
            })
        }
    }

    /// Whether there were changes, and `routers` alone caused all of them.
    pub fn caused_by(&self, routers: &BTreeSet<RouterId>, since: Time) -> bool {
        let mut changes = self.since(since).peekable();
        changes.peek().is_some() && changes.all(|change| change.is_by(routers))
    }

    /// Whether there were changes to more than prefixes, and `router` had a hand in all of them.
    pub fn stirred_by(&self, router: RouterId, since: Time) -> bool {
        let mut changes = self.since(since).filter(|change| change.prefixes.is_none()).peekable();
        changes.peek().is_some() && changes.all(|change| change.involves(router))
    }

    /// Whether there were changes to one path, and all were of this `kind`. A change to any other
    /// path must not hide that.
    pub fn changed_only_by(
        &self,
        kind: impl Fn(&Change) -> bool,
        current: &Routing,
        traffic: Traffic,
        since: Time,
    ) -> bool {
        let mut after = Some(current.signature(traffic));
        let moved = |change: &&Change| {
            let before = change.before.as_ref().map(|old| old.signature(traffic));
            match before {
                Some(_) => std::mem::replace(&mut after, before) != before,
                None => change.may_move(traffic),
            }
        };
        let mut changes = self.since(since).filter(moved).peekable();
        changes.peek().is_some() && changes.all(kind)
    }
}

/// The advertisements that only one of the two has.
fn differing<'a>(before: &'a World, after: &'a World) -> impl Iterator<Item = (Scope, &'a Advert)> {
    [(before, after), (after, before)].into_iter().flat_map(|(one, other)| {
        one.database.iter().flat_map(move |(scope, area)| {
            let other = other.database.get(scope);
            let adverts = if other.is_some_and(|other| other.digest() == area.digest()) {
                &[]
            } else {
                area.adverts()
            };
            let is_new = move |advert: &&Advert| {
                other.is_none_or(|other| other.adverts().binary_search(advert).is_err())
            };
            adverts.iter().filter(is_new).map(|advert| (*scope, advert))
        })
    })
}

fn prefixes(before: &World, after: &World) -> Option<BTreeSet<(IpNet, RouterId)>> {
    let mut prefixes = BTreeSet::new();
    for (_, Advert { author, claim }) in differing(before, after) {
        let prefix = match *claim {
            Claim::Stub { prefix, .. }
            | Claim::LanPrefix { prefix, .. }
            | Claim::Summary { prefix, .. }
            | Claim::External { prefix, .. } => prefix,
            Claim::Address(address) => address.into(),
            _ => return None,
        };
        prefixes.insert((prefix, *author));
    }
    // An agent states the addresses that come and go with its router's prefixes.
    let but_addresses = |world: &World| {
        let all = world.statements.iter();
        Vec::from_iter(all.map(|(&router, own)| {
            (router, Statement { addresses: Vec::new(), ..Statement::clone(own) })
        }))
    };
    if before.statements != after.statements {
        (but_addresses(before) == but_addresses(after)).then_some(())?;
        for (router, new) in &after.statements {
            let [old, new] =
                [&before.statements[router], new].map(|own| BTreeSet::from_iter(&own.addresses));
            prefixes
                .extend(old.symmetric_difference(&new).map(|&&address| (address.into(), *router)));
        }
    }
    // An external route follows the route to its forwarding address.
    let adverts = || after.database.values().flat_map(|area| area.adverts());
    let forwards_by_one = |advert: &Advert| matches!(advert.claim, Claim::External { via: Some(via), .. } if prefixes.iter().any(|(prefix, _)| prefix.contains(&via)));
    let alone = (&before.agents, &before.avoid) == (&after.agents, &after.avoid)
        && prefixes.len() <= PREFIXES
        && !adverts().any(forwards_by_one);
    alone.then_some(prefixes)
}

/// Either end can flap a link, and a host or another network can flap a prefix.
fn causes(
    before: &World,
    after: &World,
    objectors: BTreeSet<RouterId>,
) -> Option<BTreeSet<RouterId>> {
    let mut causes = BTreeSet::new();
    for (scope, advert) in differing(before, after) {
        match advert.claim {
            Claim::Link { to, .. } | Claim::Attached { router: to, .. } => {
                causes.extend([advert.author, to])
            }
            Claim::Transit { .. } => causes.extend([advert.author]),
            // One of IS-IS's wide metrics.
            Claim::Boundary { .. } if scope.level().is_some() => match Reach::of(advert) {
                Some(Reach::Router { to, .. }) => causes.extend([advert.author, to]),
                _ => causes.extend([advert.author]),
            },
            _ => {}
        }
    }
    let restated =
        after.statements.iter().filter(|(router, new)| before.statements.get(router) != Some(new));
    match objectors.is_empty() {
        true => causes.extend(restated.map(|(&router, _)| router)),
        false => causes.extend(objectors),
    }
    Some(causes).filter(|causes| !causes.is_empty() && before.avoid == after.avoid)
}
