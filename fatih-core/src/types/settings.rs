//! What the operator can choose.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{digest_of, ms, secs};

/// The largest `k`.
pub const MAX_K: u8 = 7;

/// What the ends of a segment compare.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SummaryKind {
    /// Counters.
    Flow,
    /// Fingerprints.
    #[default]
    Content,
    /// Fingerprints and their order within each flow.
    Order,
}

/// What is done about a suspicion.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Say what could be done.
    #[default]
    Log,
    /// Raise the cost of the link into the segment.
    Cost,
    /// Route around the segment alone.
    Segment,
}

/// One router's settings. `k`, `round`, `summary` and `trust_statements` must match its peers'.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The most adjacent faulty routers.
    pub k: u8,
    /// The length of a round.
    pub round: Duration,
    /// What the ends compare.
    pub summary: SummaryKind,
    /// Whether a router's word counts on its overrides, filters and strays.
    pub trust_statements: bool,
    /// Whether it then counts only as far as the policy, or the first meeting, approves.
    pub needs_approval: bool,
    /// How long two agents' policies may differ before each is held to its own.
    pub policy_grace: Duration,
    /// How long one fingerprint key is used.
    pub key_lifetime: Duration,
    /// Whether the sample moves with each new key. The hooks must then ask
    /// [`Slot::samples`](fatih_common::slot::Slot::samples), and all routers must agree on it.
    pub moving_sample: bool,
    /// The share of packets that may be lost without a cause.
    pub loss_tolerance: f64,
    /// The share of packets that may overtake others of their flow.
    pub reorder_tolerance: f64,
    /// The delay that a segment may add without a cause.
    pub delay_tolerance: Duration,
    /// The bits a second of the slowest link. Anything slower cannot be a full link.
    pub slowest_link: u64,
    /// Fingerprints a second, over all segments.
    pub budget: u64,
    /// What is done about a suspicion.
    pub mode: Mode,
    /// How long a first suspicion lasts.
    pub hold: Duration,
    /// The most of its own suspicions that this router acts on at once.
    pub max_responses: usize,
}

impl Settings {
    /// Stands for those that must match its peers'.
    pub(crate) fn shared_digest(&self) -> u64 {
        digest_of(&(self.k, self.round, self.summary, self.trust_statements))
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            k: 1,
            round: secs(1),
            summary: SummaryKind::Content,
            trust_statements: true,
            needs_approval: false,
            policy_grace: secs(600),
            key_lifetime: secs(120),
            moving_sample: false,
            loss_tolerance: 0.001,
            reorder_tolerance: 0.02,
            delay_tolerance: ms(50),
            slowest_link: 1_000_000,
            budget: 100_000,
            mode: Mode::Log,
            hold: secs(600),
            max_responses: 8,
        }
    }
}
