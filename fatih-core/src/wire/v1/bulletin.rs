//! Bulletins in wire version 1. [`wire::Bulletin`](crate::wire::Bulletin) can hold any.

use serde::{Deserialize, Serialize};

use crate::types::{
    LONGEST_PATH, MAX_ROUTERS, Path, RouterId, Signature, Signed, SigningKey, Statement, encode,
};

pub(in crate::wire) const PURPOSE: &str = "fatih 1 bulletin";

/// The most suspicions of one reporter, those lately ended included.
pub const MAX_SUSPICIONS: usize = 128;

/// The most segments that a beacon names.
pub(crate) const MAX_AVOIDED: usize = 1024;

/// What a bulletin is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Topic {
    /// See [`Content::Statement`].
    Statement,
    /// See [`Content::Suspicions`].
    Suspicions,
    /// See [`Content::Beacon`].
    Beacon,
}

/// A bulletin's content.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    /// How the author forwards, beyond the IGP.
    Statement(Statement),
    /// All of the author's suspicions.
    Suspicions(Vec<Signed>),
    /// The author's calls to peers that it cannot reach directly.
    Beacon(Beacon),
}

/// Tells a dead peer from one that is cut off along the segment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Beacon {
    /// The peers that the author cannot reach.
    pub calls: Vec<RouterId>,
    /// The callers that it heard, each with the sequence number of the call.
    pub answers: Vec<(RouterId, u64)>,
    /// The peers on whose segments it sees signs of congestion.
    pub crowded: Vec<RouterId>,
    /// The segments that all route around, if the author has rules for that. Should it die, the
    /// others know from this what its router goes on doing.
    pub steers_around: Vec<Path>,
}

/// A signed bulletin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bulletin {
    /// Who signed it.
    pub author: RouterId,
    /// Higher is newer.
    pub sequence: u64,
    /// What it says.
    pub content: Content,
    /// The signature.
    pub signature: Signature,
}

/// Which bulletin an agent holds from one author on one topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// The author and topic.
    pub subject: (RouterId, Topic),
    /// The sequence number, and part of the signature in case the author used a number twice.
    pub rank: (u64, [u8; 8]),
}

impl Bulletin {
    /// Signs `content`.
    pub fn new(key: &SigningKey, author: RouterId, sequence: u64, content: Content) -> Self {
        let signature = key.sign(PURPOSE, &[&encode(&(author, sequence, &content))]);
        Self { author, sequence, content, signature }
    }

    pub(super) fn within_limits(&self) -> bool {
        match &self.content {
            Content::Statement(statement) => statement.within_limits(),
            Content::Suspicions(suspicions) => suspicions_within_limits(suspicions),
            Content::Beacon(beacon) => beacon.within_limits(),
        }
    }
}

pub(in crate::wire) fn suspicions_within_limits(all: &[Signed]) -> bool {
    all.len() <= MAX_SUSPICIONS && all.iter().all(|signed| signed.suspicion.within_limits())
}

impl Beacon {
    pub(in crate::wire) fn within_limits(&self) -> bool {
        self.calls.len().max(self.answers.len()).max(self.crowded.len()) <= MAX_ROUTERS
            && self.steers_around.len() <= MAX_AVOIDED
            && self.steers_around.iter().all(|path| path.len() <= LONGEST_PATH)
    }
}
