//! Carries the rounds' messages between a bundle's judge and the recorders at its ends.

use std::{ops::Range, time::Duration};

use super::{
    RoundEvent, Rounds,
    conditions::BundleConditions,
    context::{Context, Counts},
    dialogue::{Asked, Told},
    judge::{Judge, Move},
    outcome::Parted,
    recorder::{Readings, Recorder},
    watch::Question,
};
use crate::{
    topology::SLOW_SETTLE,
    types::{BundleId, RouterId, ms, secs},
    wire::{Answer, Message, Query, Remark, Session, Version},
};

/// No round is closed while the links' states are this old, since they may lack its drops. Any
/// program that changes an interface keeps them from being read meanwhile.
const SURVEY_LATE: Range<Duration> = ms(800)..ms(3800);
/// A judge gives up on a session whose question stays open this long, beyond a round.
const PATIENCE: Duration = secs(10);
/// The same for one that is not opened yet.
const OPENING: Duration = secs(2);

impl Rounds {
    /// Takes one of the rounds' messages, from a peer or from this router itself.
    pub fn handle_message(
        &mut self,
        cx: Context,
        from: RouterId,
        message: Message,
        counts: Counts,
    ) -> Vec<RoundEvent> {
        match message {
            Message::Open { bundle, session, secret } => {
                self.join(cx, (from, session), bundle, secret, counts)
            }
            Message::Terms { session, version } => {
                let watch = self.sessions.get(&(from, session)).and_then(|id| self.watches.get(id));
                if let Some(recorder) = watch.and_then(|watch| self.slots.recorder_mut(watch.slot?))
                {
                    recorder.handle_terms(version);
                }
                self.write_slots();
            }
            Message::Ask { session, step, query } => {
                self.hear_question(cx, (from, session), (step, query.into()), counts)
            }
            Message::Inquire { session, step, inquiry } => {
                self.hear_question(cx, (from, session), (step, inquiry.into()), counts)
            }
            Message::Tell { session, step, answer } => {
                self.hear_answer(cx, (from, session), step, Told::Answer(answer))
            }
            Message::Reply { session, step, reply } => {
                self.hear_answer(cx, (from, session), step, Told::Reply(reply))
            }
            Message::Remark { session, remark } => {
                let watch =
                    self.sessions.get(&(from, session)).and_then(|id| self.watches.get_mut(id));
                let parted = self.parted.get_mut(&(from, session)).map(|parted| &mut parted.remark);
                if let Some(kept) = watch.map(|watch| &mut watch.remark).or(parted) {
                    *kept = Some(remark);
                }
            }
            Message::Verdict { session, verdict } => {
                if let Some(&id) = self.sessions.get(&(from, session)) {
                    self.hear_verdict(cx, id, *verdict, counts);
                } else if let Some(parted) = self.parted.remove(&(from, session)) {
                    self.events.extend(parted.hear_verdict(cx, *verdict));
                }
            }
            _ => {}
        }
        self.take_events()
    }

    fn hear_question(
        &mut self,
        cx: Context,
        (judge, session): (RouterId, Session),
        (step, asked): (u32, Asked),
        counts: Counts,
    ) {
        let Some(&id) = self.sessions.get(&(judge, session)) else {
            return self.send(judge, Message::Tell { session, step, answer: Answer::Unknown });
        };
        let Some(watch) = self.watches.get_mut(&id) else { return };
        if !watch.questions.take(cx.now) {
            return self.events.push(RoundEvent::Pestered(judge));
        }
        watch.question = Some(Question { step, asked, time: cx.now });
        self.answer(cx, id, counts);
    }

