//! Whose word counts: which of the routers' statements are honoured.
//!
//! A router's own word may explain a difference, and never excuses one. What excuses is the
//! operator's policy or, without one, what the router did when this agent first met it.
//!
//! Agents need not agree on that. Each floods its objections, and a statement leaves every plan
//! as soon as an agent near its author objects. Its traffic is then watched, and a loss is held
//! against the author only if an end of that very bundle objects.

mod crowding;
mod follow;
mod graph;
mod grounds;
mod news;
mod overlaps;
mod stances;
mod standing;
mod statements;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub(crate) use self::grounds::Dispute;
use self::{
    follow::Followed,
    graph::Graph,
    grounds::{Disputes, Refusals},
    news::News,
    overlaps::Overlaps,
    stances::Stances,
    statements::Statements,
};
pub use crate::types::{
    Addendum, Approval, Block, Exemption, Field, Listed, Policy, PolicyStatus, Quote, Rewritten,
    Shaper, Standing,
};
use crate::{
    peers::Peers,
    routing::Claimed,
    types::{
        Database, LogEntry, Reference, Roster, RouterId, Settings, Statement, SystemId, Time, secs,
    },
    wire::{MAX_WITNESSED, Stance},
};

/// What a neighbour was seen to do is listed for this long after the last time.
const SEEN_FOR: Duration = secs(3600);
/// A relay can strip a statement's addendum and call its author old, until the whole copy comes.
/// So an agent must have been awaited for this long before any pin changes.
const AWAITED_FOR: Duration = secs(5);

#[derive(Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "events live for one call")]
pub(crate) enum PolicyEvent {
    /// Flood this as this agent's stance.
    Publish(Stance),
    /// The plan must leave out the `refused` statements and the `ignored` external routes, and
    /// tell the `claimed` addresses apart. Whatever that changes is the doing of the `objectors`.
    Decided {
        refused: BTreeSet<Reference>,
        claimed: Claimed,
        ignored: Claimed,
        objectors: BTreeSet<RouterId>,
    },
    /// What outlasts a restart has changed.
    Learned,
    /// For the log.
    Notice(LogEntry),
}

/// What outlasts a restart.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Kept {
    /// The policy file, as it was last read without fault.
    pub file: Option<Policy>,
    /// What each router did when it was first met.
    pins: Policy,
    /// The advertisements that came after the subnets that they are in.
    newcomers: BTreeSet<(RouterId, IpNet)>,
}

pub(crate) struct Vetting {
    me: RouterId,
    kept: Kept,
    /// The digest of the file.
    digest: Option<u64>,
    /// The routers that were pinned before they could state all that they do.
    half_pinned: BTreeSet<RouterId>,
    statements: Statements,
    stances: Stances,
    overlaps: Overlaps,
    followed: Followed,
    /// When this agent last saw each neighbour do something that no statement shows.
    seen: BTreeMap<(RouterId, Exemption), Time>,
    /// Whether any of those has changed since they were vetted.
    stale: bool,
    /// When each router last flooded something that can change a plan.
    stirred: BTreeMap<RouterId, Time>,
    /// Whether others hold a stance from this agent's last run.
    outlived: bool,
    awaited: Vec<RouterId>,
    /// From when on that wait pins whatever is stated, and whether it does by now.
    pins_anew_at: Option<Time>,
    pins_anew: bool,
    listed: Vec<Listed>,
    disputes: Disputes,
    refusals: Refusals,
    news: News,
}

impl Vetting {
    pub fn new(me: RouterId, kept: Kept) -> Self {
        Self {
            me,
            digest: kept.file.as_ref().map(Policy::digest),
            overlaps: Overlaps::new(kept.newcomers.clone()),
            kept,
            half_pinned: BTreeSet::new(),
            statements: Statements::default(),
            stances: Stances::default(),
            followed: Followed::default(),
            seen: BTreeMap::new(),
            stale: true,
            stirred: BTreeMap::new(),
            outlived: false,
            awaited: Vec::new(),
            pins_anew_at: None,
            pins_anew: false,
            listed: Vec::new(),
            disputes: Disputes::default(),
            refusals: Refusals::default(),
            news: News::default(),
        }
    }

    /// Takes the policy file, or word that there is none, and says whether that is a change.
    pub fn handle_file(&mut self, file: Option<Policy>) -> bool {
        let digest = file.as_ref().map(Policy::digest);
        (self.kept.file, self.stale) = (file, true);
        std::mem::replace(&mut self.digest, digest) != digest
    }

    /// Takes a flooded statement. One that is `recalled` from the last run is in the log already.
    pub fn handle_statement(
        &mut self,
        now: Time,
        author: RouterId,
        statement: &Statement,
        addendum: Option<Addendum>,
        recalled: bool,
    ) {
        self.stale = true;
        self.stirred.insert(author, now);
        self.statements.replace(now, author, statement, addendum);
        self.news.handle_statement(author, recalled);
    }

    pub fn handle_stance(&mut self, now: Time, author: RouterId, stance: &Stance) {
        self.stale = true;
        let mut changed = self.stances.changed_objections(author, stance).into_iter();
        if changed.any(|reference| self.refusals.is_accepted_by(self.me, reference)) {
            self.stirred.insert(author, now);
        }
        self.stances.replace(author, stance);
    }

    pub fn handle_statement_withdrawn(&mut self, author: RouterId) {
        self.stale = true;
        self.statements.remove(author);
    }

