//! A snapshot of what a node knows. The command line, the metrics and the page all draw on it.

use std::{collections::BTreeMap, sync::Arc};

pub use crate::{
    peers::PeerStatus,
    round::{BundleStatus, Sight},
};
use crate::{
    response::Intent,
    routing::Routing,
    types::{Gap, Mode, PolicyStatus, Quote, Remedy, RouterId, Suspicion, SuspicionId},
};

/// One node's state.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Whether every bundle whose ends can be reached has been judged.
    pub ready: bool,
    /// What it now does about its own suspicions.
    pub mode: Mode,
    /// What keeps it from its job, in words.
    pub problems: Vec<String>,
    /// The bundles that it ends, and those that it ended until lately.
    pub bundles: Vec<BundleStatus>,
    /// The suspicions that stand, its own with its response.
    pub suspicions: Vec<(Suspicion, Option<Remedy>)>,
    /// What those quote, by reporter and ID.
    pub quotes: BTreeMap<(RouterId, SuspicionId), Quote>,
    /// What the routers do beyond the IGP, and what this one makes of it.
    pub policy: PolicyStatus,
    /// The packets that were sent into a judged segment since it was ready, and then excused.
    pub excused: BTreeMap<Gap, u64>,
    /// The agents that it needs to talk to.
    pub peers: Vec<PeerStatus>,
    /// The changes that it has asked for.
    pub intent: Intent,
    /// The routes that it expects.
    pub routing: Arc<Routing>,
}