    /// Takes an end's answer to a question of this router's.
    fn hear_answer(
        &mut self,
        cx: Context,
        (from, session): (RouterId, Session),
        step: u32,
        answer: Told,
    ) {
        if let Some(&id) = self.sessions.get(&(cx.me(), session))
            && let Some(watch) = self.watches.get_mut(&id)
            && let Some(judge) = &mut watch.judge
        {
            let conditions =
                BundleConditions::new(cx, &watch.duty.bundle, &watch.ends, watch.changed);
            let next = judge.hear(cx.now, from, step, answer, &conditions);
            watch.legacy = judge.legacy();
            next.into_iter().for_each(|next| self.make(id, next));
        }
    }

    /// A question or its answer may have been lost with an end's last connection.
    pub fn handle_connected(&mut self, end: RouterId) -> Vec<RoundEvent> {
        let open = self.watches.iter();
        let open = open.filter_map(|(&id, watch)| Some((id, watch.judge.as_ref()?.repeat(end)?)));
        for (id, question) in open.collect::<Vec<_>>() {
            self.make(id, question);
        }
        self.take_events()
    }

    /// Tries again the answers that waited for a round's last packets.
    pub fn poll_waiting(&mut self, cx: Context, counts: Counts) -> Vec<RoundEvent> {
        for id in std::mem::take(&mut self.waiting) {
            self.answer(cx, id, counts);
        }
        self.take_events()
    }

    /// As the judge: opens a session, closes a round, or gives up, as is due.
    pub(super) fn lead(&mut self, cx: Context, id: BundleId, round_due: bool, counts: Counts) {
        let (now, round) = (cx.now, cx.settings.round);
        let Some(watch) = self.watches.get_mut(&id) else { return };
        match &mut watch.judge {
            Some(judge) if judge.resting() => {
                if !round_due || now - judge.closed_at >= round / 4 {
                    let next = judge.close(now, cx.settings);
                    self.make(id, next);
                }
            }
            Some(judge) => {
                if now - judge.asked > if judge.opening() { OPENING } else { PATIENCE + round } {
                    self.end_session(id);
                }
            }
            None => _ = self.open(cx, id, counts),
        }
    }

    fn open(&mut self, cx: Context, id: BundleId, counts: Counts) -> Option<()> {
        let (me, ends) = (cx.me(), self.watches.get(&id)?.ends.clone());
        let present = |&end: &RouterId| {
            (end == me || cx.peers.is_connected(end))
                && cx.pulse(end).is_some_and(|pulse| cx.peers.same_settings(pulse))
        };
        if !ends.iter().all(present) {
            return None;
        }
        let (session, secret) = (Session(self.entropy.number()), self.entropy.bytes());
        self.join(cx, (me, session), id, secret, counts);
        let watch = self.watches.get_mut(&id)?;
        let version = ends.iter().filter_map(|&end| cx.peers.version(end)).min()?;
        let current = version > Version::FIRST;
        let judge = Judge::new(cx.now, session, watch.duty.bundle.clone(), current, watch.legacy);
        watch.judge = Some(Box::new(judge));
        watch.opened.set(cx.now);
        for end in ends {
            if end != me {
                self.send(end, Message::Open { bundle: id, session, secret });
            }
            if current {
                self.send(end, Message::Terms { session, version });
            }
        }
        Some(())
    }

    fn make(&mut self, id: BundleId, next: Move) {
        let Some(watch) = self.watches.get(&id) else { return };
        let Some(session) = watch.judge.as_ref().map(|judge| judge.session) else { return };
        let (ends, messages) = match next {
            Move::Ask { to, step, asked } => (to, vec![asked.into_message(session, step)]),
            Move::Verdict(verdict, remark) => {
                let remark =
                    (*remark != Remark::default()).then_some(Message::Remark { session, remark });
                let verdict = Message::Verdict { session, verdict };
                (watch.ends.clone(), remark.into_iter().chain([verdict]).collect())
            }
            Move::Abort => return self.end_session(id),
        };
        for end in ends {
            messages.iter().for_each(|message| self.send(end, message.clone()));
        }
    }

