//! Peers whose databases differ from the one that this router uses.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use super::{LONG_SETTLE, SETTLE, TopologyEvent, areas::Areas, planner::Planner, reach::reached};
use crate::{
    peers::Peers,
    routing::Routing,
    types::{Area, Database, Last, LogEntry, Roster, RouterId, Scope, Time, secs},
};

/// A difference that lasts this long is no convergence.
const CONFLICT: Duration = secs(15);
/// A router that rejoins must first outbid its own old advertisements, and FRR's stock timers make
/// each attempt take 5 s or more.
const REJOINING: Duration = secs(20);
/// A router gains nothing by saying that it has restarted more often than this.
const RESTARTS_APART: Duration = secs(300);
/// The most peers whose differing views are followed.
const ALTERNATIVES: usize = 4;

struct Dispute {
    since: Time,
    /// The peer's copies, as far as it has shown them.
    shown: Database,
    alternative: Option<Alternative>,
}

/// The routes by a peer's copies.
struct Alternative {
    /// The digest of this router's world, which supplied the rest.
    built_on: u64,
    routing: Arc<Routing>,
}

/// A peer that agrees for a moment now and then has not ended its dispute.
#[derive(Default)]
struct Persistence {
    /// How much longer it has lately disagreed than agreed.
    lead: Duration,
    reported: bool,
    /// When it last differed while the IGP could not flood between the two.
    apart: Last,
    /// When a restart was last taken for that, on the word of the router that restarted.
    spared: Last,
}

#[derive(Default)]
pub(super) struct Disputes {
    open: BTreeMap<RouterId, Dispute>,
    persistence: BTreeMap<RouterId, Persistence>,
    /// The routes that each peer had when it last came to agree, and when that was.
    former: BTreeMap<RouterId, (Time, Arc<Routing>)>,
}

/// The areas in which a peer's copy is not the one that this router uses, with that copy's digest.
fn differences(now: Time, peer: RouterId, peers: &Peers, areas: &Areas) -> Vec<(Scope, u64)> {
    let theirs = peers.pulse(now, peer).into_iter().flat_map(|pulse| &pulse.areas).copied();
    theirs
        .filter(|(scope, digest)| areas.get(scope).is_some_and(|a| a.digest() != *digest))
        .collect()
}

/// The routers whose copy of a scope the IGP's flooding should make the same as this router's. One
/// that has restarted has another until it has found its neighbours, which can take a minute.
fn flooded_with(me: RouterId, scope: Scope, areas: &Areas) -> BTreeSet<RouterId> {
    let through = |(other, _): &(Scope, _)| match scope.area {
        Some(_) => *other == scope,
        None => other.family == scope.family && other.area.is_some(),
    };
    let members = |(scope, area): (Scope, Arc<Area>)| {
        let is_own = areas.own().contains_key(&scope);
        reached(&area, |router| router == me || !is_own)
    };
    let all = BTreeSet::from_iter(areas.all().into_iter().filter(through).flat_map(members));
    let is_alone = areas.own().contains_key(&scope) && !all.contains(&me);
    if is_alone || !areas.is_routed() { BTreeSet::new() } else { all }
}

impl Dispute {
    /// One of the `differences` whose copy the peer has not shown.
    fn missing(&self, differences: &[(Scope, u64)]) -> Option<Scope> {
        let shown = |scope, digest| self.shown.get(&scope).is_some_and(|a| a.digest() == digest);
        differences.iter().find(|&&(scope, digest)| !shown(scope, digest)).map(|&(scope, _)| scope)
    }

    fn built_on(&self, world: u64) -> Option<&Routing> {
        self.alternative
            .as_ref()
            .filter(|built| built.built_on == world)
            .map(|built| &*built.routing)
    }

    /// Names the most telling advertisement that only one side has.
    fn conflict(&self, me: RouterId, peer: RouterId, scope: Scope, areas: &Areas) -> LogEntry {
        let copies = areas.get(&scope).zip(self.shown.get(&scope));
        let found = copies.into_iter().flat_map(|(ours, theirs)| {
            let only_here = ours.beyond(theirs).map(|advert| (advert.author == peer, true, advert));
            only_here.chain(theirs.beyond(ours).map(|advert| (advert.author == me, false, advert)))
        });
        let worst = found.max_by_key(|&(disowned, held_here, _)| (disowned, held_here));
        let (disowned, held_here, advert) = match worst {
            Some((disowned, held_here, advert)) => (disowned, held_here, Some(advert.clone())),
            None => (false, false, None),
        };
        LogEntry::TopologyConflict { peer, scope, advert, held_here, disowned }
    }
}

