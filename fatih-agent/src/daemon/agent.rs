//! The main loop: inputs go to the protocol, and its outputs to the kernel, the peers and the disk.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, bail, ensure};
use fatih_core::{
    event::LogEntry,
    identity::{PublicKey, Roster, RouterId},
    node::{Node, NotOurs, Output},
    round::Gap,
    settings::Mode,
    suspicion::SuspicionId,
    time::Time,
    topology::{Database, Statement},
    wire::Message,
};
use serde_json::json;
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{debug, error, info, warn};

use super::{
    Input, Interposer,
    effects::{Effect, Effects},
    lookout::Lookout,
    observer::Observer,
    systemd,
};
use crate::{
    clock::{clock, wall_clock},
    config::Config,
    control::{Call, Reply, Request},
    frr::Reading,
    peers::{Directory, Line, LineEvent},
    policy,
    report::{self, Body, Explanation, Facts, LeftOut, Status, View, Weight},
    roster,
    survey::{Findings, Guidance},
};

/// How often the rings are drained, and how often while a round waits for its last packets.
const TICK: Duration = Duration::from_millis(25);
const QUICK_TICK: Duration = Duration::from_millis(2);
/// Two connections that came up this close together crossed each other.
const CROSSED: Duration = Duration::from_secs(1);
/// After failing to install detours, a router says for this long that it installs none.
const STEERING_PAUSE: Duration = Duration::from_secs(60);

pub struct Parts {
    pub config: Config,
    pub me: RouterId,
    pub key: PublicKey,
    pub node: Node,
    pub observer: Observer,
    pub effects: Effects,
    pub directory: watch::Sender<Directory>,
    pub guidance: watch::Sender<Guidance>,
    pub interposer: Option<Box<dyn Interposer>>,
}

/// An answer that waits for its request's effects.
struct Pending {
    to: oneshot::Sender<Reply>,
    answer: Reply,
    asked: Time,
}

pub struct Agent {
    parts: Parts,
    roster: Arc<Roster>,
    lines: BTreeMap<RouterId, Line>,
    wanted: BTreeSet<RouterId>,
    /// The addresses and overrides that the survey last found.
    surveyed: Option<Statement>,
    routed: bool,
    weight: Weight,
    lookout: Lookout,
    /// What the survey finds wrong with the database.
    misadvertised: Vec<String>,
    /// The database that the survey last found, until the plan reflects it.
    unplanned: Option<Database>,
    /// Until when this router installs no detours.
    not_steering_until: Time,
    /// Whether `fatih undo` has switched responses off.
    suspended: bool,
    /// Why the last reload failed.
    refused: Option<String>,
    /// Why `peers.allow-older` is not in force as it is written.
    not_allowed: Option<String>,
    /// Why the policy file is not in force as it is written.
    bad_policy: Option<String>,
    replies: Vec<Pending>,
    watchdog: Time,
}

impl Agent {
    pub fn new(parts: Parts) -> Self {
        let roster = parts.directory.borrow().roster.clone();
        Self {
            parts,
            roster,
            lines: BTreeMap::new(),
            wanted: BTreeSet::new(),
            surveyed: None,
            routed: true,
            weight: Weight::Cost,
            lookout: Lookout::default(),
            misadvertised: Vec::new(),
            unplanned: None,
            not_steering_until: Time(0),
            suspended: false,
            refused: None,
            not_allowed: None,
            bad_policy: None,
            replies: Vec::new(),
            watchdog: Time(0),
        }
    }

    pub async fn run(mut self, mut inbox: mpsc::Receiver<Input>) -> Result<()> {
        self.allow_older(Ok(self.parts.config.clone()));
        self.read_policy();
        systemd::notify("READY=1");
        let mut inputs = Vec::new();
        loop {
            let tick = if self.parts.node.is_waiting() { QUICK_TICK } else { TICK };
            _ = tokio::time::timeout(tick, inbox.recv_many(&mut inputs, 64)).await;
            let now = clock();
            for input in inputs.drain(..) {
                if let Input::Stop(outcome) = input {
                    systemd::notify("STOPPING=1");
                    return outcome;
                }
                self.take(now, input)?;
            }
            self.step()?;
        }
    }

