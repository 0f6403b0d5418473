//! The suspicions that a node has raised or heard, from their start to their end.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{Action, Node};
use crate::{
    bulletin::{Bulletin, Content, MAX_SUSPICIONS},
    event::Event,
    identity::RouterId,
    response::{Intent, Remedy, actionable},
    round::Tally,
    segment::Path,
    settings::Mode,
    suspicion::{Ending, Evidence, Kind, Signed, Suspicion, SuspicionId},
    time::{Allowance, Last, Time, WallTime, secs},
};

/// No hold grows beyond this, and repeats are forgotten this long after the last.
const LONGEST_HOLD: Duration = secs(24 * 3600);
/// Another router's suspicion lapses this long after its hold, if that router has gone.
const LAPSE: Duration = secs(60);
/// An ended suspicion is still flooded for this long, for agents that were down.
const AFTERLIFE: Duration = secs(3600);

/// What a node keeps across restarts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Memory {
    sequence: u64,
    own: Vec<Saved>,
    bulletins: Vec<Arc<Bulletin>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Saved {
    suspicion: Suspicion,
    due: WallTime,
    repeats: u32,
    remedy: Option<Remedy>,
}

impl Memory {
    /// Ends all of this router's suspicions, for when no agent is running. Gives them as they now are.
    pub fn clear(&mut self, only: Option<SuspicionId>) -> Vec<Suspicion> {
        let chosen = |saved: &&mut Saved| {
            saved.suspicion.ended.is_none() && only.is_none_or(|id| id == saved.suspicion.id)
        };
        let end = |saved: &mut Saved| {
            saved.suspicion.ended = Some(Ending::Operator);
            saved.suspicion.version += 1;
            (saved.remedy, saved.repeats) = (None, 0);
            saved.suspicion.clone()
        };
        self.own.iter_mut().filter(chosen).map(end).collect()
    }

    /// The neighbours whose links' costs the standing responses raise.
    pub fn costs(&self) -> BTreeSet<RouterId> {
        costs(self.own.iter().filter_map(|saved| saved.remedy.as_ref()))
    }
}

fn costs<'a>(remedies: impl Iterator<Item = &'a Remedy>) -> BTreeSet<RouterId> {
    let raised = remedies.filter_map(|remedy| {
        if let Remedy::Cost { towards, .. } = remedy { Some(towards) } else { None }
    });
    raised.flatten().copied().collect()
}

/// A suspicion cannot be cleared here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotOurs {
    /// No such suspicion stands.
    Unknown,
    /// This other router raised it, and this one does not end its segment.
    RaisedBy(RouterId),
}

struct Own {
    signed: Signed,
    /// When its hold ends or, once it has ended, when that was.
    due: Time,
    /// How many suspicions of these segments ran out before it.
    repeats: u32,
    accused: Last,
    /// The counts and the time up to now, which are not flooded every round.
    running: (Tally, WallTime),
    remedy: Option<Remedy>,
}

impl Own {
    fn stands(&self) -> bool {
        self.signed.suspicion.ended.is_none()
    }
}

struct Heard {
    signed: Signed,
    lapses: Time,
    lapsed: bool,
}

impl Heard {
    fn stands(&self) -> bool {
        self.signed.suspicion.ended.is_none() && !self.lapsed
    }
}

#[derive(Default)]
pub(super) struct Docket {
    /// Oldest first.
    own: Vec<Own>,
    heard: BTreeMap<(RouterId, SuspicionId), Heard>,
    /// Limits each reporter's lines in the log.
    lines: BTreeMap<RouterId, Allowance>,
    /// Log lines that wait for the response that they report.
    reports: Vec<Event>,
    pub unpublished: bool,
    pub unsaved: bool,
    pub undecided: bool,
    saved: Last,
}

impl Docket {
    fn own_standing(&self) -> impl Iterator<Item = &Own> {
        self.own.iter().filter(|own| own.stands())
    }

