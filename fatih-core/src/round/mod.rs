//! The rounds of the bundles that a router ends: recording, comparing, and the predicate.
//!
//! Every end has a recorder, which keeps its records and answers questions about them. One first
//! router is also the judge: it asks, compares, and sends its verdict to the others. An end can
//! trust that verdict as far as the paper trusts a summary: if it is false, the judge is faulty,
//! and the judge is in the bundle.

mod conditions;
mod context;
mod coverage;
mod dialogue;
mod health;
mod judge;
mod lasting;
mod link;
mod meters;
mod outcome;
mod predicate;
mod recorder;
mod session;
mod slots;
#[cfg(test)]
mod tests;
mod watch;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use fatih_common::{
    record::Sighting,
    slot::{Load, Slot},
};
use rustc_hash::FxHashMap;

pub(crate) use self::context::Context;
pub use self::{
    context::Counts,
    link::LinkState,
    watch::{BundleStatus, Sight},
};
use self::{
    coverage::Excused,
    health::WINDOW,
    link::{Link, Links},
    meters::Meters,
    slots::Slots,
    watch::{RETURNS, Watch},
};
use crate::{
    peers::QUIET,
    segment::Plan,
    types::{
        Alarm, BundleId, Entropy, Exemption, Kind, Last, Listed, LogEntry, Path, RouterId,
        Settings, Standing, Time, secs,
    },
    wire::{Message, Session},
};
pub use crate::{
    types::{Accusation, Gap, Tally, Target, Verdict, Victim},
    wire::{Answer, Close, Detail, Mark, Marks, Query, Summary, Timing, Wait},
};

/// How long a bundle stays in the status after its traffic has gone elsewhere.
const REMEMBERED: Duration = secs(300);

/// In order: a slot's keys are in place before a peer is told so.
pub(crate) enum RoundEvent {
    /// Send this to another end, or hand it back if that is this router.
    Send { to: RouterId, message: Message },
    /// Classify packets by `plan`, whose duties have these `slots`.
    Classify { plan: Arc<Plan>, slots: Vec<Option<u16>> },
    /// Set a slot.
    Record { slot: u16, how: Box<Slot> },
    /// A round of these segments has ended with these counts.
    Judged { segments: Vec<Path>, tally: Tally },
    /// There are grounds for a suspicion.
    Alarm(Alarm),
    /// A neighbour was seen to do something that no statement shows.
    Seen { router: RouterId, exemption: Exemption },
    /// For the log.
    Notice(LogEntry),
    /// A judge asks more questions than any round needs.
    Pestered(RouterId),
}

pub(crate) struct Rounds {
    watches: BTreeMap<BundleId, Watch>,
    slots: Slots,
    meters: Meters,
    excused: Excused,
    links: Links,
    /// When their states were last read.
    surveyed: Last,
    /// By the judge and its session.
    sessions: FxHashMap<(RouterId, Session), BundleId>,
    parted: FxHashMap<(RouterId, Session), outcome::Parted>,
    /// The bundles whose answers wait for a round's last packets, or for the links' states.
    waiting: BTreeSet<BundleId>,
    /// The unwatched neighbours and lengths that are in the log.
    unwatched: BTreeSet<(RouterId, usize)>,
    next_round: Time,
    entropy: Entropy,
    /// What the call in progress will return.
    events: Vec<RoundEvent>,
}

impl Rounds {
    pub fn new(first_round_ends: Time, entropy: Entropy) -> Self {
        Self {
            watches: BTreeMap::new(),
            slots: Slots::default(),
            meters: Meters::default(),
            excused: Excused::default(),
            links: Links::new(),
            surveyed: Last::default(),
            sessions: FxHashMap::default(),
            parted: FxHashMap::default(),
            waiting: BTreeSet::new(),
            unwatched: BTreeSet::new(),
            next_round: first_round_ends,
            entropy,
            events: Vec::new(),
        }
    }

    #[inline]
    pub fn handle_record(&mut self, record: &Sighting, settings: &Settings) {
        self.slots.record(record, settings);
    }

    pub fn handle_load(&mut self, now: Time, neighbour: RouterId, load: Load) {
        self.links.entry(neighbour).or_default().sample(now, load);
    }

    pub fn handle_link(&mut self, now: Time, neighbour: RouterId, state: LinkState) {
        self.links.entry(neighbour).or_default().update(now, state);
    }

    pub fn handle_survey(&mut self, now: Time) {
        self.surveyed.set(now);
    }

    /// This process was stopped, so nobody dodged the rounds meanwhile.
    pub fn handle_pause(&mut self, now: Time) {
        self.watches.values_mut().for_each(|watch| watch.health.forgive(now));
    }

