//! What a router does about a suspicion.

use std::{collections::BTreeSet, time::Duration};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    identity::RouterId,
    routing::{Outcome, Routing, Steering},
    settings::Mode,
    suspicion::{Kind, Suspicion},
    time::{Time, ms},
};

/// The time between one router's change of hop and the next one's upstream.
const TURN: Duration = ms(400);

/// A router's response to one of its suspicions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[expect(missing_docs, reason = "the variants' comments explain their fields")]
pub enum Remedy {
    /// The cost of the links `towards` these neighbours is raised, as a `fallback` if a detour
    /// would have needed a router that installs none.
    Cost { towards: BTreeSet<RouterId>, fallback: bool },
    /// All agents route around the segment. If `partly`, some traffic has no other way.
    Detour { partly: bool },
    /// The mode is `log`. Otherwise the cost `towards` these would be raised.
    Advice { towards: BTreeSet<RouterId> },
    /// There is no other way, so the traffic stays.
    NoWay,
    /// A detour does not stop fabrication, and a host can imitate it.
    FabricationOnly,
    /// This router is acting on as many suspicions as it may.
    Limit,
    /// A cost can be raised only at the segment's first router.
    FirstRouterActs { fallback: bool },
}

impl Remedy {
    /// Whether it changes any route.
    pub fn acts(&self) -> bool {
        matches!(self, Self::Cost { .. } | Self::Detour { .. })
    }

    /// Decides what the reporter of `suspicion` does. A detour must be in `routing` already.
    pub(crate) fn choose(suspicion: &Suspicion, mode: Mode, room: bool, routing: &Routing) -> Self {
        if !actionable(suspicion) {
            return Self::FabricationOnly;
        }
        let outcomes = || suspicion.own_segments().filter_map(|path| routing.outcome(path));
        let fallback = suspicion.detour && outcomes().any(|outcome| outcome == Outcome::NeedsAgent);
        if suspicion.detour && !fallback {
            let partly = outcomes().any(|outcome| outcome != Outcome::Detoured);
            let none = outcomes().all(|outcome| outcome == Outcome::NoWay);
            return if partly && none { Self::NoWay } else { Self::Detour { partly } };
        }
        if !room && !fallback && mode != Mode::Log {
            return Self::Limit;
        }
        let me = suspicion.reporter;
        let begun = || suspicion.own_segments().filter(|path| path[0] == me);
        let towards: BTreeSet<_> = begun().map(|path| path[1]).collect();
        if towards.is_empty() {
            Self::FirstRouterActs { fallback }
        } else if !begun()
            .filter_map(|path| path.last())
            .any(|&last| routing.connects(me, last, &towards))
        {
            Self::NoWay
        } else if mode == Mode::Log {
            Self::Advice { towards }
        } else {
            Self::Cost { towards, fallback }
        }
    }
}

/// Whether routing around the suspicion's segments can help.
pub(crate) fn actionable(suspicion: &Suspicion) -> bool {
    suspicion.kinds.iter().any(|kind| *kind != Kind::Fabrication)
}

/// All the changes that should be in force on this router.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Intent {
    /// The neighbours to which links have the highest cost.
    pub costs: BTreeSet<RouterId>,
    /// The detours.
    pub steering: Steering,
}

type Change = (Time, (IpNet, IpNet), Option<Vec<RouterId>>);

/// Brings in changes of detours in an order that makes no loop.
#[derive(Debug, Default)]
pub(crate) struct Transition {
    pub steering: Steering,
    pending: Vec<Change>,
}

impl Transition {
    pub fn begin(&mut self, now: Time, me: RouterId, before: &Routing, after: &Routing) {
        let wanted = after.steering(me);
        let earlier = std::mem::take(&mut self.pending);
        let pairs: BTreeSet<_> = wanted.keys().chain(self.steering.keys()).copied().collect();
        for pair in pairs.into_iter().filter(|pair| wanted.get(pair) != self.steering.get(pair)) {
            let next = wanted.get(&pair).cloned();
            // A change that was waiting for its turn keeps it.
            let waiting = earlier
                .iter()
                .find(|change| change.1 == pair && change.2 == next)
                .map(|change| change.0);
            let turn = match before.routers().is_empty() {
                true => 0,
                false => after.turn(before, me, pair.0.addr(), pair.1.addr()),
            };
            let due = now + TURN * turn as u32;
            self.pending.push((due.max(waiting.unwrap_or(due)), pair, next));
        }
    }

    /// Makes the changes that are due, and says whether there were any.
    pub fn advance(&mut self, now: Time) -> bool {
        let waiting = self.pending.len();
        for (_, pair, next) in self.pending.extract_if(.., |change| change.0 <= now) {
            match next {
                Some(next) => self.steering.insert(pair, next),
                None => self.steering.remove(&pair),
            };
        }
        self.pending.len() != waiting
    }
}