    /// A statement that was signed with a newer key stays in the plan, and so stays vetted.
    pub fn handle_stance_withdrawn(&mut self, author: RouterId) {
        self.stale = true;
        self.stances.remove(author);
    }

    pub fn handle_roster(&mut self, roster: &Roster) {
        self.stale = true;
        self.kept.pins.retain_routers(|router| roster.contains(router));
    }

    /// Takes word that a peer has connected, perhaps in another wire version than before.
    pub fn handle_connected(&mut self) {
        self.stale = true;
    }

    pub fn handle_outlived(&mut self) {
        (self.stale, self.outlived) = (true, true);
    }

    /// Takes something that a neighbour was seen to do.
    pub fn handle_seen(&mut self, now: Time, router: RouterId, exemption: Exemption) {
        let seen = (router, exemption);
        if self.seen.len() < MAX_WITNESSED || self.seen.contains_key(&seen) {
            self.stale |= self.seen.insert(seen, now).is_none();
        }
    }

    /// Forgets what is old, and says whether there is anything to vet.
    pub fn poll_stale(&mut self, now: Time) -> bool {
        self.stale |= self.seen.extract_if(.., |_, seen| now - *seen > SEEN_FOR).count() > 0;
        self.stale
            || self.disputes.is_due(now)
            || self.overlaps.is_due(now)
            || !self.pins_anew && self.pins_anew_at.is_some_and(|due| now >= due)
    }

    /// Decides on everything that the routers state and advertise.
    pub fn vet(
        &mut self,
        now: Time,
        database: &Database,
        peers: &Peers,
        settings: &Settings,
    ) -> Vec<PolicyEvent> {
        self.stale = false;
        let (graph, before) = (Graph::new(database), self.kept.clone());
        let mut stance = Stance::witness(peers, &self.statements);
        self.awaited = self.stances.awaited(self.me, &stance, &self.statements, &graph);
        self.pins_anew_at =
            (!self.awaited.is_empty()).then(|| self.pins_anew_at.unwrap_or(now + AWAITED_FOR));
        self.pins_anew = self.pins_anew_at.is_some_and(|due| now >= due);
        let has_policy = self.kept.file.is_some();
        let overlaps = self.overlaps.find(now, database, &graph, &self.statements, has_policy);
        self.kept.newcomers = self.overlaps.newcomers();
        let mut vetted = self.decide(database, peers.roster(), settings, overlaps);

        stance.policy = self.digest;
        stance.seen = self.seen.keys().cloned().collect();
        if settings.needs_approval {
            stance.object(self.me, &vetted, &graph, settings.k);
        }
        let mut events = Vec::new();
        if self.stances.replace(self.me, &stance) | std::mem::take(&mut self.outlived) {
            events.push(PolicyEvent::Publish(stance));
        }
        self.stances.compare(now, self.digest, peers.roster());

        let (objectors, crowded_out) = match self.awaited.is_empty() {
            true => (self.stances.objectors(), crowding::crowded_out(&vetted, &graph, settings.k)),
            false => Default::default(),
        };
        let refused =
            self.disputes.update(now, &vetted, objectors, (&graph, &crowded_out), settings);
        let objectors = self.refusals.replace(self.me, &vetted, &refused);
        let claimed = standing::claims(&vetted, |one| one.objected && !one.idle);
        let ignored =
            standing::claims(&vetted, |one| one.idle && refused.contains_key(&one.reference));
        let refused = refused.into_keys().collect();
        let unstated = self.unstated_by(peers.roster());
        self.disputes.add_unstated(&unstated);
        events.push(PolicyEvent::Decided { refused, claimed, ignored, objectors });
        if settings.trust_statements {
            let lines = self.news.lines(&vetted, &self.statements, peers.roster());
            events.extend(lines.into_iter().map(PolicyEvent::Notice));
        }
        events.extend((self.kept != before).then_some(PolicyEvent::Learned));
        vetted.extend(unstated);
        self.listed = standing::listed(vetted, self.witnessed(&graph));
        events
    }

    /// What the routers' neighbours have seen them do.
    fn witnessed(&self, graph: &Graph) -> Vec<Listed> {
        let listed = |(router, exemption): (RouterId, Exemption)| {
            let standing = match &self.kept.file {
                Some(file) if file.approves(router, &exemption) => Standing::Approved,
                Some(_) => Standing::Unapproved,
                None => Standing::Trusted,
            };
            Listed { router, exemption, standing, packets: None }
        };
        self.stances.seen(graph).into_iter().map(listed).collect()
    }

    /// The routers that can have changed any agent's plan after `since`, if only for a moment.
    pub fn stirring(&self, since: Time) -> impl Iterator<Item = RouterId> {
        self.stirred.iter().filter(move |(_, then)| **then > since).map(|(&router, _)| router)
    }

    pub fn awaits_upgrades(&self) -> bool {
        !self.awaited.is_empty()
    }

    pub fn systems(&self) -> BTreeMap<RouterId, SystemId> {
        let stated = self.statements.iter();
        stated.filter_map(|(router, own)| Some((router, own.addendum.as_ref()?.system?))).collect()
    }

    pub fn kept(&self) -> &Kept {
        &self.kept
    }

    pub fn status(&self) -> PolicyStatus {
        PolicyStatus {
            digest: self.digest,
            differing: self.stances.differing().collect(),
            awaited: self.awaited.clone(),
            mismatched: self.statements.mismatched(),
            exemptions: self.listed.clone(),
        }
    }
}
