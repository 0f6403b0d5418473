//! The shortest paths inside one area or level.

use std::{cmp::Reverse, collections::BinaryHeap};

use super::{Hop, Node};
use crate::types::Scope;

const UNREACHABLE: u32 = u32::MAX / 4;

/// A neighbour, the cost to it, and whether the link is virtual.
pub(super) type Link = (Node, u32, bool);

/// One area's routers and the distances between them.
pub(super) struct Graph {
    pub scope: Scope,
    /// Each router's links, sorted.
    pub links: Vec<Vec<Link>>,
    /// The routers at which paths may begin and end, but through which none leads.
    pub overloaded: Vec<bool>,
    /// For each member, the distance to it from every router; empty for other routers.
    distance_to: Vec<Vec<u32>>,
}

/// A router in an area that leads to a destination at some further cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Exit {
    pub graph: u16,
    pub node: Node,
    pub cost: u32,
}

impl Exit {
    /// Drops what cannot affect the choice among `exits`, so that more prefixes share a class.
    pub fn simplify(exits: &mut [Self]) {
        exits.sort_unstable();
        let least = exits.iter().map(|exit| exit.cost).min().unwrap_or(0);
        exits.iter_mut().for_each(|exit| exit.cost -= least);
    }
}

impl Graph {
    pub fn new(
        scope: Scope,
        mut links: Vec<Vec<Link>>,
        member: &[bool],
        overloaded: Vec<bool>,
    ) -> Self {
        let mut backwards = vec![Vec::new(); links.len()];
        for (from, links) in (0..).zip(&mut links) {
            links.sort_unstable();
            links.iter().for_each(|link| backwards[usize::from(link.0)].push((from, link.1)));
        }
        let distance_to = (0..).zip(member).map(|(node, member)| match member {
            true => distances(&backwards, &[node], |through| !overloaded[usize::from(through)]),
            false => Vec::new(),
        });
        let distance_to = distance_to.collect();
        Self { scope, links, overloaded, distance_to }
    }

    pub fn has(&self, node: Node) -> bool {
        !self.distance_to[usize::from(node)].is_empty()
    }

    pub fn cost(&self, node: Node, exit: &Exit) -> Option<u32> {
        let distance = self.distance_to[usize::from(exit.node)].get(usize::from(node));
        distance.filter(|&&own| own < UNREACHABLE).map(|own| own.saturating_add(exit.cost))
    }

    /// The hop to an exit that has a [`Self::cost`].
    pub fn towards(&self, node: Node, exit: &Exit) -> Hop {
        let distance = &self.distance_to[usize::from(exit.node)];
        let own = distance[usize::from(node)];
        let mut hop = Hop::HERE;
        for &(next, cost, is_virtual) in &self.links[usize::from(node)] {
            let is_closed = self.overloaded[usize::from(next)] && next != exit.node;
            if is_closed || cost + distance[usize::from(next)] != own {
                continue;
            }
            if is_virtual {
                // Which way a virtual link takes is not followed.
                hop.diverts = true;
            } else if hop.next.last() != Some(&next) {
                hop.next.push(next);
            }
        }
        hop
    }
}

/// Keeps the hops of the lowest rank, joining equals.
pub(super) fn keep_best<R: Ord>(best: &mut Option<(R, Hop)>, rank: R, hop: Hop) {
    match best {
        Some((held, _)) if *held < rank => {}
        Some((held, joined)) if *held == rank => {
            joined.diverts |= hop.diverts || hop.next.is_empty() != joined.next.is_empty();
            joined.next.extend(hop.next);
            joined.next.sort_unstable();
            joined.next.dedup();
        }
        _ => *best = Some((rank, hop)),
    }
}

/// Dijkstra's algorithm from several routers at once, by way of those that are `open`.
pub(super) fn distances(
    links: &[Vec<(Node, u32)>],
    from: &[Node],
    open: impl Fn(Node) -> bool,
) -> Vec<u32> {
    let mut distance = vec![UNREACHABLE; links.len()];
    let mut queue: BinaryHeap<_> = from.iter().map(|&node| Reverse((0, node))).collect();
    from.iter().for_each(|&node| distance[usize::from(node)] = 0);
    while let Some(Reverse((cost, node))) = queue.pop() {
        if cost > distance[usize::from(node)] {
            continue;
        }
        for &(next, step) in &links[usize::from(node)] {
            if cost + step < distance[usize::from(next)] {
                distance[usize::from(next)] = cost + step;
                if open(next) {
                    queue.push(Reverse((cost + step, next)));
                }
            }
        }
    }
    distance
}
