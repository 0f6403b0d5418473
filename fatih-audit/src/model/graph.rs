//! The links between ASes that paths have shown.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use super::{Asn, Link, Record, Window};
use crate::time::Time;

#[derive(Default)]
pub(crate) struct Graph {
    links: HashMap<Link, Record>,
    nodes: HashMap<Asn, Node>,
    /// Links that were judged when they carried a prefix already held beyond them.
    pub judged: BTreeSet<Link>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    pub first: Time,
    pub tabled: bool,
    /// For how many neighbours it passes routes on, not counting disputed links.
    pub carries: u32,
}

impl Graph {
    pub fn link(&self, link: Link) -> Option<&Record> {
        self.links.get(&link)
    }

    /// The link's records in both directions.
    pub fn between(&self, a: Asn, b: Asn) -> impl Iterator<Item = &Record> {
        [(a, b), (b, a)].into_iter().filter_map(|(near, far)| self.link(Link { near, far }))
    }

    pub fn node(&self, asn: Asn) -> Option<&Node> {
        self.nodes.get(&asn)
    }

    pub fn links(&self) -> impl Iterator<Item = (Link, &Record)> {
        self.links.iter().map(|(link, record)| (*link, record))
    }

    pub fn mark(&mut self, link: Link, now: Time, tabled: bool) {
        let mut record = self.link(link).copied().unwrap_or_default();
        let before = record;
        record.mark(now);
        record.tabled |= tabled;
        if record != before {
            self.insert(link, record);
        }
    }

    pub fn dispute(&mut self, link: Link) {
        if let Some(&record) = self.link(link) {
            self.insert(link, Record { disputed: true, ..record });
        }
    }

    pub fn insert(&mut self, link: Link, record: Record) {
        let counted = self.links.insert(link, record).is_some_and(|old| !old.disputed);
        for asn in [link.near, link.far] {
            let fresh = Node { first: record.first, tabled: false, carries: 0 };
            let node = self.nodes.entry(asn).or_insert(fresh);
            node.first = node.first.min(record.first);
            node.tabled |= record.tabled;
            if asn == link.near {
                node.carries = node.carries + u32::from(!record.disputed) - u32::from(counted);
            }
        }
    }

    /// Forgets the links that have left the window, and clears those that have earned trust.
    pub fn expire(&mut self, window: Window, now: Time) {
        let old = std::mem::take(self);
        for (link, record) in old.links {
            if window.remembers(&record, now) {
                self.insert(link, Record { disputed: !window.accepts(&record, now), ..record });
                self.judged.extend(old.judged.get(&link));
            }
        }
    }
}
