//! What routers say about the network, and the plan that follows from it.
//!
//! The IGP's database and each agent's statement of the rest go in. Out comes word that the plan has
//! changed. What was so a moment ago, and what disagreeing peers hold, is kept too, since traffic
//! may have followed either.

mod areas;
mod departed;
mod disputes;
mod exchange;
mod history;
mod planner;
mod reach;
mod statements;
#[cfg(test)]
mod tests;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

pub(crate) use self::history::{Change, History, LONG_SETTLE, SETTLE, SLOW_SETTLE};
use self::{
    areas::Areas, departed::departed, disputes::Disputes, planner::Planner, statements::Statements,
};
pub use crate::types::{
    Advert, Area, Claim, Database, Family, Filter, Lan, Level, Mtu, Override, Reach, Scope,
    Statement, SystemId, address, number, span,
};
use crate::{
    peers::{Absent, Peers},
    routing::{Cache, Claimed, Routing, World},
    segment::Plan,
    types::{
        Addendum, LONGEST_WAIT, Last, LogEntry, Path, Reference, Roster, RouterId, Settings, Time,
        links, secs,
    },
};

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "events live for one call")]
pub(crate) enum TopologyEvent {
    /// Ask a peer for its copy of an area.
    WantArea { from: RouterId, scope: Scope },
    /// A peer offered a copy of an area that cannot be right.
    BadArea { from: RouterId, scope: Scope },
    /// It is time to choose the peers again.
    ChoosePeers,
    /// For the log.
    Notice(LogEntry),
    /// There is a new plan. This is the routing that it replaces.
    PlanChanged { before: Arc<Routing> },
    /// The plan, changed or not, now reflects all that was handed in.
    UpToDate,
}

pub(crate) struct Topology {
    started: Time,
    areas: Areas,
    statements: Statements,
    refused: BTreeSet<Reference>,
    claimed: Claimed,
    ignored: Claimed,
    /// The agents whose objections have changed the refusals since the last plan.
    objectors: BTreeSet<RouterId>,
    avoided: BTreeSet<Path>,
    absent: Absent,
    /// Whether any of those has changed since the last plan.
    stale: bool,
    planner: Planner,
    history: History,
    disputes: Disputes,
    examined: Last,
}

impl Topology {
    pub fn new(now: Time, cache: Cache) -> Self {
        Self {
            started: now,
            areas: Areas::default(),
            statements: Statements::default(),
            refused: BTreeSet::new(),
            claimed: Claimed::new(),
            ignored: Claimed::new(),
            objectors: BTreeSet::new(),
            avoided: BTreeSet::new(),
            absent: Absent::new(),
            stale: false,
            planner: Planner::new(cache),
            history: History::default(),
            disputes: Disputes::default(),
            examined: Last::default(),
        }
    }

    /// Takes this router's link-state database, or nothing while its IGP is down.
    pub fn handle_database(&mut self, database: Option<Database>) {
        self.stale |= database.is_some();
        self.areas.set_own(database);
    }

    /// Takes what this router has to state.
    pub fn handle_own_statement(&mut self, statement: Statement) {
        self.statements.draft(statement);
    }

    pub fn handle_own_addendum(&mut self, addendum: Addendum) {
        self.statements.draft_addendum(addendum);
    }

    /// Takes a flooded statement.
    pub fn handle_statement(&mut self, author: RouterId, statement: &Statement) {
        self.stale = true;
        self.statements.replace(author, statement);
    }

    /// Takes the statements that are not honoured, and the addresses that are to be told apart.
    pub fn handle_decided(
        &mut self,
        refused: BTreeSet<Reference>,
        claimed: Claimed,
        objectors: BTreeSet<RouterId>,
    ) {
        self.objectors.extend(objectors);
        self.stale |= (&refused, &claimed) != (&self.refused, &self.claimed);
        (self.refused, self.claimed) = (refused, claimed);
    }

    /// Takes the external routes that are not to make their routers an entry for a prefix.
    pub fn handle_ignored(&mut self, ignored: Claimed) {
        self.stale |= ignored != self.ignored;
        self.ignored = ignored;
    }