    fn all_standing(&self) -> impl Iterator<Item = &Suspicion> {
        let heard = self.heard.values().filter(|heard| heard.stands()).map(|heard| &heard.signed);
        self.own_standing().map(|own| &own.signed).chain(heard).map(|signed| &signed.suspicion)
    }

    pub fn standing(&self) -> impl Iterator<Item = (Suspicion, Option<Remedy>)> {
        let own = self.own_standing().map(|own| {
            let mut suspicion = own.signed.suspicion.clone();
            (suspicion.evidence.tally, suspicion.until) = own.running;
            (suspicion, own.remedy.clone())
        });
        own.chain(
            self.heard
                .values()
                .filter(|heard| heard.stands())
                .map(|heard| (heard.signed.suspicion.clone(), None)),
        )
    }

    pub fn avoided(&self) -> BTreeSet<Path> {
        let detoured =
            self.all_standing().filter(|suspicion| suspicion.detour && actionable(suspicion));
        detoured.flat_map(Suspicion::own_segments).cloned().collect()
    }

    pub fn own_routers(&self) -> impl Iterator<Item = RouterId> {
        self.own_standing()
            .flat_map(|own| own.signed.suspicion.own_segments())
            .flat_map(|path| [path[0], path[path.len() - 1]])
    }

    pub fn names(&self, paths: &[Path]) -> bool {
        self.all_standing()
            .any(|suspicion| suspicion.segments.iter().any(|path| paths.contains(path)))
    }

    pub fn add_evidence(&mut self, paths: &[Path], tally: Tally, wall: WallTime) {
        for own in
            self.own.iter_mut().filter(|own| own.stands() && own.signed.suspicion.segments == paths)
        {
            own.running.0 += tally;
            if tally.lost > tally.congested
                || [tally.fabricated, tally.modified, tally.reordered, tally.delayed] != [0; 4]
            {
                own.running.1 = wall;
            }
        }
    }

    fn acting(&self) -> usize {
        let acts = |own: &&Own| {
            own.signed.suspicion.detour || own.remedy.as_ref().is_some_and(Remedy::acts)
        };
        self.own_standing().filter(acts).count()
    }
}

impl Node {
    pub(super) fn recall(&mut self, memory: Memory) {
        self.board.sequence = memory.sequence;
        for Saved { mut suspicion, due, repeats, remedy } in
            memory.own.into_iter().filter(|s| s.suspicion.reporter == self.me)
        {
            // The wall clock may have stepped, but a hold never grows by that.
            let left = Duration::from_millis(due.0.saturating_sub(self.wall.0).max(0) as u64)
                .min(secs(suspicion.hold.into()));
            let detour = suspicion.detour && self.settings.mode == Mode::Segment;
            suspicion.version +=
                u32::from(std::mem::replace(&mut suspicion.detour, detour) != detour);
            let running = (suspicion.evidence.tally, suspicion.until);
            let remedy = remedy.filter(|remedy| self.settings.mode != Mode::Log || !remedy.acts());
            let signed = suspicion.sign(&self.key);
            self.docket.own.push(Own {
                signed,
                due: self.now + left,
                repeats,
                accused: Last::default(),
                running,
                remedy,
            });
            self.docket.unpublished = true;
        }
        for bulletin in memory.bulletins {
            if bulletin.author != self.me
                && self
                    .roster
                    .0
                    .get(&bulletin.author)
                    .is_some_and(|author| bulletin.is_by(&author.keys))
            {
                self.accept(bulletin, self.me, true);
            }
        }
    }