    fn take(&mut self, now: Time, input: Input) -> Result<()> {
        let current =
            |router, number| self.lines.get(&router).is_some_and(|line| line.number == number);
        match input {
            Input::Survey(findings) => self.take_survey(now, findings)?,
            Input::Line(LineEvent::Connected { router, line }) => self.take_line(now, router, line),
            Input::Line(LineEvent::Messages { from, line, messages }) if current(from, line) => {
                for message in messages {
                    self.parts
                        .interposer
                        .iter_mut()
                        .for_each(|interposer| interposer.received(now, from, &message));
                    self.parts.node.handle_received(now, from, message);
                }
            }
            Input::Line(LineEvent::Disconnected { router, line }) if current(router, line) => {
                self.hang_up(router)
            }
            Input::Control(Call { request, reply }) => self.take_request(now, request, reply)?,
            Input::Reload => {
                self.refused =
                    self.reload().err().map(|why| format!("keeping the old roster: {why:#}"));
                match &self.refused {
                    None => info!("reloaded the roster, which has {} routers", self.roster.0.len()),
                    Some(refused) => error!("{refused}"),
                }
                self.allow_older(self.parts.config.read_again());
                self.read_policy();
            }
            Input::Line(_) | Input::Stop(_) => {}
        }
        Ok(())
    }

    fn take_survey(
        &mut self,
        now: Time,
        Findings { database, surroundings, statement, addendum, problems }: Findings,
    ) -> Result<()> {
        let Parts { node, observer, effects, directory, config, .. } = &mut self.parts;
        if let Some(database) = database {
            self.routed = database.is_some();
            self.weight = database.as_ref().map_or(self.weight, Weight::of);
            self.unplanned = database.clone().or(self.unplanned.take());
            node.handle_database(database);
        }
        let nearby = surroundings
            .routers()
            .into_iter()
            .map(|router| (router, surroundings.sockets(router, config.peers.port)));
        let nearby = nearby.collect();
        directory.send_if_modified(|directory| {
            std::mem::replace(&mut directory.nearby, nearby) != directory.nearby
        });
        effects.surroundings.send_replace(surroundings.clone());
        for failure in observer.survey(now, surroundings, node)? {
            self.log_blind(Gap::NoHook, &failure);
        }
        let at_xdp = self.parts.observer.at_xdp();
        let systems = self.parts.node.systems();
        self.parts.guidance.send_modify(|held| (held.at_xdp, held.systems) = (at_xdp, systems));
        self.misadvertised = problems;
        if let Some(mut addendum) = addendum {
            addendum.blind_to_offloads = self.parts.observer.blind_to_offloads.is_some();
            self.parts.node.handle_addendum(*addendum);
        }
        self.surveyed = statement.or(self.surveyed.take());
        self.state(now);
        Ok(())
    }

    /// Tells the node what this router has to state.
    fn state(&mut self, now: Time) {
        let Parts { node, effects, config, .. } = &mut self.parts;
        if effects.troubles.borrow().response.detour.is_some() {
            // The others count on this router's detours, and must plan without them.
            self.not_steering_until = self.not_steering_until.max(now + STEERING_PAUSE);
        }
        if let Some(surveyed) = &self.surveyed {
            node.handle_statement(Statement {
                filters: config.filters(),
                mtus: effects.surroundings.borrow().mtus(),
                steers: config.response.mode == Mode::Segment
                    && !self.suspended
                    && now >= self.not_steering_until,
                ..surveyed.clone()
            });
        }
    }

    fn take_line(&mut self, now: Time, router: RouterId, line: Line) {
        // Of two that crossed, both ends keep the one that the lower ID dialled.
        let preferred = |line: &Line| line.dialled == (self.parts.me < router);
        let outranked = self.lines.get(&router).is_some_and(|old| {
            old.since.elapsed() < CROSSED && preferred(old) && !preferred(&line)
        });
        if !outranked
            && self.roster.owner(&line.key) == Some(router)
            && self.parts.node.handle_connection(now, router, line.version)
        {
            debug!("connected to {} in wire version {}", self.roster.name(router), line.version);
            self.lines.insert(router, line);
            self.list_missing();
        }
    }

    fn hang_up(&mut self, router: RouterId) {
        self.lines.remove(&router);
        self.parts.node.handle_disconnected(router);
        self.list_missing();
    }

    fn list_missing(&mut self) {
        let missing =
            self.wanted.iter().filter(|router| !self.lines.contains_key(router)).copied().collect();
        self.parts.directory.send_modify(|directory| directory.missing = missing);
    }

