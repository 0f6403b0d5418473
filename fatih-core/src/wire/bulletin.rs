//! What is flooded to every agent.
//!
//! Like an LSA, a bulletin replaces its author's last one on the same topic. So no author can
//! fill another's memory, an old one cannot be replayed over a new one, and catching up is
//! comparing sequence numbers.
//!
//! A bulletin keeps the bytes that its author signed, and those are what is checked and passed on.
//! It can therefore grow in two ways, and still cross agents that do not know the new part:
//!
//! - A new topic, whose body may later gain fields at its end.
//! - An addendum, which has its own signature. The first three topics grow only so, because
//!   agents of wire version 1 must get their bodies unchanged.

use std::sync::Arc;

use fatih_secure::Error;
use serde::{Deserialize, Serialize, Serializer};

use super::{
    stance::Stance,
    v1::{
        self,
        bulletin::{Beacon, PURPOSE},
    },
};
use crate::types::{
    PublicKey, RouterId, Signature, Signed, SigningKey, Statement, decode_first, encode,
};

const ADDENDUM_PURPOSE: &str = "fatih 2 addendum";

/// The most bytes of an addendum, or of a bulletin on a topic that wire version 1 lacks.
pub const MAX_LATER: usize = 64 << 10;

/// So many chains fit in that, however long each is.
pub(crate) const MAX_CHAINS: usize = 24;

/// What a bulletin is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Topic(pub u8);

impl Topic {
    /// How the author forwards, beyond the IGP.
    pub const STATEMENT: Self = Self(0);
    /// The author's suspicions, but for chains.
    pub const SUSPICIONS: Self = Self(1);
    /// The author's calls to peers that it cannot reach directly.
    pub const BEACON: Self = Self(2);
    /// Its suspicions that name a chain of segments, which wire version 1 refuses.
    pub const CHAINS: Self = Self(3);
    /// What it makes of the other routers' statements.
    pub const STANCE: Self = Self(4);
    /// The first that wire version 1 lacks.
    pub const FIRST_LATER: Self = Self(3);
    /// Topics are numbered below this.
    pub const LIMIT: Self = Self(32);
}

/// The bodies that this agent can read. A variant's position is its [`Topic`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Content {
    Statement(Statement),
    Suspicions(Vec<Signed>),
    Beacon(Beacon),
    Chains(Vec<Signed>),
    Stance(Stance),
}

/// Bytes, and a signature over exactly those.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SignedBytes {
    pub bytes: Vec<u8>,
    pub signature: Signature,
}

impl SignedBytes {
    /// Settles which of two is newer, if their author used one number twice.
    fn tie(&self) -> [u8; 8] {
        self.signature.as_bytes().first_chunk().copied().unwrap_or_default()
    }
}

/// A signed bulletin on any topic.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "(SignedBytes, Option<SignedBytes>)")]
pub struct Bulletin {
    holding: Holding,
    /// The author, the sequence number, the topic and the body.
    pub(super) signed: SignedBytes,
    addendum: Option<SignedBytes>,
    content: Option<Content>,
}

/// Which bulletin an agent holds from one author on one topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub(crate) subject: Subject,
    pub(crate) rank: Rank,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Subject {
    pub author: RouterId,
    pub topic: Topic,
}

/// Higher is newer. A copy that has lost its addendum on the way gives way to one that has not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank {
    sequence: u64,
    tie: [u8; 8],
    addendum: Option<[u8; 8]>,
}

impl Bulletin {
    /// Signs a `body` on any topic. It fails if no agent would take the two together.
    pub fn sign(
        key: &SigningKey,
        author: RouterId,
        sequence: u64,
        topic: Topic,
        body: &[u8],
    ) -> Result<Self, Error> {
        let bytes = [&encode(&(author, sequence, topic)), body].concat();
        Self::read(SignedBytes { signature: key.sign(PURPOSE, &[&bytes]), bytes }, None)
    }