    /// Raises a suspicion on evidence that begins `age` ago, or adds to the one that stands.
    pub(super) fn accuse(
        &mut self,
        segments: Vec<Path>,
        kinds: BTreeSet<Kind>,
        age: Duration,
        evidence: Evidence,
    ) {
        let (now, wall) = (self.now, self.wall);
        let last =
            self.docket.own.iter().rposition(|own| own.signed.suspicion.segments == segments);
        if let Some(at) = last.filter(|&at| self.docket.own[at].stands()) {
            let own = &mut self.docket.own[at];
            own.accused.set(now);
            if !kinds.is_subset(&own.signed.suspicion.kinds) {
                let tally = own.running.0;
                self.revise(at, |suspicion| {
                    suspicion.kinds.extend(kinds);
                    (suspicion.until, suspicion.evidence) = (wall, Evidence { tally, ..evidence });
                });
                self.actions
                    .push(Action::Log(Event::Suspicion(self.docket.own[at].signed.clone())));
            }
            return;
        }
        let last = last.map(|at| &self.docket.own[at]);
        // Evidence from before a suspicion ended has been dealt with.
        if last.is_some_and(|last| now - age < last.due && now - last.due < self.settings.round * 4)
        {
            return;
        }
        let expired = last.filter(|last| last.signed.suspicion.ended == Some(Ending::Expired));
        let repeats = expired.map_or(0, |last| last.repeats + 1);
        let hold = self.settings.hold.saturating_mul(1 << repeats.min(16)).min(LONGEST_HOLD);
        if self.docket.own.len() >= MAX_SUSPICIONS {
            let Some(oldest) = self.docket.own.iter().position(|own| !own.stands()) else {
                if self.notices.take(now) {
                    self.actions.push(Action::Warn(format!(
                        "{MAX_SUSPICIONS} suspicions stand, so no more are raised; clear some"
                    )));
                }
                return;
            };
            self.docket.own.remove(oldest);
        }
        let running = (evidence.tally, wall);
        let mut suspicion = Suspicion {
            id: SuspicionId(self.entropy.number() as u32),
            reporter: self.me,
            version: 0,
            segments,
            kinds,
            from: wall.before(age),
            until: wall,
            evidence,
            hold: hold.as_secs() as u32,
            detour: false,
            ended: None,
        };
        suspicion.detour = self.may_detour(&suspicion);
        let signed = suspicion.sign(&self.key);
        self.actions.push(Action::Log(Event::Suspicion(signed.clone())));
        self.docket.own.push(Own {
            signed,
            due: now + hold,
            repeats,
            accused: Last(Some(now)),
            running,
            remedy: None,
        });
        self.docket.unpublished = true;
    }

    fn may_detour(&self, suspicion: &Suspicion) -> bool {
        self.settings.mode == Mode::Segment
            && actionable(suspicion)
            && self.docket.acting() < self.settings.max_responses
    }

    fn revise(&mut self, at: usize, change: impl FnOnce(&mut Suspicion)) {
        let own = &mut self.docket.own[at];
        let mut suspicion = own.signed.suspicion.clone();
        suspicion.version += 1;
        change(&mut suspicion);
        own.signed = suspicion.sign(&self.key);
        self.docket.unpublished = true;
    }

    fn end(&mut self, at: usize, ending: Ending) {
        let running = self.docket.own[at].running;
        self.revise(at, |suspicion| {
            suspicion.ended = Some(ending);
            (suspicion.evidence.tally, suspicion.until) = running;
        });
        let own = &mut self.docket.own[at];
        own.due = self.now;
        self.actions.push(Action::Log(Event::Cleared(own.signed.clone())));
        if let Some(remedy) = own.remedy.take().filter(Remedy::acts) {
            let Suspicion { id, segments, .. } = own.signed.suspicion.clone();
            self.docket.reports.push(Event::Restored { id, segments, remedy });
        }
    }

    /// Ends one suspicion, or all that this router raised, and gives the IDs that it ended.
    /// The ID of the other end's suspicion stands for this router's on the same segments.
    pub fn handle_clear(&mut self, id: Option<SuspicionId>) -> Result<Vec<SuspicionId>, NotOurs> {
        let named = id
            .map(|id| {
                self.docket.all_standing().find(|s| s.id == id).cloned().ok_or(NotOurs::Unknown)
            })
            .transpose()?;
        let chosen = |own: &Own| {
            own.stands()
                && named
                    .as_ref()
                    .is_none_or(|named| named.segments == own.signed.suspicion.segments)
        };
        let chosen: Vec<_> =
            (0..self.docket.own.len()).filter(|&at| chosen(&self.docket.own[at])).collect();
        if let Some(named) = named.filter(|_| chosen.is_empty()) {
            return Err(NotOurs::RaisedBy(named.reporter));
        }
        chosen.iter().for_each(|&at| self.end(at, Ending::Operator));
        Ok(chosen.iter().map(|&at| self.docket.own[at].signed.suspicion.id).collect())
    }

