//! A map from prefixes that also finds the blocks around one.

use std::{
    hash::{Hash, Hasher},
    net::IpAddr,
    ops::{Index, IndexMut},
};

use hashbrown::DefaultHashBuilder;
use indexmap::IndexMap;
use ipnet::IpNet;

use super::family;

/// A prefix's place in a [`PrefixMap`], valid until the next [`PrefixMap::retain`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(u32);

pub(crate) struct PrefixMap<T> {
    map: IndexMap<Key, T, DefaultHashBuilder>,
    /// By family, the lengths that occur; only those are probed.
    lengths: [[bool; 129]; 2],
}

/// Hashes a prefix as a number or two. The derived hash feeds it in field by field.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Key(IpNet);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let length = self.0.prefix_len();
        match self.0.addr() {
            IpAddr::V4(address) => {
                (u64::from(address.to_bits()) << 8 | u64::from(length)).hash(state)
            }
            IpAddr::V6(address) => (address.to_bits(), length).hash(state),
        }
    }
}

impl<T> Default for PrefixMap<T> {
    fn default() -> Self {
        Self { map: IndexMap::default(), lengths: [[false; 129]; 2] }
    }
}

impl<T: Default> PrefixMap<T> {
    /// Adds the prefix if it is missing.
    pub fn slot(&mut self, prefix: IpNet) -> Slot {
        self.lengths[family(prefix)][usize::from(prefix.prefix_len())] = true;
        let entry = self.map.entry(Key(prefix));
        let slot = Slot(entry.index() as u32);
        entry.or_default();
        slot
    }

    pub fn entry(&mut self, prefix: IpNet) -> &mut T {
        let slot = self.slot(prefix);
        &mut self[slot]
    }
}

impl<T> PrefixMap<T> {
    pub fn find(&self, prefix: IpNet) -> Option<Slot> {
        self.map.get_index_of(&Key(prefix)).map(|index| Slot(index as u32))
    }

    pub fn prefix(&self, slot: Slot) -> IpNet {
        self.map.keys()[slot.0 as usize].0
    }

    /// The prefix itself and the blocks around it, the closest first.
    pub fn covering(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, &T)> {
        let lengths = &self.lengths[family(prefix)];
        (0..=prefix.prefix_len()).rev().filter(|&length| lengths[usize::from(length)]).filter_map(
            move |length| {
                let block = IpNet::new(prefix.addr(), length).ok()?.trunc();
                Some((block, self.map.get(&Key(block))?))
            },
        )
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<T> {
        (0..self.map.len() as u32).map(Slot)
    }

    pub fn is_empty(&self) -> bool {
        self.map.is_empty()
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        self.map.retain(|_, value| keep(value));
    }
}

impl<T> Index<Slot> for PrefixMap<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.map[slot.0 as usize]
    }
}

impl<T> IndexMut<Slot> for PrefixMap<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.map[slot.0 as usize]
    }
}