    /// Gives it an addendum, which is valid with no other bulletin.
    pub fn with_addendum(mut self, key: &SigningKey, bytes: Vec<u8>) -> Self {
        let signature = key.sign(ADDENDUM_PURPOSE, &[self.signed.signature.as_bytes(), &bytes]);
        let addendum = SignedBytes { bytes, signature };
        self.holding.rank.addendum = Some(addendum.tie());
        Self { addendum: Some(addendum), ..self }
    }

    pub(crate) fn new(key: &SigningKey, author: RouterId, sequence: u64, content: Content) -> Self {
        Self::of_content(author, sequence, content, |bytes| key.sign(PURPOSE, &[bytes]))
    }

    fn of_content(
        author: RouterId,
        sequence: u64,
        content: Content,
        sign: impl FnOnce(&[u8]) -> Signature,
    ) -> Self {
        let (head, body) = (encode(&(author, sequence)), encode(&content));
        let (subject, bytes) = (Subject { author, topic: Topic(body[0]) }, [head, body].concat());
        let signed = SignedBytes { signature: sign(&bytes), bytes };
        let rank = Rank { sequence, tie: signed.tie(), addendum: None };
        Self { holding: Holding { subject, rank }, signed, addendum: None, content: Some(content) }
    }

    /// Reads what it can of a bulletin from a peer. The signatures are not checked yet.
    fn read(signed: SignedBytes, addendum: Option<SignedBytes>) -> Result<Self, Error> {
        let ((author, sequence), rest): ((RouterId, u64), _) = decode_first(&signed.bytes)?;
        let topic = rest.first().copied().map(Topic).filter(|&topic| topic < Topic::LIMIT);
        let topic = topic.ok_or_else(|| Error::garbled("a bulletin has no topic in range"))?;
        // A value can be written in several ways, and only the usual one is read. A suspicion in it
        // is then checked on the very bytes that came.
        let content = decode_first::<Content>(rest).ok().map(|(content, _)| content);
        let usual = encode(&(author, sequence)).into_iter().chain(content.iter().flat_map(encode));
        let after = signed.bytes.strip_prefix(&Vec::from_iter(usual)[..]);
        let content = after.and(content);
        // Agents of version 1 take nothing else. If this one did, an author could have the ends of a
        // segment hold different statements for good.
        if topic < Topic::FIRST_LATER && (content.is_none() || after != Some(&[])) {
            return Err(Error::garbled("a bulletin is not as wire version 1 has its topic"));
        }
        let rank =
            Rank { sequence, tie: signed.tie(), addendum: addendum.as_ref().map(SignedBytes::tie) };
        Ok(Self {
            holding: Holding { subject: Subject { author, topic }, rank },
            signed,
            addendum,
            content,
        })
    }

    /// Who signed it.
    pub fn author(&self) -> RouterId {
        self.holding.subject.author
    }

    /// What it is about.
    pub fn topic(&self) -> Topic {
        self.holding.subject.topic
    }

    /// Higher is newer.
    pub fn sequence(&self) -> u64 {
        self.holding.rank.sequence
    }

    /// What its author added for agents that know more than wire version 1.
    pub fn addendum(&self) -> Option<&[u8]> {
        self.addendum.as_ref().map(|addendum| &addendum.bytes[..])
    }

    /// The value that its addendum begins with, if it has one that can be read.
    pub(crate) fn added<T: serde::de::DeserializeOwned>(&self) -> Option<T> {
        Some(decode_first(self.addendum()?).ok()?.0)
    }

    /// Whether one of `keys` signed all of it.
    pub fn is_by(&self, keys: &[PublicKey]) -> bool {
        let SignedBytes { bytes, signature } = &self.signed;
        let added = |key: &PublicKey, addendum: &SignedBytes| {
            key.signed(
                ADDENDUM_PURPOSE,
                &[signature.as_bytes(), &addendum.bytes],
                &addendum.signature,
            )
        };
        keys.iter().any(|key| {
            key.signed(PURPOSE, &[bytes], signature) && self.addendum.iter().all(|a| added(key, a))
        })
    }