    /// All areas, without those, and without what routers that moved have left behind.
    fn believed_areas(&self) -> Database {
        let mut all = self.areas.all();
        for (&scope, area) in &mut all {
            let gone = departed(scope, area, |router| self.statements.of(router));
            let is_ignored = |advert: &Advert| {
                // What a designated router said of its LAN may still serve the others on it.
                let shared =
                    matches!(advert.claim, Claim::Attached { .. } | Claim::LanPrefix { .. });
                gone.contains(&advert.author) && !shared
                    || matches!(advert.claim, Claim::External { prefix, .. }
                        if self.ignored.contains(&(prefix, advert.author)))
            };
            if area.adverts().iter().any(is_ignored) {
                let rest = area.adverts().iter().filter(|advert| !is_ignored(advert));
                *area = Arc::new(Area::new(area.is_stub(), rest.cloned().collect()));
            }
        }
        all
    }

    pub fn handle_statement_withdrawn(&mut self, author: RouterId) {
        self.stale = true;
        self.statements.remove(author);
    }

    pub fn handle_roster(&mut self, roster: &Roster) {
        self.stale = true;
        self.areas.forget_strangers(roster);
        self.disputes.forget_strangers(roster);
    }

    /// Takes the suspected segments that all agents route around.
    pub fn handle_avoided(&mut self, avoided: BTreeSet<Path>) {
        (self.avoided, self.stale) = (avoided, true);
    }

    pub fn handle_absent(&mut self, absent: Absent) {
        (self.absent, self.stale) = (absent, true);
    }

    /// Takes word that a peer has a new pulse.
    pub fn handle_pulse(&mut self, now: Time, from: RouterId, peers: &Peers) -> Vec<TopologyEvent> {
        self.disputes.compare(now, from, peers, &self.areas);
        self.fetch_areas(now, peers)
    }

    /// Takes a peer's copy of an area.
    pub fn handle_area(
        &mut self,
        now: Time,
        from: RouterId,
        scope: Scope,
        area: Arc<Area>,
        peers: &Peers,
    ) -> Option<TopologyEvent> {
        if !self.areas.was_asked(from, scope) {
            return None;
        }
        self.disputes.show(from, scope, &area, &self.areas);
        if !self.areas.is_best_offer(now, scope, &area, peers) {
            return None;
        }
        if !self.areas.plausible(scope, &area, |router| self.statements.of(router))
            || !self.areas.affordable(scope, &area, peers.roster())
        {
            return Some(TopologyEvent::BadArea { from, scope });
        }
        self.areas.adopt(now, from, scope, area);
        self.stale = true;
        None
    }

    /// This router's statement, if it has changed and is to be flooded.
    pub fn poll_statement(&mut self, me: RouterId) -> Option<(Statement, Addendum)> {
        self.statements.unpublished(me, self.areas.own(), self.areas.is_routed())
    }

    /// Computes the routing and the plan again, if anything that they depend on has changed.
    pub fn poll_plan(
        &mut self,
        now: Time,
        peers: &Peers,
        settings: &Settings,
    ) -> Vec<TopologyEvent> {
        if !self.stale || !self.may_plan(now) {
            return Vec::new();
        }
        self.stale = false;
        let world = World {
            database: self.believed_areas(),
            agents: peers.roster().0.keys().copied().collect(),
            statements: self.statements.believed(settings.trust_statements, &self.refused),
            avoid: self.avoided.clone(),
        };
        let world = self.planner.spare_the_absent(world, &self.absent);
        let (before, objectors) = (self.routing().clone(), std::mem::take(&mut self.objectors));
        let Some(notices) = self.planner.plan(
            now,
            (world, &self.claimed),
            self.areas.own(),
            peers.me(),
            settings.k,
        ) else {
            return vec![TopologyEvent::UpToDate];
        };
        if !before.routers().is_empty() {
            self.history.push(
                now,
                before.clone(),
                self.planner.current().routing.world(),
                objectors,
            );
        }
        peers.known().for_each(|peer| self.disputes.compare(now, peer, peers, &self.areas));
        let changed = [TopologyEvent::PlanChanged { before }, TopologyEvent::UpToDate];
        notices.into_iter().map(TopologyEvent::Notice).chain(changed).collect()
    }

    pub fn may_plan(&self, now: Time) -> bool {
        !self.areas.own().is_empty() && !self.planner.is_resting(now)
    }

