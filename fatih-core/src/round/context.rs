//! What the rounds read of the other parts.

use std::{collections::BTreeSet, time::Duration};

use fatih_common::slot::Counters;

use crate::{
    flood::Flood,
    peers::Peers,
    policy::Vetting,
    routing::Routing,
    segment::Bundle,
    topology::{LONG_SETTLE, SETTLE, SLOW_SETTLE, Topology},
    types::{Last, RouterId, Settings, Time, secs},
    wire::Pulse,
};

/// Reads a slot's counters, summed over all CPUs.
pub type Counts<'a> = &'a dyn Fn(u16) -> Counters;

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub now: Time,
    pub settings: &'a Settings,
    pub peers: &'a Peers,
    pub flood: &'a Flood,
    pub topology: &'a Topology,
    pub vetting: &'a Vetting,
}

impl<'a> Context<'a> {
    pub fn me(self) -> RouterId {
        self.peers.me()
    }

    pub fn pulse(self, router: RouterId) -> Option<&'a Pulse> {
        self.peers.pulse(self.now, router)
    }

    /// Whether the agents at all `ends` answer, and have this router's settings and view.
    pub fn agreed(self, ends: &[RouterId]) -> bool {
        self.peers.agreed(self.now, ends, self.topology.digest())
    }

    /// How long a bundle may go without a judged round before it counts as blind.
    pub(super) fn patience(self) -> Duration {
        self.settings.round * 3 + secs(2)
    }

    /// How long after a change the routers of `bundle` may still forward in the old way.
    pub(super) fn settle_time(self, bundle: &Bundle) -> Duration {
        match self.topology.history().igp_changes(self.now - LONG_SETTLE - self.settings.round * 2)
        {
            0 => SETTLE,
            _ if bundle.middles().iter().any(|&middle| self.pulse(middle).is_none()) => LONG_SETTLE,
            1 | 2 => SETTLE,
            _ => SLOW_SETTLE,
        }
    }

    /// Whether a round that closes now may hold traffic from before a change was settled.
    pub(super) fn settling(self, bundle: &Bundle, changed: Last) -> bool {
        changed.within(LONG_SETTLE + self.settings.round, self.now)
            && changed.within(self.settle_time(bundle) + self.settings.round, self.now)
    }

    /// Whether the routers of `bundle` caused the latest changes of topology.
    pub(super) fn flapped(self, bundle: &Bundle) -> bool {
        let routers: BTreeSet<_> = bundle.paths.iter().flatten().copied().collect();
        self.topology.history().caused_by(&routers, self.now - LONG_SETTLE)
    }

    pub(super) fn alternative(self, router: RouterId) -> Option<&'a Routing> {
        self.topology.alternative(self.now, router, self.peers)
    }
}
