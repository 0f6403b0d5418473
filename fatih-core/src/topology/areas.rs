//! This router's areas, and those that other agents hand it.
//!
//! A router inside one area cannot see past the border, so agents hand each other their areas.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use super::departed::departed;
use crate::{
    peers::Peers,
    routing::Routing,
    types::{Area, Claim, Database, Roster, RouterId, Scope, Statement, Time, secs},
    wire::MAX_SCOPES,
};

/// An area that no peer vouches for is dropped after this.
const UNVOUCHED: Duration = secs(30);

/// An area that this router is not in.
struct Foreign {
    area: Arc<Area>,
    vouched: Time,
}

/// A copy of an area, and a peer that has it.
struct Offer {
    digest: u64,
    by: RouterId,
}

#[derive(Default)]
pub(super) struct Areas {
    own: Database,
    routed: bool,
    foreign: BTreeMap<Scope, Foreign>,
    /// The areas asked of each peer, and when.
    asked: BTreeMap<RouterId, BTreeMap<Scope, Time>>,
}

fn authors(area: &Area) -> BTreeSet<RouterId> {
    area.adverts().iter().map(|advert| advert.author).collect()
}

/// The most links that the graph of one of OSPF's areas can have.
fn most_links(area: &Area) -> usize {
    let (mut links, mut lans) = (0, BTreeMap::<_, usize>::new());
    for advert in area.adverts() {
        match advert.claim {
            Claim::Link { .. } | Claim::Virtual { .. } => links += 1,
            Claim::Transit { lan, .. } => *lans.entry(lan).or_default() += 1,
            _ => {}
        }
    }
    links + lans.values().map(|routers| routers * routers).sum::<usize>()
}

impl Areas {
    pub fn set_own(&mut self, database: Option<Database>) {
        self.routed = database.is_some();
        if let Some(database) = database {
            self.foreign.retain(|scope, _| !database.contains_key(scope));
            self.own = database;
        }
    }

    pub fn forget_strangers(&mut self, roster: &Roster) {
        self.asked.retain(|&router, _| roster.contains(router));
    }

    /// Notes which foreign areas are still vouched for, and gives those to ask for, with of whom.
    pub fn fetch(&mut self, now: Time, peers: &Peers) -> Vec<(RouterId, Scope)> {
        let mut wanted = Vec::new();
        for (scope, offer) in self.offers(now, peers) {
            match self.foreign.get_mut(&scope) {
                Some(held) if held.area.digest() == offer.digest => held.vouched = now,
                _ => wanted.extend(self.ask(now, offer.by, scope).then_some((offer.by, scope))),
            }
        }
        wanted
    }

    /// Says whether to ask a peer for an area now.
    pub fn ask(&mut self, now: Time, peer: RouterId, scope: Scope) -> bool {
        let asked = self.asked.entry(peer).or_default();
        asked.retain(|_, asked| now - *asked < secs(2));
        let due = !self.own.is_empty() && !asked.contains_key(&scope) && asked.len() < MAX_SCOPES;
        if due {
            asked.insert(scope, now);
        }
        due
    }

    pub fn adopt(&mut self, now: Time, from: RouterId, scope: Scope, area: Arc<Area>) {
        self.asked.entry(from).and_modify(|asked| _ = asked.remove(&scope));
        self.foreign.insert(scope, Foreign { area, vouched: now });
    }

    /// Drops the areas that nobody vouches for, and says whether there were any.
    pub fn expire(&mut self, now: Time) -> bool {
        self.foreign.extract_if(.., |_, foreign| now - foreign.vouched >= UNVOUCHED).count() > 0
    }

    pub fn own(&self) -> &Database {
        &self.own
    }

    /// Whether this router's IGP is up.
    pub fn is_routed(&self) -> bool {
        self.routed
    }

    pub fn all(&self) -> Database {
        let foreign = self.foreign.iter().map(|(&scope, foreign)| (scope, foreign.area.clone()));
        foreign.chain(self.own.clone()).collect()
    }

    pub fn get(&self, scope: &Scope) -> Option<&Arc<Area>> {
        self.own.get(scope).or(self.foreign.get(scope).map(|foreign| &foreign.area))
    }

    pub fn was_asked(&self, peer: RouterId, scope: Scope) -> bool {
        self.asked.get(&peer).is_some_and(|asked| asked.contains_key(&scope))
    }

    pub fn is_best_offer(&self, now: Time, scope: Scope, area: &Area, peers: &Peers) -> bool {
        self.offers(now, peers).get(&scope).is_some_and(|offer| offer.digest == area.digest())
    }

