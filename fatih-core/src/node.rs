//! One router's whole part in the protocol.
//!
//! The node keeps no protocol state of its own. It hands each input to the part that it is for,
//! and each part's events to the others. The `handle_*` methods take input, and
//! [`Node::poll_outputs`] does what is due and says what it needs done. Call it after any input,
//! and at least every [`Node::TICK`].

mod memory;
mod outbox;
pub(crate) mod released;
pub mod status;
#[cfg(test)]
mod tests;
mod ways;
mod wiring;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use fatih_common::{
    record::{Record, Rewritable, Sighting},
    slot::Load,
};

pub use self::{memory::Memory, outbox::Output, released::Action};
use self::{memory::Saving, outbox::Outbox, status::Status};
use crate::{
    flood::Flood,
    peers::{Absence, Admission, Calls, Peers, Versions, gone_back, held_by},
    policy::Vetting,
    response::Responses,
    round::{LinkState, Rounds},
    routing::Cache,
    segment::Plan,
    suspicion::{SuspicionEvent, Suspicions},
    topology::Topology,
    types::{
        Addendum, Database, Entropy, Gap, Last, LogEntry, Mode, Moment, Policy, Roster, RouterId,
        Settings, SigningKey, Statement, Suspicion, SuspicionId, SystemId, TICK, Time, WallTime,
        encode, ms, secs,
    },
    wire::{Content, Message, Version},
};
pub use crate::{round::Counts, suspicion::NotOurs};

/// What a node starts from.
pub struct Setup {
    /// This router.
    pub router: RouterId,
    /// Its key.
    pub key: Arc<SigningKey>,
    /// All agents.
    pub roster: Arc<Roster>,
    /// Its settings.
    pub settings: Settings,
    /// Fresh secret randomness.
    pub seed: [u8; 32],
    /// What the last run saved.
    pub memory: Memory,
    /// Where to share routings with other nodes in this process.
    pub cache: Cache,
}

/// One router's agent, without its I/O.
pub struct Node {
    settings: Settings,
    /// The time of the poll in progress, or of the last.
    at: Moment,
    started: Time,
    ticked: Last,
    ready: bool,

    peers: Peers,
    versions: Versions,
    calls: Calls,
    absence: Absence,
    flood: Flood,
    vetting: Vetting,
    topology: Topology,
    rounds: Rounds,
    suspicions: Suspicions,
    responses: Responses,

    saving: Saving,
    inbox: VecDeque<(RouterId, Message)>,
    outbox: Outbox,
}

impl Node {
    /// The longest time between polls.
    pub const TICK: Duration = TICK;

    /// A node that knows no topology yet.
    pub fn new(now: Time, wall: WallTime, setup: Setup) -> Self {
        let Setup { router, key, roster, settings, seed, memory, cache } = setup;
        let mut node = Self {
            at: Moment { now, wall },
            started: now,
            ticked: Last::default(),
            ready: false,
            peers: Peers::new(router, roster),
            versions: Versions::new(memory.versions.clone()),
            calls: Calls::new(router),
            absence: Absence::default(),
            flood: Flood::new(router, key.clone(), memory.sequence),
            vetting: Vetting::new(router, memory.policy.clone()),
            topology: Topology::new(now, cache),
            rounds: Rounds::new(now + settings.round, Entropy::new(&seed, b"node")),
            suspicions: Suspicions::new(router, key, Entropy::new(&seed, b"suspicions")),
            responses: Responses::default(),
            saving: Saving::default(),
            inbox: VecDeque::new(),
            outbox: Outbox::new(),
            settings,
        };
        node.recall(memory);
        node
    }

    /// Takes this router's link-state database, or nothing while its IGP is down.
    pub fn handle_database(&mut self, database: Option<Database>) {
        self.topology.handle_database(database);
    }

    /// Takes what this router has to state. The node fills in its areas and whether the IGP runs.
    pub fn handle_statement(&mut self, statement: Statement) {
        self.topology.handle_own_statement(statement);
    }

    /// Takes what this router has to state to agents of wire version 2 and later.
    pub fn handle_addendum(&mut self, addendum: Addendum) {
        self.topology.handle_own_addendum(addendum);
    }

    /// Takes the policy file, or word that there is none.
    pub fn handle_policy(&mut self, policy: Option<Policy>) {
        if self.vetting.handle_file(policy) {
            self.save();
        }
    }