    /// Keeps the foreign areas fresh, and follows up the peers that disagree. The views of those
    /// that are `near` matter most: they are in the middle of this router's segments.
    pub fn poll_views(
        &mut self,
        now: Time,
        peers: &Peers,
        round: Duration,
        near: impl Fn(RouterId) -> bool,
    ) -> Vec<TopologyEvent> {
        self.statements.note_unrouted(now);
        self.history.forget(now - LONGEST_WAIT - round * 4 - secs(10));
        if !self.examined.due(secs(1), now) {
            return Vec::new();
        }
        let mut events = self.fetch_areas(now, peers);
        self.stale |= self.areas.expire(now);
        events.push(TopologyEvent::ChoosePeers);
        let unrouted = |router, since| self.statements.unrouted(router, since);
        events.extend(self.disputes.examine(
            now,
            peers,
            &mut self.areas,
            &self.planner,
            near,
            unrouted,
        ));
        events
    }

    fn fetch_areas(&mut self, now: Time, peers: &Peers) -> Vec<TopologyEvent> {
        let wanted = self.areas.fetch(now, peers).into_iter();
        wanted.map(|(from, scope)| TopologyEvent::WantArea { from, scope }).collect()
    }

    pub fn plan(&self) -> &Arc<Plan> {
        self.planner.current()
    }

    pub fn routing(&self) -> &Arc<Routing> {
        &self.plan().routing
    }

    /// The digest of everything that the routing was computed from.
    pub fn digest(&self) -> u64 {
        self.planner.digest()
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    /// This router's areas, and those that it has from others.
    pub fn database(&self) -> Database {
        self.areas.all()
    }

    pub fn own_areas(&self) -> &Database {
        self.areas.own()
    }

    /// For how long the database may hold a link that is down. The others are taken to be set up
    /// like this router, since their own word on that would be an excuse.
    pub fn lag(&self) -> Duration {
        secs(self.statements.own_addendum().lsp_interval.into())
    }

    pub fn is_up_to_date(&self) -> bool {
        !self.stale
    }

    pub fn is_too_large(&self) -> bool {
        self.planner.is_too_large()
    }

    /// Whether `router` was without the IGP after `since`.
    pub fn unrouted(&self, router: RouterId, since: Time) -> bool {
        self.statements.unrouted(router, since)
    }

    /// Whether a router on `paths` lost its IGP after `since`, or says that one of the links changed.
    pub fn disturbed(&self, now: Time, paths: &[Path], since: Time, peers: &Peers) -> bool {
        let says = |router, about| {
            peers.pulse(now, router).is_some_and(|pulse| pulse.disturbed.contains(&about))
        };
        paths
            .iter()
            .flat_map(links)
            .any(|(a, b)| says(a, b) || says(b, a) || self.unrouted(b, since))
    }

    /// Since when a peer has held another database than this router.
    pub fn disputed_since(&self, peer: RouterId) -> Option<Time> {
        self.disputes.since(peer)
    }

    /// The routes as a disagreeing peer has them, once it has shown its copies.
    pub fn alternative(&self, now: Time, peer: RouterId, peers: &Peers) -> Option<&Routing> {
        self.disputes.alternative(now, peer, peers, &self.areas, self.digest())
    }

    /// The routes that a peer had, if it came to agree after `since`. For that peer, and for the
    /// packets that it forwards, that was a change like any other.
    pub fn former_view(&self, peer: RouterId, since: Time) -> Option<&Routing> {
        self.disputes.former(peer, since)
    }

    /// The agents that the plan, the floods and the foreign areas need connections to.
    pub fn contacts(&self, now: Time, peers: &Peers) -> BTreeSet<RouterId> {
        let (me, roster, routing) = (peers.me(), peers.roster(), self.routing());
        let mut contacts = self.plan().peers(me);
        // Floods must get past routers without agents, and past one that withholds them.
        let mut seen = BTreeSet::from([me]);
        let mut open = vec![me];
        while let Some(router) = open.pop() {
            for neighbour in routing.neighbours(router).into_iter().filter(|&n| seen.insert(n)) {
                if roster.contains(neighbour) {
                    contacts.insert(neighbour);
                } else {
                    open.push(neighbour);
                }
            }
        }
        contacts.extend(self.areas.informants(now - self.started, roster, routing));
        contacts.extend(self.areas.in_other_levels(self.statements.iter(), routing));
        contacts.remove(&me);
        contacts
    }
}