    /// Starts and stops watches to match the topology's new plan, which may be its `first`.
    pub fn handle_plan(&mut self, cx: Context, first: bool) -> Vec<RoundEvent> {
        let plan = cx.topology.plan().clone();
        let mut slots = Vec::with_capacity(plan.duties.len());
        for duty in &plan.duties {
            let watch = self.watches.entry(duty.bundle.id).or_insert_with(|| Watch::new(cx, duty));
            if watch.follow(cx, duty, first) {
                self.events.push(restless(cx, watch));
            }
            watch.slot = watch.slot.or_else(|| self.slots.allocate());
            slots.push(watch.slot);
        }
        let metered = self.meters.lay(&plan, cx.me(), &mut self.slots, &mut slots);
        // Slots are freed only now, so that the old table's packets cannot reach a new owner.
        let planned: BTreeSet<_> = plan.duties.iter().map(|duty| duty.bundle.id).collect();
        for id in self.active_ids(|watch| !planned.contains(&watch.duty.bundle.id)) {
            self.part(cx, id);
            if let Some(slot) = self.watches.get_mut(&id).and_then(|watch| watch.retire(cx.now)) {
                self.slots.free(slot);
            }
        }
        self.events.push(RoundEvent::Classify { plan: metered, slots });
        self.report_unwatched(&plan);
        self.take_events()
    }

    /// Logs the longer segments that no bundle holds. Coverage shows that only for the shortest.
    fn report_unwatched(&mut self, plan: &Plan) {
        for &(neighbour, length) in &plan.unwatched {
            if length > 3 && self.unwatched.insert((neighbour, length)) {
                let detail = format!(
                    "some segments of {length} routers that begin this way are not watched, since their \
                     equal-cost paths differ in length, are too many, or end where no agent runs"
                );
                let notice = LogEntry::unwatched(Gap::Unbundled, Some(neighbour), detail);
                self.events.push(RoundEvent::Notice(notice));
            }
        }
    }

    /// Leads the rounds that this router judges and, once a round, looks over every bundle.
    /// A bundle whose segments are `suspected` is remembered for as long as they are.
    pub fn poll(
        &mut self,
        cx: Context,
        counts: Counts,
        suspected: impl Fn(&[Path]) -> bool,
    ) -> Vec<RoundEvent> {
        let (now, round, round_due) = (cx.now, cx.settings.round, self.is_due(cx.now));
        if round_due {
            self.next_round = (self.next_round + round).max(now + round / 2);
            self.slots.share(cx.settings.budget);
            self.parted.retain(|_, parted| now - parted.since < cx.patience());
            self.links.values_mut().for_each(|link| link.review(now, cx.settings.slowest_link));
            self.watches.retain(|_, watch| {
                watch.slot.is_some()
                    || watch.changed.within(REMEMBERED, now)
                    || suspected(&watch.duty.bundle.paths)
            });
        }
        let led = |watch: &Watch| watch.duty.bundle.judge() == cx.me();
        for id in self.active_ids(|watch| led(watch) && (round_due || watch.is_behind(cx))) {
            self.lead(cx, id, round_due, counts);
        }
        if round_due {
            for id in self.active_ids(|_| true) {
                self.review(cx, id, counts);
            }
        }
        let alarms = self.meters.poll(cx, round_due, counts);
        self.events.extend(alarms.into_iter().map(RoundEvent::Alarm));
        self.take_events()
    }

    /// Accounts for a bundle that has had no verdict, and reports what lasts.
    fn review(&mut self, cx: Context, id: BundleId, counts: Counts) -> Option<()> {
        let watch = self.watches.get(&id)?;
        let dodged = watch.is_stalled_by_own_routers(cx)
            && !watch.ends.iter().any(|&end| self.crowded(cx, end));
        let watch = self.watches.get_mut(&id)?;
        let sight = watch.review(cx, dodged);
        let slot = watch.slot?;
        // What was sent since the last verdict counted as covered, and will never be judged.
        if let Sight::Blind(gap) = sight
            && watch.counts_for_coverage()
            && self.slots.is_live(slot)
        {
            self.excused.add(gap, counts(slot).packets.wrapping_sub(watch.accounted));
        }
        self.slots.set_live(slot, sight == Sight::Judged);
        let segments = &watch.duty.bundle.paths;
        // A silent peer has a line of its own.
        if let Sight::Blind(reason) = sight
            && reason != Gap::PeerSilent
            && watch.health.report_blindness()
        {
            self.events.push(RoundEvent::Notice(LogEntry::unjudged(reason, segments, 0)));
        }
        if watch.health.evaded(cx.now, cx.topology.lag()) {
            self.events.push(RoundEvent::Alarm(Alarm::new(
                segments.clone(),
                Kind::Evasion,
                WINDOW,
            )));
        }
        Some(())
    }