    pub(crate) fn content(&self) -> Option<&Content> {
        self.content.as_ref()
    }

    pub(crate) fn holding(&self) -> Holding {
        self.holding
    }

    pub(super) fn within_limits(&self) -> bool {
        let body = match &self.content {
            Some(Content::Statement(statement)) => statement.within_limits(),
            Some(Content::Chains(chains)) => {
                chains.len() <= MAX_CHAINS && v1::bulletin::suspicions_within_limits(chains)
            }
            Some(Content::Suspicions(suspicions)) => {
                v1::bulletin::suspicions_within_limits(suspicions)
            }
            Some(Content::Beacon(beacon)) => beacon.within_limits(),
            Some(Content::Stance(stance)) => stance.within_limits(),
            None => true,
        };
        let small = self.topic() < Topic::FIRST_LATER || self.signed.bytes.len() <= MAX_LATER;
        body && small && self.addendum().is_none_or(|addendum| addendum.len() <= MAX_LATER)
    }

    /// As much of it as wire version 1 can carry.
    pub(crate) fn to_v1(&self) -> Option<v1::bulletin::Bulletin> {
        let content = match self.content.clone()? {
            Content::Statement(statement) => v1::bulletin::Content::Statement(statement),
            Content::Suspicions(suspicions) => v1::bulletin::Content::Suspicions(suspicions),
            Content::Beacon(beacon) => v1::bulletin::Content::Beacon(beacon),
            Content::Chains(_) | Content::Stance(_) => return None,
        };
        let (author, sequence, signature) = (self.author(), self.sequence(), self.signed.signature);
        Some(v1::bulletin::Bulletin { author, sequence, content, signature })
    }

    /// The same, as a bulletin like any other.
    pub(super) fn limited_to_v1(self: Arc<Self>) -> Option<Arc<Self>> {
        let holding = self.holding.limited_to_v1()?;
        if holding == self.holding {
            return Some(self);
        }
        Some(Arc::new(Self { holding, addendum: None, ..Arc::unwrap_or_clone(self) }))
    }
}

impl Serialize for Bulletin {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.signed, &self.addendum).serialize(serializer)
    }
}

impl TryFrom<(SignedBytes, Option<SignedBytes>)> for Bulletin {
    type Error = Error;

    fn try_from((signed, addendum): (SignedBytes, Option<SignedBytes>)) -> Result<Self, Error> {
        Self::read(signed, addendum)
    }
}

impl From<v1::bulletin::Bulletin> for Bulletin {
    fn from(old: v1::bulletin::Bulletin) -> Self {
        let content = match old.content {
            v1::bulletin::Content::Statement(statement) => Content::Statement(statement),
            v1::bulletin::Content::Suspicions(suspicions) => Content::Suspicions(suspicions),
            v1::bulletin::Content::Beacon(beacon) => Content::Beacon(beacon),
        };
        Self::of_content(old.author, old.sequence, content, |_| old.signature)
    }
}

impl Holding {
    pub(super) fn limited_to_v1(self) -> Option<Self> {
        let rank = Rank { addendum: None, ..self.rank };
        (self.subject.topic < Topic::FIRST_LATER).then_some(Self { rank, ..self })
    }

    pub(crate) fn fits_v1(self) -> bool {
        self.limited_to_v1() == Some(self)
    }

    /// The same in wire version 1, unless that would lose anything.
    pub(super) fn to_v1(self) -> Option<v1::bulletin::Holding> {
        use v1::bulletin::Topic::{Beacon, Statement, Suspicions};
        let topic = *[Statement, Suspicions, Beacon].get(usize::from(self.subject.topic.0))?;
        let (subject, rank) = ((self.subject.author, topic), (self.rank.sequence, self.rank.tie));
        self.fits_v1().then_some(v1::bulletin::Holding { subject, rank })
    }
}