    /// Changes what this router does about its own suspicions from now on.
    pub fn handle_mode(&mut self, mode: Mode) {
        if std::mem::replace(&mut self.settings.mode, mode) != mode {
            self.suspicions.handle_mode_changed();
        }
    }

    /// Takes a new roster.
    pub fn handle_roster(&mut self, roster: Arc<Roster>) {
        self.versions.handle_roster(&roster);
        self.calls.handle_roster(&roster);
        self.topology.handle_roster(&roster);
        self.vetting.handle_roster(&roster);
        let events = self.flood.handle_roster(&roster);
        self.peers.handle_roster(roster);
        self.on_flood(events);
        // The peers may hold bulletins of newcomers, which were refused until now.
        for peer in Vec::from_iter(self.peers.known()) {
            self.send(peer, Message::Holdings(self.flood.holdings()));
        }
    }

    /// Takes a packet that the kernel has seen. Hand over all that are waiting before each poll.
    #[inline]
    pub fn handle_sighting(&mut self, sighting: &Sighting) {
        self.rounds.handle_record(sighting, &self.settings);
    }

    /// The same, for a packet whose rewritable fields are not known.
    #[inline]
    pub fn handle_record(&mut self, record: &Record) {
        self.handle_sighting(&Sighting::new(*record, Rewritable::default()));
    }

    /// Takes the inbound counters of the interfaces to a neighbour.
    pub fn handle_load(&mut self, now: Time, neighbour: RouterId, load: Load) {
        self.rounds.handle_load(now, neighbour, load);
    }

    /// Takes the state of the interfaces to a neighbour.
    pub fn handle_link(&mut self, now: Time, neighbour: RouterId, state: LinkState) {
        self.rounds.handle_link(now, neighbour, state);
    }

    /// Takes word that all links' states have just been read, as they are a few times a second.
    /// While the next reading is late, rounds wait for it.
    pub fn handle_survey(&mut self, now: Time) {
        self.rounds.handle_survey(now);
    }

    /// Takes a source class of `plan` that was seen where it was not expected.
    pub fn handle_stray(&mut self, now: Time, plan: &Plan, class: u16) {
        self.peers.handle_stray(now, plan.routing.source_name(class));
    }

    /// Takes the peers that the operator allows to go back to an older wire version.
    pub fn handle_allowed_older(&mut self, routers: BTreeSet<RouterId>) {
        self.versions.handle_excused(routers);
    }

    /// Takes a new, authenticated connection, and says whether it is accepted. If so, it replaces
    /// any other to that peer.
    #[must_use]
    pub fn handle_connection(&mut self, now: Time, router: RouterId, version: Version) -> bool {
        if !self.peers.is_peer(router) {
            return false;
        }
        match self.versions.admit(now, router, version) {
            Admission::Admitted => {}
            Admission::AdmittedAnew => self.save(),
            Admission::Refused => {
                let detail = gone_back(&self.peers.roster().name(router));
                self.outbox.notice(now, LogEntry::unwatched(Gap::PeerSilent, Some(router), detail));
                return false;
            }
            Admission::RefusedAgain => return false,
        }
        self.peers.handle_connected(now, router, version);
        self.vetting.handle_connected();
        self.send(router, self.peers.own_pulse());
        self.send(router, Message::Holdings(self.flood.holdings()));
        self.with_rounds(|rounds, _| rounds.handle_connected(router));
        true
    }

    /// Takes the loss of a connection.
    pub fn handle_disconnected(&mut self, router: RouterId) {
        self.peers.handle_disconnected(router);
    }

    /// Takes a message whose frame was authenticated.
    pub fn handle_received(&mut self, now: Time, from: RouterId, message: Message) {
        if message.within_limits() && self.peers.handle_heard(now, from) {
            self.inbox.push_back((from, message));
        }
    }

    /// Ends one suspicion, or all that this router raised, and gives the IDs that it ended.
    /// The ID of the other end's suspicion stands for this router's on the same segments.
    pub fn handle_clear(&mut self, id: Option<SuspicionId>) -> Result<Vec<SuspicionId>, NotOurs> {
        let ended = self.suspicions.handle_clear(self.at.now, id)?;
        let ids = ended.iter().map(|signed| signed.suspicion.id).collect();
        self.on_suspicions(ended.into_iter().map(SuspicionEvent::Ended));
        Ok(ids)
    }