impl Disputes {
    /// Opens or ends the dispute with a peer.
    pub fn compare(&mut self, now: Time, peer: RouterId, peers: &Peers, areas: &Areas) {
        if differences(now, peer, peers, areas).is_empty() {
            let theirs = self.open.remove(&peer).and_then(|dispute| dispute.alternative);
            self.former.extend(theirs.map(|theirs| (peer, (now, theirs.routing))));
            return;
        }
        let dispute = Dispute { since: now, shown: Database::new(), alternative: None };
        self.open.entry(peer).or_insert(dispute);
        self.persistence.entry(peer).or_default();
    }

    /// Takes a peer's copy of an area.
    pub fn show(&mut self, peer: RouterId, scope: Scope, area: &Arc<Area>, areas: &Areas) {
        // A copy that is much larger than ours is no other view of the same area.
        let comparable = |ours: &Arc<Area>| area.adverts().len() <= 2 * ours.adverts().len() + 256;
        if let Some(dispute) = self.open.get_mut(&peer)
            && areas.get(&scope).is_some_and(comparable)
        {
            dispute.shown.insert(scope, area.clone());
            dispute.alternative = None;
        }
    }

    pub fn forget_strangers(&mut self, roster: &Roster) {
        self.open.retain(|&router, _| roster.contains(router));
        self.persistence.retain(|&router, _| roster.contains(router));
    }

    /// Once a second: asks for the peers' copies, computes one peer's routes, and reports what lasts.
    pub fn examine(
        &mut self,
        now: Time,
        peers: &Peers,
        areas: &mut Areas,
        planner: &Planner,
        near: impl Fn(RouterId) -> bool,
        unrouted: impl Fn(RouterId, Time) -> bool,
    ) -> Vec<TopologyEvent> {
        self.former.retain(|_, (ended, _)| now - *ended < 2 * LONG_SETTLE);
        let lasting = self.open.iter().filter(|(_, dispute)| now - dispute.since >= secs(1));
        let mut lasting: Vec<_> = lasting.map(|(&peer, _)| peer).collect();
        lasting.sort_by_key(|&peer| (!near(peer), self.since(peer)));
        let mut flooded = BTreeMap::new();
        for (&peer, Persistence { lead, reported, apart, spared }) in &mut self.persistence {
            let should_agree = |(scope, _)| {
                let routers = || flooded_with(peers.me(), scope, areas);
                flooded.entry(scope).or_insert_with(routers).contains(&peer)
            };
            let differs = lasting.contains(&peer);
            let restarted = [peers.me(), peer].iter().any(|&end| unrouted(end, now - REJOINING));
            if differs
                && (restarted && spared.due(RESTARTS_APART, now)
                    || !differences(now, peer, peers, areas).into_iter().any(should_agree))
            {
                apart.set(now);
            }
            // While its former routes excuse packets, it has not agreed for long enough.
            let settling = self.former.get(&peer).is_some_and(|(ended, _)| now - *ended < SETTLE);
            *lead = match (differs || settling) && !apart.within(REJOINING, now) {
                true => (*lead + secs(1)).min(2 * CONFLICT),
                false => lead.saturating_sub(secs(1)),
            };
            *reported &= !lead.is_zero();
        }

        let (mut events, mut computed) = (Vec::new(), false);
        for (rank, peer) in lasting.into_iter().enumerate() {
            self.compare(now, peer, peers, areas);
            let Some(dispute) = self.open.get_mut(&peer) else { continue };
            let differences = differences(now, peer, peers, areas);
            match dispute.missing(&differences) {
                _ if rank >= ALTERNATIVES => {}
                Some(scope) if areas.ask(now, peer, scope) => {
                    events.push(TopologyEvent::WantArea { from: peer, scope });
                }
                None if !computed && dispute.built_on(planner.digest()).is_none() => {
                    computed = true;
                    dispute.alternative = (planner.routing_with(&dispute.shown))
                        .map(|routing| Alternative { built_on: planner.digest(), routing });
                }
                _ => {}
            }
            let persistence = self.persistence.entry(peer).or_default();
            if persistence.lead >= CONFLICT && !persistence.reported {
                persistence.reported = true;
                let conflict = |(scope, _)| dispute.conflict(peers.me(), peer, scope, areas);
                events.extend(differences.into_iter().map(conflict).map(TopologyEvent::Notice));
            }
        }
        events
    }

    pub fn since(&self, peer: RouterId) -> Option<Time> {
        self.open.get(&peer).map(|dispute| dispute.since)
    }

    pub fn former(&self, peer: RouterId, since: Time) -> Option<&Routing> {
        self.former.get(&peer).filter(|(ended, _)| *ended > since).map(|(_, routing)| &**routing)
    }

    /// The routes as a peer has them, if they are built on this `world` and on its present copies.
    pub fn alternative(
        &self,
        now: Time,
        peer: RouterId,
        peers: &Peers,
        areas: &Areas,
        world: u64,
    ) -> Option<&Routing> {
        let dispute = self.open.get(&peer)?;
        let routing = dispute.built_on(world)?;
        dispute.missing(&differences(now, peer, peers, areas)).is_none().then_some(routing)
    }
}