impl From<v1::bulletin::Holding> for Holding {
    fn from(old: v1::bulletin::Holding) -> Self {
        let ((author, topic), (sequence, tie)) = (old.subject, old.rank);
        let subject = Subject { author, topic: Topic(topic as u8) };
        Self { subject, rank: Rank { sequence, tie, addendum: None } }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        testing::{id, key},
        types::{
            Addendum, Evidence, Exemption, Field, Kind, LONGEST_PATH, MAX_PATHS, Override, Quote,
            Reference, Shaper, Suspicion, SuspicionId, WallTime,
        },
        wire::{MAX_OBJECTIONS, MAX_SUSPICIONS, MAX_WITNESSED, Message, Version},
    };

    #[test]
    fn the_golden_stance_is_read_field_by_field() {
        let mut golden = include_str!("../../tests/golden/messages-v2.txt").lines();
        let bytes = hex::decode(golden.find_map(|line| line.strip_suffix("\ta stance")).unwrap());
        let messages = Message::decode_all(&bytes.unwrap(), Version::NEWEST).unwrap();
        let [Message::Bulletin(bulletin)] = &messages[..] else { panic!("{messages:?}") };
        let Some(Content::Stance(stance)) = bulletin.content() else { panic!("{bulletin:?}") };
        assert_eq!(
            (stance.policy, stance.objections[0].digest, stance.seen.len()),
            (Some(u64::MAX), 77, 10)
        );
        assert_eq!([&stance.older, &stance.newer], [&[RouterId::from(2)], &[RouterId::from(3)]]);
    }

    #[test]
    fn the_largest_stance_fits_in_a_bulletin() {
        let stance = Stance {
            policy: Some(u64::MAX),
            objections: vec![Reference { router: id(1), digest: u64::MAX }; MAX_OBJECTIONS],
            older: vec![id(1); MAX_WITNESSED],
            newer: vec![id(1); MAX_WITNESSED],
            seen: vec![(id(1), Exemption::Rewrite(Field::Mss)); MAX_WITNESSED],
        };
        assert!(Bulletin::new(&key(1), id(1), u64::MAX, Content::Stance(stance)).within_limits());
    }

    #[test]
    fn the_largest_addendum_to_a_statement_fits_and_so_do_the_most_quotes() {
        let (prefix, many) = ("ffff::ffff/128".parse().unwrap(), 2 * Addendum::MAX_ITEMS);
        let route = Override {
            source: Some(prefix),
            destination: prefix,
            next: vec![id(1); 64],
            exits: true,
            certain: true,
        };
        let addendum = Addendum {
            missing: vec![prefix; many],
            dormant: vec![route; many],
            shapers: vec![
                Shaper::new(id(1), u64::MAX, Some(u64::MAX)).waiting(Some(u32::MAX));
                many
            ],
            speeds: vec![(id(1), u64::MAX); many],
            links: vec![(id(1), prefix); many],
            marks_ecn: true,
            blind_to_offloads: true,
            system: Some(crate::types::SystemId([u8::MAX; 6])),
            lsp_interval: u8::MAX,
        };
        assert!(encode(&addendum.truncated()).len() <= MAX_LATER);
        let quote = Quote { words: "x".repeat(Quote::LONGEST), ..Quote::default() };
        assert!(encode(&vec![(SuspicionId(u32::MAX), quote); MAX_SUSPICIONS]).len() <= MAX_LATER);
    }

    #[test]
    fn the_most_chains_of_the_greatest_length_fit_in_a_bulletin() {
        let longest = Suspicion {
            id: SuspicionId(u32::MAX),
            reporter: id(1),
            version: u32::MAX,
            segments: vec![vec![id(1); LONGEST_PATH]; MAX_PATHS],
            kinds: [Kind::Exchange].into(),
            from: WallTime(i64::MAX),
            until: WallTime(i64::MAX),
            evidence: Evidence::default(),
            hold: u32::MAX,
            detour: false,
            ended: None,
        };
        let chains = Content::Chains(vec![longest.sign(&key(1)); MAX_CHAINS]);
        assert!(Bulletin::new(&key(1), id(1), u64::MAX, chains).within_limits());
    }
}