    fn reload(&mut self) -> Result<()> {
        let path = &self.parts.config.roster;
        let roster = Arc::new(roster::read(path)?);
        let me = roster::find(&roster, &self.parts.key, path)?;
        ensure!(me == self.parts.me, "it gives this router's key to {me}");
        let revoked =
            self.lines.iter().filter(|&(&router, line)| roster.owner(&line.key) != Some(router));
        revoked
            .map(|(&router, _)| router)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|router| self.hang_up(router));
        self.parts.directory.send_modify(|directory| directory.roster = roster.clone());
        self.parts.node.handle_roster(roster.clone());
        self.parts.node.handle_mode(self.parts.config.response.mode);
        (self.roster, self.not_steering_until, self.suspended) = (roster, Time(0), false);
        Ok(())
    }

    fn read_policy(&mut self) {
        self.bad_policy = None;
        match policy::read(&self.parts.config.policy(), &self.roster) {
            Ok(file) => {
                if let Some(file) = &file {
                    info!("read the policy, which has {} approvals", file.entries().count());
                }
                self.parts.node.handle_policy(file);
            }
            Err(why) => {
                error!("{}", self.bad_policy.insert(format!("{}: {why:#}", policy::KEEPING_OLD)))
            }
        }
    }

    /// A mistake here must neither stop the agent nor keep a new roster out.
    fn allow_older(&mut self, config: Result<Config>) {
        self.not_allowed = None;
        match config.and_then(|config| config.allowed_older(&self.roster)) {
            Ok(routers) => self.parts.node.handle_allowed_older(routers),
            Err(why) => error!(
                "{}",
                self.not_allowed
                    .insert(format!("no change to the routers that may go back: {why:#}"))
            ),
        }
    }

    fn take_request(
        &mut self,
        now: Time,
        request: Request,
        reply: oneshot::Sender<Reply>,
    ) -> Result<()> {
        let id = match request {
            Request::Status => {
                _ = reply.send(Ok(serde_json::to_value(self.status(&self.parts.node.status())?)?));
                return Ok(());
            }
            Request::View => {
                let node = self.parts.node.status();
                let view = View::new(self.status(&node)?, &node, &self.roster);
                _ = reply.send(Ok(serde_json::to_value(view)?));
                return Ok(());
            }
            Request::Policy => {
                _ = reply
                    .send(Ok(serde_json::to_value(self.policy(&self.parts.node.status(), true)?)?));
                return Ok(());
            }
            Request::Explain { source, destination } => {
                let (status, plan) =
                    (self.status(&self.parts.node.status())?, self.parts.observer.plan());
                let explanation = Explanation::new(
                    [source, destination],
                    self.parts.me,
                    plan,
                    &status,
                    &self.roster,
                );
                _ = reply.send(Ok(serde_json::to_value(explanation)?));
                return Ok(());
            }
            Request::Clear { id } => id.map(SuspicionId),
            Request::Undo => {
                if let Some(absent) = self.parts.node.relied_on_by() {
                    let name = self.roster.name(absent);
                    _ = reply.send(Err(format!("the agent on {name} is down, and its detours need this router's; start it, or run `fatih undo` there and then stop this agent and try again")));
                    return Ok(());
                }
                self.suspended = true;
                self.parts.node.handle_mode(Mode::Log);
                self.state(now);
                None
            }
        };
        let cleared = self.parts.node.handle_clear(id).map_err(|refusal| match refusal {
            NotOurs::Unknown => {
                "no suspicion with that ID stands; `fatih status` lists those that do".to_owned()
            }
            NotOurs::RaisedBy(reporter) => {
                format!("{} raised that suspicion; clear it there", self.roster.name(reporter))
            }
        });
        let cleared =
            cleared.map(|ids| json!(ids.iter().map(ToString::to_string).collect::<Vec<_>>()));
        self.replies.push(Pending { to: reply, answer: cleared, asked: now });
        Ok(())
    }

    fn policy(&self, node: &fatih_core::status::Status, all: bool) -> Result<report::Policy> {
        let observer = &self.parts.observer;
        let left_out = LeftOut { filtered: observer.filtered()?, too_big: observer.too_big()? };
        Ok(report::Policy::new(
            &node.policy,
            &self.parts.config.policy(),
            &left_out,
            &self.roster,
            all,
        ))
    }

    fn status(&self, node: &fatih_core::status::Status) -> Result<Status> {
        let Parts { observer, effects, config, me, .. } = &self.parts;
        let troubles = effects.troubles.borrow().clone();
        let interfaces = observer.interfaces(&report::namer(&self.roster));
        let mut problems: Vec<_> = troubles
            .all()
            .chain(&observer.unclassified)
            .chain(&observer.blind_to_offloads)
            .chain(&node.problems)
            .chain(&self.misadvertised)
            .chain(&self.refused)
            .chain(&self.not_allowed)
            .chain(&self.bad_policy)
            .cloned()
            .collect();
        problems.extend(observer.unhooked());
        problems.extend((!self.routed).then(|| "FRR does not answer".to_owned()));
        problems.extend(
            self.suspended.then(|| {
                "`fatih undo` has switched responses off; a reload switches them on".into()
            }),
        );
        let (settings, coverage) = (&config.settings(), observer.coverage()?);
        let facts = Facts {
            me: *me,
            roster: &self.roster,
            settings,
            coverage,
            unwatched: self.lookout.unwatched().into(),
            interfaces,
            failures: &troubles.response,
            weight: self.weight,
            policy: self.policy(node, false)?,
            problems,
        };
        Ok(Status::new(node, facts))
    }

    fn log(&self, event: &LogEntry) {
        match Body::new(
            event,
            &self.roster.name(self.parts.me),
            self.weight,
            &report::namer(&self.roster),
        ) {
            Some(body) => self.parts.effects.add(Effect::Log(wall_clock().into(), Box::new(body))),
            None => error!("the log has no line for {event:?}"),
        }
    }

    fn log_blind(&self, reason: Gap, failure: &anyhow::Error) {
        self.log(&LogEntry::unwatched(reason, None, format!("{failure:#}")));
    }

    fn step(&mut self) -> Result<()> {
        let Parts { node, observer, interposer, .. } = &mut self.parts;
        // The time is taken first, so that every record up to it is in.
        let now = clock();
        observer.read(now, node)?;
        let failure = std::cell::OnceCell::new();
        let counts = |slot| {
            observer.capture.counters(slot).map_err(|error| failure.set(error)).unwrap_or_default()
        };
        let mut outputs = node.poll_outputs(now, wall_clock(), &counts);
        failure.into_inner().map_or(Ok(()), Err)?;
        if let Some(interposer) = interposer {
            outputs = interposer.outputs(now, outputs);
        }
        self.perform(now, outputs)?;

        let Parts { node, observer, effects, guidance, .. } = &mut self.parts;
        let reading = if node.awaits_upgrades() { Reading::Wire1 } else { Reading::Whole };
        guidance.send_if_modified(|held| std::mem::replace(&mut held.reading, reading) != reading);
        if let Some(database) = self.unplanned.take_if(|_| node.is_planned()) {
            guidance.send_modify(|held| held.database = database);
        }
        if !observer.is_ready() && node.is_ready() {
            observer.become_ready()?;
            info!("ready: every segment whose other end answers has been judged");
        }
        if observer.is_ready() && self.lookout.is_due(now) {
            for much in self.lookout.look(now, observer.coverage()?) {
                effects.add(Effect::Log(wall_clock().into(), Box::new(Body::Unwatched(much))));
            }
        }
        let settled = !self.replies.is_empty() && node.is_settled();
        for Pending { to, answer, .. } in self
            .replies
            .extract_if(.., |reply| settled || now - reply.asked > Duration::from_secs(5))
        {
            effects.add(Effect::Reply(to, answer));
        }
        if now - self.watchdog >= Duration::from_secs(1) {
            self.watchdog = now;
            systemd::notify("WATCHDOG=1");
        }
        Ok(())
    }

    fn perform(&mut self, now: Time, outputs: Vec<Output>) -> Result<()> {
        let mut outgoing = BTreeMap::<RouterId, Vec<Message>>::new();
        for output in outputs {
            let Parts { node, observer, effects, guidance, .. } = &mut self.parts;
            match output {
                Output::Send { to, message } => outgoing.entry(to).or_default().push(message),
                Output::Connect(wanted) => {
                    self.wanted = wanted;
                    self.list_missing();
                }
                Output::Disconnect(router) => self.hang_up(router),
                Output::Classify { plan, slots } => {
                    guidance.send_modify(|guidance| guidance.routing = plan.routing.clone());
                    if let Some(failure) = observer.classify(now, (plan, slots), node)? {
                        self.log_blind(Gap::TooLarge, &failure);
                    }
                }
                Output::Record { slot, how } => observer.capture.set_slot(slot, &how)?,
                Output::Save(memory) => effects.add(Effect::Save(memory)),
                Output::Respond(intent) => effects.add(Effect::Respond(intent)),
                Output::Log(event) => self.log(&event),
                Output::Warn(text) => warn!("{text}"),
                _ => bail!("the protocol asks for something that this agent cannot do"),
            }
        }
        for (to, messages) in outgoing {
            if self.lines.get(&to).is_some_and(|line| line.outbox.try_send(messages).is_err()) {
                self.hang_up(to);
            }
        }
        Ok(())
    }
}