    pub(super) fn hear_suspicions(
        &mut self,
        reporter: RouterId,
        suspicions: &[Signed],
        recalled: bool,
    ) {
        let keys =
            self.roster.0.get(&reporter).map(|member| member.keys.clone()).unwrap_or_default();
        let theirs = (reporter, SuspicionId(0))..=(reporter, SuspicionId(u32::MAX));
        let mut before: BTreeMap<_, _> =
            self.docket.heard.extract_if(theirs, |_, _| true).collect();
        let mut lines = Vec::new();
        for signed in suspicions {
            let (suspicion, name) = (&signed.suspicion, (reporter, signed.suspicion.id));
            let known = before.remove(&name);
            if let Some(known) = known.as_ref().filter(|known| known.signed == *signed) {
                self.docket.heard.insert(name, Heard { signed: signed.clone(), ..*known });
                continue;
            }
            if suspicion.reporter != reporter || !suspicion.well_formed() || !signed.is_by(&keys) {
                before.extend(known.map(|known| (name, known)));
                self.warn_about(
                    reporter,
                    "floods a suspicion that it did not sign, or of a segment that it does not end",
                );
                continue;
            }
            let earlier = known.as_ref().map(|known| &known.signed.suspicion);
            let stood = known.as_ref().is_some_and(Heard::stands);
            let same = earlier
                .is_some_and(|e| e.kinds == suspicion.kinds && e.segments == suspicion.segments);
            if !same || !stood && suspicion.ended.is_none() {
                lines.push(Event::Suspicion(signed.clone()));
            }
            if suspicion.ended.is_some() && (stood || !same) {
                lines.push(Event::Cleared(signed.clone()));
            }
            if suspicion.ended == Some(Ending::Operator) && stood {
                self.follow_clearing(suspicion);
            }
            let lapses = self.now + secs(suspicion.hold.into()).min(LONGEST_HOLD) + LAPSE;
            self.docket.heard.insert(name, Heard { signed: signed.clone(), lapses, lapsed: false });
        }
        lines.extend(
            before
                .into_values()
                .filter(Heard::stands)
                .map(|dropped| Event::Cleared(dropped.signed)),
        );
        for line in lines.into_iter().filter(|_| !recalled) {
            let allowance = self
                .docket
                .lines
                .entry(reporter)
                .or_insert(Allowance::new(2 * MAX_SUSPICIONS as u32, secs(1)));
            if allowance.take(self.now) {
                self.actions.push(Action::Log(line));
            } else {
                self.warn_about(reporter, "floods suspicions faster than they are logged; see the status for those that stand");
            }
        }
        (self.views.stale, self.docket.unsaved) = (true, true);
    }

    /// The operator cleared a segment at its other end, so it is cleared here too.
    ///
    /// That end could hide the segment's faults anyway, but not its own evasion.
    fn follow_clearing(&mut self, theirs: &Suspicion) {
        for at in 0..self.docket.own.len() {
            let own = &self.docket.own[at];
            let suspicion = &own.signed.suspicion;
            let ongoing = suspicion.kinds.contains(&Kind::Evasion)
                && own.accused.within(super::standing::WINDOW * 2, self.now)
                && !theirs.kinds.contains(&Kind::Evasion);
            if own.stands() && suspicion.segments == theirs.segments && !ongoing {
                self.end(at, Ending::OtherEnd);
            }
        }
    }