    /// Does what is due.
    pub fn poll_outputs(&mut self, now: Time, wall: WallTime, counts: Counts) -> Vec<Output> {
        if now - self.at.now > secs(1) {
            self.peers.handle_pause(now);
            self.calls.handle_pause();
            self.rounds.handle_pause(now);
        }
        self.at = Moment { now, wall };
        if let Some((statement, addendum)) = self.topology.poll_statement(self.peers.me()) {
            self.publish_with(Content::Statement(statement), Some(encode(&addendum)));
        }
        self.poll_plan();
        self.with_rounds(|rounds, cx| rounds.poll_waiting(cx, counts));
        self.read_inbox(counts);
        if self.ticked.due(TICK - ms(10), now) || self.rounds.is_due(now) {
            self.poll_peers();
            self.poll_views();
            self.poll_rounds(counts);
            self.read_inbox(counts);
            self.poll_flood();
            self.poll_holds();
            self.poll_pulse();
        }
        self.publish_suspicions();
        self.poll_plan();
        self.poll_responses();
        self.with_rounds(|rounds, _| rounds.poll_slots());
        self.outbox.take()
    }

    /// Whether a round's last packets are awaited, so that the next poll should come soon.
    pub fn is_waiting(&self) -> bool {
        self.rounds.is_waiting()
    }

    /// Whether every bundle whose ends can be reached has been judged.
    pub fn is_ready(&self) -> bool {
        self.ready
    }

    /// Whether the last [`Output::Classify`] reflects the last database that was handed in.
    pub fn is_planned(&self) -> bool {
        self.topology.is_up_to_date()
    }

    /// Whether some agent is still of wire version 1, so that all must see the network as it does.
    pub fn awaits_upgrades(&self) -> bool {
        self.vetting.awaits_upgrades()
    }

    /// The system ID that each agent says that it has under IS-IS.
    pub fn systems(&self) -> BTreeMap<RouterId, SystemId> {
        self.vetting.systems()
    }

    /// Whether the last [`Output::Respond`] reflects all that the node knows.
    pub fn is_settled(&self) -> bool {
        self.topology.is_up_to_date()
            && self.responses.follows(self.topology.routing(), self.peers.me())
    }

    /// An agent that is down, and whose detours may lead to this router's.
    pub fn relied_on_by(&self) -> Option<RouterId> {
        if self.responses.steers() { self.absence.holding_detours().next() } else { None }
    }

    /// A snapshot.
    pub fn status(&self) -> Status {
        let Self { peers, topology, responses, .. } = self;
        let held =
            self.absence.holding_detours().map(|router| held_by(&peers.roster().name(router)));
        let refused =
            self.versions.refused(self.at.now).map(|peer| gone_back(&peers.roster().name(peer)));
        let too_large = topology
            .is_too_large()
            .then(|| format!("{}, so nothing is watched", Gap::TooLarge.explain()));
        let with_remedy = |suspicion: Suspicion| {
            let own = suspicion.reporter == peers.me();
            let remedy = if own { responses.remedy(suspicion.id).cloned() } else { None };
            (suspicion, remedy)
        };
        let present =
            peers.wanted().iter().filter(|&&peer| topology.routing().node(peer).is_some());
        let own_quotes = self.suspicions.own_quotes().map(|(id, quote)| ((peers.me(), id), quote));
        let quotes = own_quotes.chain(self.suspicions.heard_quotes());
        let mut policy = self.vetting.status();
        policy
            .exemptions
            .iter_mut()
            .for_each(|listed| listed.packets = self.rounds.metered(listed));
        Status {
            quotes: quotes.map(|(name, quote)| (name, quote.clone())).collect(),
            policy,
            excused: self.rounds.excused().clone(),
            ready: self.ready,
            mode: self.settings.mode,
            problems: held.chain(refused).chain(too_large).collect(),
            bundles: self.rounds.status(self.context()),
            suspicions: self.suspicions.status().map(with_remedy).collect(),
            peers: present
                .map(|&peer| peers.status(self.at.now, peer, topology.digest(), &self.versions))
                .collect(),
            intent: responses.intent().cloned().unwrap_or_default(),
            routing: topology.routing().clone(),
        }
    }
}
