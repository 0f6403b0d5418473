//! Counts each router's segments without listing them: equal-cost paths can be very many.
//!
//! Every part of a shortest path is a shortest path, so the segments are the shortest paths of
//! 2 to k + 1 links.

use std::{cmp::Reverse, collections::BinaryHeap};

use crate::{Link, Network};

/// The most routers on a segment.
const LONGEST: usize = 9;
/// Numbers of paths, by how many links they have.
type ByLength = [u128; LONGEST];

/// One router's share of the protocol.
#[derive(Clone, Copy, Default)]
pub(crate) struct Count {
    /// The routers at the other end of its segments.
    pub peers: u128,
    /// The segments that it begins or ends.
    pub ended: u128,
    /// The segments that it is anywhere on.
    pub on: u128,
}

pub(crate) fn count(network: &Network, k: u8) -> Vec<Count> {
    let routers = network.names.len();
    let most = usize::from(k) + 1;
    let mut counts = vec![Count::default(); routers];
    let mut peers = vec![vec![false; routers]; routers];
    for first in 0..routers {
        let (order, distance) = shortest(network, first);
        let distance = &distance;
        let onward = |from: usize| {
            let used = move |l: &&Link| distance[from] + u32::from(l.cost) == distance[l.to];
            network.links[from].iter().filter(used).map(|link| link.to)
        };
        let mut arriving = vec![ByLength::default(); routers];
        arriving[first][0] = 1;
        for &from in &order {
            onward(from).for_each(|to| extend(&mut arriving, from, to));
        }
        let mut leaving = vec![ByLength::default(); routers];
        for &router in order.iter().rev() {
            leaving[router][0] = 1;
            onward(router).for_each(|to| extend(&mut leaving, to, router));
            for (before, paths) in arriving[router][..=most].iter().enumerate() {
                let after = &leaving[router][2usize.saturating_sub(before)..=most - before];
                counts[router].on += paths * after.iter().sum::<u128>();
            }
            let segments: u128 = arriving[router][2..=most].iter().sum();
            if segments > 0 {
                counts[first].ended += segments;
                counts[router].ended += segments;
                (peers[first][router], peers[router][first]) = (true, true);
            }
        }
    }
    for (count, peers) in counts.iter_mut().zip(peers) {
        count.peers = peers.into_iter().map(u128::from).sum();
    }
    counts
}

/// Adds the paths of `from`, one link longer, to those of `to`.
fn extend(paths: &mut [ByLength], from: usize, to: usize) {
    let shorter = paths[from];
    paths[to][1..].iter_mut().zip(shorter).for_each(|(sum, more)| *sum += more);
}

/// The routers that `first` reaches, nearest first, and the distance to each router.
fn shortest(network: &Network, first: usize) -> (Vec<usize>, Vec<u32>) {
    let mut distance = vec![u32::MAX; network.names.len()];
    distance[first] = 0;
    let mut order = Vec::new();
    let mut queue = BinaryHeap::from([Reverse((0, first))]);
    while let Some(Reverse((so_far, router))) = queue.pop() {
        if so_far > distance[router] {
            continue;
        }
        order.push(router);
        for link in &network.links[router] {
            let further = so_far + u32::from(link.cost);
            if further < distance[link.to] {
                distance[link.to] = further;
                queue.push(Reverse((further, link.to)));
            }
        }
    }
    (order, distance)
}

/// The sizes of the parts that `starts` lie in, when no path may pass `without`.
pub(crate) fn parts(
    network: &Network,
    starts: impl Iterator<Item = usize>,
    without: Option<usize>,
) -> Vec<usize> {
    let mut seen = vec![false; network.names.len()];
    without.into_iter().for_each(|router| seen[router] = true);
    let size = |start: usize| {
        let (mut size, mut queue) = (0, vec![start]);
        while let Some(router) = queue.pop() {
            if !std::mem::replace(&mut seen[router], true) {
                size += 1;
                queue.extend(network.links[router].iter().map(|link| link.to));
            }
        }
        size
    };
    starts.map(size).filter(|&size| size > 0).collect()
}

/// How many routers reach the larger part of the network only through `router`.
pub(crate) fn behind(network: &Network, router: usize) -> usize {
    let sizes = parts(network, network.links[router].iter().map(|link| link.to), Some(router));
    sizes.iter().sum::<usize>() - sizes.iter().max().unwrap_or(&0)
}