    pub(super) fn tend_docket(&mut self) {
        let now = self.now;
        for at in 0..self.docket.own.len() {
            let own = &mut self.docket.own[at];
            if !own.stands() || now < own.due {
                continue;
            }
            // Where the traffic was never moved and the fault goes on, there is nothing to try again.
            let hold = secs(own.signed.suspicion.hold.into());
            if own.accused.within((hold / 2).min(secs(90)), now)
                && !own.remedy.as_ref().is_some_and(Remedy::acts)
            {
                own.due = now + hold;
                self.revise(at, |_| {});
            } else {
                self.end(at, Ending::Expired);
            }
        }
        self.docket.own.retain(|own| own.stands() || now - own.due < LONGEST_HOLD);
        for heard in
            self.docket.heard.values_mut().filter(|heard| heard.stands() && now >= heard.lapses)
        {
            heard.lapsed = true;
            self.views.stale = true;
            self.actions.push(Action::Log(Event::Cleared(heard.signed.clone())));
        }
        if self.docket.unsaved && !self.docket.saved.within(secs(1), now) {
            self.save();
        }
    }

    fn save(&mut self) {
        let saved = |own: &Own| Saved {
            suspicion: own.signed.suspicion.clone(),
            due: self.wall.after(own.due - self.now),
            repeats: own.repeats,
            remedy: own.remedy.clone(),
        };
        let own = self.docket.own.iter().map(saved).collect();
        let memory =
            Memory { sequence: self.board.sequence, own, bulletins: self.board.lasting(self.me) };
        self.actions.push(Action::Save(Box::new(memory)));
        self.docket.unsaved = false;
        self.docket.saved.set(self.now);
    }

    pub(super) fn publish_suspicions(&mut self) {
        if !self.docket.unpublished {
            return;
        }
        // A suspicion that gained a kind, or found the limit lifted, may be detoured now.
        for at in 0..self.docket.own.len() {
            let own = &self.docket.own[at];
            let idle = own.stands()
                && !own.signed.suspicion.detour
                && !own.remedy.as_ref().is_some_and(Remedy::acts);
            if idle && self.may_detour(&own.signed.suspicion) {
                self.revise(at, |suspicion| suspicion.detour = true);
            }
        }
        self.docket.unpublished = false;
        self.save();
        let current =
            self.docket.own.iter().filter(|own| own.stands() || self.now - own.due < AFTERLIFE);
        self.publish(Content::Suspicions(current.map(|own| own.signed.clone()).collect()));
        (self.views.stale, self.docket.undecided) = (true, true);
    }

    /// Decides on the responses, and asks for whatever differs from the last request.
    pub(super) fn respond(&mut self) {
        let steered = self.transition.advance(self.now);
        let undecided = self.docket.undecided && !self.views.stale;
        if self.plan.routing.routers().is_empty() && !self.views.too_large || !steered && !undecided
        {
            return;
        }
        self.docket.undecided &= !undecided;
        let mut decided = false;
        for at in (0..self.docket.own.len()).filter(|_| undecided) {
            let room = self.docket.acting() < self.settings.max_responses;
            let own = &mut self.docket.own[at];
            // A raised cost takes the segment out of the routing, which must not undo it.
            if !own.stands()
                || matches!(
                    own.remedy,
                    Some(Remedy::Cost { .. } | Remedy::FirstRouterActs { fallback: true })
                )
            {
                continue;
            }
            let suspicion = &own.signed.suspicion;
            let remedy = Remedy::choose(suspicion, self.settings.mode, room, &self.plan.routing);
            if own.remedy.replace(remedy.clone()).as_ref() != Some(&remedy) {
                decided = true;
                self.docket.reports.push(Event::Response {
                    id: suspicion.id,
                    segments: suspicion.segments.clone(),
                    remedy,
                });
            }
        }
        let costs = costs(self.docket.own_standing().filter_map(|own| own.remedy.as_ref()));
        let intent = Intent { costs, steering: self.transition.steering.clone() };
        let changed = self.intent.as_ref() != Some(&intent);
        if decided || changed && self.docket.unsaved {
            self.save();
        }
        if changed {
            self.intent = Some(intent.clone());
            self.actions.push(Action::Respond(intent));
        }
        self.actions.extend(self.docket.reports.drain(..).map(Action::Log));
    }
}