    /// The slots that are out of date in the kernel.
    pub fn poll_slots(&mut self) -> Vec<RoundEvent> {
        self.write_slots();
        self.take_events()
    }

    fn write_slots(&mut self) {
        let changed = self.slots.take_changed().into_iter();
        self.events.extend(changed.map(|(slot, how)| RoundEvent::Record { slot, how }));
    }

    fn take_events(&mut self) -> Vec<RoundEvent> {
        std::mem::take(&mut self.events)
    }

    fn active(&self) -> impl Iterator<Item = &Watch> {
        self.watches.values().filter(|watch| watch.slot.is_some())
    }

    fn active_ids(&self, chosen: impl Fn(&Watch) -> bool) -> Vec<BundleId> {
        self.active().filter(|watch| chosen(watch)).map(|watch| watch.duty.bundle.id).collect()
    }

    /// Whether a round has run its length.
    pub fn is_due(&self, now: Time) -> bool {
        now >= self.next_round
    }

    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether every bundle whose ends can be reached has been judged.
    pub fn all_judged(&self, cx: Context) -> bool {
        let unreachable =
            |&end: &RouterId| cx.peers.silence(cx.now, end).is_some_and(|silence| silence >= QUIET);
        self.active()
            .all(|watch| watch.is_steadily_judged(cx) || watch.ends.iter().any(unreachable))
    }

    /// Whether congestion may be what keeps a peer from being heard.
    pub fn crowded(&self, cx: Context, peer: RouterId) -> bool {
        let Some(silence) = cx.peers.silence(cx.now, peer) else { return false };
        let mut shared = self.active().filter(|watch| watch.ends.contains(&peer));
        shared.any(|watch| watch.is_crowded(cx, cx.now - silence, &self.links))
    }

    pub fn shares_a_bundle(&self, peer: RouterId) -> bool {
        self.active().any(|watch| watch.ends.contains(&peer))
    }

    pub fn is_neighbour(&self, router: RouterId) -> bool {
        self.links.contains_key(&router)
    }

    /// The neighbours whose links to this router may lately have had a queue.
    pub fn queued_links(&self, now: Time) -> Vec<RouterId> {
        self.neighbours(|link| link.may_be_queued(now))
    }

    /// The neighbours whose links came, went or changed after `since`.
    pub fn disturbed_links(&self, since: Time) -> Vec<RouterId> {
        self.neighbours(|link| link.disturbed(since))
    }

    fn neighbours(&self, chosen: impl Fn(&Link) -> bool) -> Vec<RouterId> {
        self.links.iter().filter(|(_, link)| chosen(link)).map(|(&router, _)| router).collect()
    }

    /// The packets that counted as covered and were excused afterwards, by reason.
    pub fn excused(&self) -> &BTreeMap<Gap, u64> {
        &self.excused.0
    }

    /// The coverage is counted from now on.
    pub fn handle_ready(&mut self) {
        self.excused = Excused::default();
    }

    /// The packets that this router has sent into an exemption, if it counts them.
    pub fn metered(&self, listed: &Listed) -> Option<u64> {
        self.meters.packets(
            listed.router,
            &listed.exemption,
            listed.standing == Standing::Unapproved,
        )
    }

    pub fn status(&self, cx: Context) -> Vec<BundleStatus> {
        let epoch = |watch: &Watch| Some(self.slots.recorder(watch.slot?)?.epoch);
        self.watches.values().map(|watch| watch.status(cx, epoch(watch).unwrap_or(0))).collect()
    }
}

/// What comes of a bundle that keeps leaving the plan. Any of its traffic may be vanishing.
fn restless(cx: Context, watch: &Watch) -> RoundEvent {
    let bundle = &watch.duty.bundle;
    // A link can be flapped from its far end too.
    let segments = match cx.flapped(bundle) {
        true => Some(bundle.paths.clone()),
        false => bundle.widened(cx.topology.routing()),
    };
    match segments.zip(cx.vetting.in_force(cx.now, &watch.ends, cx.settings)) {
        Some((segments, _)) => {
            RoundEvent::Alarm(Alarm::new(segments, Kind::Evasion, cx.settings.round * RETURNS.1))
        }
        None => RoundEvent::Notice(LogEntry::unjudged(Gap::Converging, &bundle.paths, 0)),
    }
}
