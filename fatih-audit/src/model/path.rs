//! AS paths, and the store that holds each distinct one once.

use std::{fmt, hash::BuildHasher};

use hashbrown::{DefaultHashBuilder, HashTable, hash_table::Entry};

use super::{Asn, Record};

/// An AS path without prepending, with the MOAS list that came with it.
///
/// It is a view of flat words, because a table holds millions: a word with two lengths, the hops,
/// the AS set that ends an aggregate's path, and the MOAS list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Path<'a>(&'a [u32]);

impl<'a> Path<'a> {
    /// `words` must have come from [`Path::encode`].
    pub fn new(words: &'a [u32]) -> Self {
        Self(words)
    }

    /// A BGP message is too short to hold 65,536 hops or members of a set.
    pub fn encode(words: &mut Vec<u32>, hops: &[Asn], mut set: Vec<Asn>, mut list: Vec<Asn>) {
        for unordered in [&mut set, &mut list] {
            unordered.sort_unstable();
            unordered.dedup();
        }
        words.push(hops.len() as u32 | (set.len() as u32) << 16);
        words.extend_from_slice(hops);
        words.extend(set.into_iter().chain(list));
    }

    /// From the peer to the origin.
    pub fn hops(self) -> &'a [Asn] {
        &self.0[1..][..(self.0[0] & 0xffff) as usize]
    }

    pub fn set(self) -> &'a [Asn] {
        &self.0[1 + self.hops().len()..][..(self.0[0] >> 16) as usize]
    }

    pub fn moas_list(self) -> &'a [Asn] {
        &self.0[1 + self.hops().len() + self.set().len()..]
    }

    /// The origin of an aggregate is the AS that made it. A router's own routes have none.
    pub fn origin(self) -> Option<Asn> {
        self.hops().last().copied()
    }

    pub fn contains(self, asn: Asn) -> bool {
        self.hops().contains(&asn) || self.set().contains(&asn)
    }

    /// From the peer to the origin.
    pub fn links(self) -> impl DoubleEndedIterator<Item = Link> + 'a {
        self.hops().windows(2).map(|pair| Link { near: pair[0], far: pair[1] })
    }
}

impl fmt::Display for Path<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let join = |all: &[Asn], by| all.iter().map(Asn::to_string).collect::<Vec<_>>().join(by);
        f.write_str(&join(self.hops(), " "))?;
        match self.set() {
            [] => Ok(()),
            set => write!(f, " {{{}}}", join(set, ",")),
        }
    }
}

/// `near` passed on a route that it says it got from `far`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Link {
    pub near: Asn,
    pub far: Asn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PathId(u32);

#[derive(Default)]
pub(crate) struct Paths {
    words: Vec<u32>,
    stored: Vec<Stored>,
    index: HashTable<PathId>,
    hasher: DefaultHashBuilder,
}

struct Stored {
    /// Where its words end. They start where those of the path before it end.
    end: usize,
    history: PathHistory,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PathHistory {
    pub record: Record,
    /// No link of the path is in question, so the links need no checking again.
    pub familiar: bool,
}

impl Paths {
    pub fn intern(&mut self, path: Path<'_>) -> PathId {
        let Self { words, stored, index, hasher } = self;
        let same = |id: &PathId| slice(words, stored, *id) == path.0;
        let rehash = |id: &PathId| hasher.hash_one(slice(words, stored, *id));
        match index.entry(hasher.hash_one(path.0), same, rehash) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => {
                words.extend_from_slice(path.0);
                stored.push(Stored { end: words.len(), history: PathHistory::default() });
                *entry.insert(PathId(stored.len() as u32 - 1)).get()
            }
        }
    }

    pub fn get(&self, id: PathId) -> Path<'_> {
        Path(slice(&self.words, &self.stored, id))
    }

    pub fn history(&self, id: PathId) -> &PathHistory {
        &self.stored[id.0 as usize].history
    }

    pub fn history_mut(&mut self, id: PathId) -> &mut PathHistory {
        &mut self.stored[id.0 as usize].history
    }

    pub fn ids(&self) -> impl Iterator<Item = PathId> + use<> {
        (0..self.stored.len() as u32).map(PathId)
    }

    /// Drops paths, and returns the way from each old identifier to the new one.
    pub fn retain(
        &mut self,
        keep: impl Fn(&Record) -> bool,
    ) -> impl Fn(PathId) -> Option<PathId> + 'static {
        let old = std::mem::take(self);
        let renumber = |id| {
            let history = Some(*old.history(id)).filter(|history| keep(&history.record))?;
            let id = self.intern(old.get(id));
            *self.history_mut(id) = history;
            Some(id)
        };
        let renumbered: Vec<_> = old.ids().map(renumber).collect();
        move |id| renumbered[id.0 as usize]
    }
}

fn slice<'a>(words: &'a [u32], stored: &[Stored], PathId(id): PathId) -> &'a [u32] {
    let start = id.checked_sub(1).map_or(0, |before| stored[before as usize].end);
    &words[start..stored[id as usize].end]
}
