//! Messages in wire version 1. [`wire::Message`](crate::wire::Message) can hold any.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::bulletin::{Bulletin, Holding};
use crate::{
    types::{Area, BundleId, MAX_ROUTERS, RouterId, Scope, Verdict},
    wire::{Answer, Query},
};

/// The most areas, over both families.
pub const MAX_SCOPES: usize = 128;

/// One run of rounds on one bundle, under one secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Session(pub u64);

/// A message from one agent to another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the variants' comments explain their fields")]
pub enum Message {
    /// There was nothing else to say for a second.
    Alive,
    /// The sender's condition, whenever it changes.
    Pulse(Arc<Pulse>),
    /// Asks for the sender's copy of an area.
    WantArea(Scope),
    /// Answers that.
    Area(Scope, Arc<Area>),
    /// On a new connection, the bulletins that the sender has.
    Holdings(Vec<Holding>),
    /// A bulletin being flooded.
    Bulletin(Arc<Bulletin>),
    /// A bundle's judge starts a session, whose keys all come from `secret`.
    Open { bundle: BundleId, session: Session, secret: [u8; 32] },
    /// The judge's question to another end.
    Ask { session: Session, step: u32, query: Query },
    /// The answer to a step. `Open` is step zero.
    Tell { session: Session, step: u32, answer: Answer },
    /// The judge's finding, which ends a round.
    Verdict { session: Session, verdict: Box<Verdict> },
}

/// What an agent tells its peers about itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pulse {
    /// The digest of each area that its own IGP holds.
    pub areas: Vec<(Scope, u64)>,
    /// The digest of everything that its routing is computed from.
    pub world: u64,
    /// The digest of the settings that peers must share.
    pub settings: u64,
    /// The classes of sources that it lately saw where they were not expected.
    pub strays: Vec<u32>,
    /// The neighbours whose links to it lately showed a queue.
    pub queued: Vec<RouterId>,
    /// The neighbours whose links lately came, went or changed.
    pub disturbed: Vec<RouterId>,
}

impl Pulse {
    pub(in crate::wire) fn within_limits(&self) -> bool {
        self.areas.len() <= MAX_SCOPES
            && self.strays.len() <= fatih_common::table::SOURCES
            && self.queued.len().max(self.disturbed.len()) <= MAX_ROUTERS
    }
}

impl Message {
    /// Whether every list is within its limit.
    pub fn within_limits(&self) -> bool {
        match self {
            Self::Pulse(pulse) => pulse.within_limits(),
            Self::Holdings(holdings) => holdings.len() <= 3 * MAX_ROUTERS,
            Self::Bulletin(bulletin) => bulletin.within_limits(),
            Self::Ask { query, .. } => query.within_limits(),
            Self::Tell { answer, .. } => answer.within_limits(),
            Self::Verdict { verdict, .. } => verdict.within_limits(),
            Self::Alive | Self::WantArea(_) | Self::Area(..) | Self::Open { .. } => true,
        }
    }
}