    /// For each area that this router is not in, the copy that most peers have.
    fn offers(&self, now: Time, peers: &Peers) -> BTreeMap<Scope, Offer> {
        let mut holders = BTreeMap::<_, Vec<_>>::new();
        for (peer, pulse) in peers.known().filter_map(|peer| Some((peer, peers.pulse(now, peer)?)))
        {
            for copy in pulse.areas.iter().filter(|(scope, _)| !self.own.contains_key(scope)) {
                holders.entry(*copy).or_default().push((pulse.areas.len(), peer));
            }
        }
        // Between equals, a router inside the area is believed before one on its border.
        let rank = |((scope, digest), holders): (_, Vec<(usize, RouterId)>)| {
            let &(areas, by) = holders.iter().min()?;
            Some(((holders.len(), Reverse(areas)), (scope, Offer { digest, by })))
        };
        let mut ranked: Vec<_> = holders.into_iter().filter_map(rank).collect();
        ranked.sort_by_key(|&(rank, _)| rank);
        ranked.into_iter().map(|(_, offer)| offer).collect()
    }

    /// Whether routes can be computed in good time with this area among the foreign ones.
    pub fn affordable(&self, scope: Scope, area: &Area, roster: &Roster) -> bool {
        let others = self.foreign.iter().filter(|(other, _)| **other != scope);
        let (mut adverts, mut strangers, mut links) = (0, 0, 0);
        for (scope, area) in
            others.map(|(&own, foreign)| (own, &*foreign.area)).chain([(scope, area)])
        {
            let all = area.adverts();
            adverts += all.len();
            let authors = all.chunk_by(|a, b| a.author == b.author).map(|own| own[0].author);
            strangers += authors.filter(|&author| !roster.contains(author)).count();
            links +=
                if scope.level().is_some() { area.most_adjacencies() } else { most_links(area) };
        }
        self.foreign.len() < MAX_SCOPES
            && adverts <= 1 << 20
            && strangers <= 512
            && links <= 1 << 16
    }

    /// Whether the routers of a foreign area, where anything is known of them, can be in it.
    pub fn plausible<'a>(
        &self,
        scope: Scope,
        area: &Area,
        statement: impl Fn(RouterId) -> Option<&'a Statement>,
    ) -> bool {
        // Nothing at one level of IS-IS need show that a router is also at the other.
        let tells = |own: &Scope| own.area.is_some() && scope.level().and(own.level()).is_none();
        let own = self.own.iter().filter(|(own, _)| own.family == scope.family && tells(own));
        let mut borders = BTreeMap::<_, bool>::new();
        for advert in own.flat_map(|(_, area)| area.adverts()) {
            *borders.entry(advert.author).or_default() |=
                matches!(advert.claim, Claim::Summary { .. });
        }
        let gone = departed(scope, area, &statement);
        let member = |router| match statement(router) {
            Some(statement) => statement.scopes.contains(&scope) || gone.contains(&router),
            None => borders.get(&router) != Some(&false),
        };
        scope.area.is_none() || area.adverts().iter().all(|advert| member(advert.author))
    }

    /// Agents in areas that this router is not in, from which it can learn those.
    pub fn informants(
        &self,
        uptime: Duration,
        roster: &Roster,
        routing: &Routing,
    ) -> BTreeSet<RouterId> {
        let mut informants = BTreeSet::new();
        let mut adverts = self.own.values().flat_map(|area| area.adverts());
        if !self.own.keys().any(|scope| scope.level().is_some())
            && !adverts.any(|advert| matches!(advert.claim, Claim::Summary { .. }))
        {
            return informants;
        }
        let near: BTreeSet<_> = self.own.values().flat_map(|area| authors(area)).collect();
        for foreign in self.foreign.values() {
            let far = authors(&foreign.area);
            informants.extend(far.difference(&near).filter(|&&r| roster.contains(r)).take(2));
        }
        // Routers that are in no known area may be down, so a few get their turn every second.
        let unknown: Vec<_> = roster.0.keys().filter(|&&r| routing.node(r).is_none()).collect();
        let turn = 4 * uptime.as_secs() as usize % unknown.len().max(1);
        informants.extend(unknown.iter().cycle().skip(turn).take(4).copied());
        informants
    }

    /// For each of IS-IS's areas and levels that this router is not in, agents that say they are.
    /// All of an area's routers may be at level 2 too, where nothing shows that it exists.
    pub fn in_other_levels<'a>(
        &self,
        statements: impl Iterator<Item = (RouterId, &'a Statement)>,
        routing: &Routing,
    ) -> BTreeSet<RouterId> {
        let mut members = BTreeMap::<_, Vec<_>>::new();
        for (router, Statement { scopes, .. }) in statements {
            let is_other =
                |scope: &&Scope| scope.level().is_some() && !self.own.contains_key(scope);
            for scope in scopes.iter().filter(is_other) {
                members.entry(scope).or_default().push(router);
            }
        }
        let is_up = |router: &RouterId| !routing.neighbours(*router).is_empty();
        members.into_values().flat_map(|all| all.into_iter().filter(is_up).take(2)).collect()
    }
}