    /// As an end: begins to record, and tells the judge so.
    fn join(
        &mut self,
        cx: Context,
        (judge, session): (RouterId, Session),
        id: BundleId,
        secret: [u8; 32],
        counts: Counts,
    ) {
        let mut answer = Answer::Unknown;
        if let Some(watch) = self.watches.get_mut(&id)
            && watch.duty.bundle.judge() == judge
            && let Some(slot) = watch.slot
            && watch.questions.take(cx.now)
            && !self.sessions.contains_key(&(judge, session))
        {
            let mut recorder = Recorder::new(cx.now, secret, cx.settings, counts(slot));
            self.slots.recorder_mut(slot).into_iter().for_each(|last| recorder.inherit(last));
            self.end_session(id);
            self.watches.entry(id).and_modify(|watch| watch.session = Some(session));
            self.sessions.insert((judge, session), id);
            self.slots.start(slot, recorder);
            self.write_slots();
            answer = Answer::Ready;
        }
        self.send(judge, Message::Tell { session, step: 0, answer });
    }

    fn answer(&mut self, cx: Context, id: BundleId, counts: Counts) -> Option<()> {
        let watch = self.watches.get_mut(&id)?;
        let (slot, session, judge) = (watch.slot?, watch.session?, watch.duty.bundle.judge());
        let &Question { step, ref asked, time } = watch.question.as_ref()?;
        let is_late = self.surveyed.0.is_some_and(|then| SURVEY_LATE.contains(&(cx.now - then)));
        if is_late && matches!(asked, Asked::Query(Query::Close(_))) {
            self.waiting.insert(id);
            return Some(());
        }
        let policy = cx.vetting.in_force(cx.now, &watch.ends, cx.settings);
        let capacity = |policy| cx.vetting.capacity(policy, &watch.duty.bundle.paths);
        let mut readings = Readings {
            now: cx.now,
            settings: cx.settings,
            duty: &watch.duty,
            neighbours: &watch.neighbours,
            counters: &|| counts(slot),
            settling: cx.settling(&watch.duty.bundle, watch.changed),
            unrouted: cx.topology.unrouted(cx.me(), cx.now - SLOW_SETTLE),
            capacity: policy.and_then(capacity),
            filed_capacity: cx.vetting.kept().file.as_ref().and_then(capacity),
            longest_wait: policy
                .and_then(|policy| cx.vetting.longest_wait(policy, &watch.duty.bundle.paths)),
            links: &mut self.links,
        };
        let answer = self.slots.answer(slot, asked, time, &mut readings);
        if answer.is_some() {
            watch.question = None;
        }
        self.write_slots();
        match answer {
            Some(all) => {
                all.into_iter().for_each(|told| self.send(judge, told.into_message(session, step)))
            }
            None => _ = self.waiting.insert(id),
        }
        Some(())
    }

    /// Ends the session of a bundle that leaves the plan, but for a verdict that is on its way.
    pub(super) fn part(&mut self, cx: Context, id: BundleId) {
        if let Some(watch) = self.watches.get_mut(&id)
            && let Some(session) = watch.session
        {
            let (bundle, remark) = (watch.duty.bundle.clone(), watch.remark.take());
            self.parted.insert((bundle.judge(), session), Parted { bundle, since: cx.now, remark });
        }
        self.end_session(id);
    }

    /// Ends this router's part in a bundle's session.
    pub(super) fn end_session(&mut self, id: BundleId) {
        let Some(watch) = self.watches.get_mut(&id) else { return };
        let led = watch.judge.take().map(|judge| judge.session);
        for session in watch.session.take().into_iter().chain(led) {
            self.sessions.remove(&(watch.duty.bundle.judge(), session));
        }
        (watch.question, watch.remark) = (None, None);
        self.waiting.remove(&id);
        watch.slot.into_iter().for_each(|slot| self.slots.stop(slot));
    }

    fn send(&mut self, to: RouterId, message: Message) {
        self.events.push(RoundEvent::Send { to, message });
    }
}
