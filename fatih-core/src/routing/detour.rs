//! Routes around suspected segments, and around nothing else.
//!
//! Whether a hop is safe depends on where the packet has been, so detours are by source and
//! destination. Only pairs whose traffic crosses a suspected segment get one.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    net::IpAddr,
};

use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Hop, Node, Nodes, Range, Routing, Way, graph::distances, way::Patch};
use crate::types::{RouterId, address, number};

/// How many partial paths one search may try.
const EFFORT: usize = 20_000;

/// What became of the traffic on a suspected segment. The worst case among its pairs counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    /// It takes a detour.
    Detoured,
    /// Some of it has no other way, and stays.
    NoWay,
    /// Some of it has another way only through a router that does not install detours.
    NeedsAgent,
}

/// One router's detours: for a source and a destination prefix, the next routers.
pub type Steering = BTreeMap<(IpNet, IpNet), Vec<RouterId>>;

pub(super) fn plan(routing: &mut Routing) {
    let nodes = |path: &Vec<RouterId>| path.iter().map(|&router| routing.node(router)).collect();
    let avoid: Vec<Vec<Node>> = routing.world.avoid.iter().filter_map(nodes).collect();
    if avoid.is_empty() {
        return;
    }
    let steers = |router| routing.world.statements.get(router).is_some_and(|s| s.steers);
    let steers: Vec<bool> = routing.routers.iter().map(steers).collect();
    let mut outcomes = vec![None; avoid.len()];
    let mut detours = Vec::new();
    for destination in 1..routing.destinations.len() as u16 {
        let family = routing.destinations[usize::from(destination)].family;
        let mut estimate = None;
        for source in 1..routing.sources.len() as u16 {
            if routing.sources[usize::from(source)].family != family {
                continue;
            }
            let Some(way) = routing.way(source, destination) else {
                continue;
            };
            let crossed = crossed(way, way.entries, &avoid);
            if crossed.is_empty() {
                continue;
            }
            let links = &routing.links[family as usize];
            let estimate = estimate.get_or_insert_with(|| estimate_for(way, links));
            let overloaded = &routing.overloaded[family as usize];
            let search = Search { way, avoid: &avoid, links, overloaded, estimate };
            let (patches, failure) = search.solve(&steers);
            let left = self::crossed(Way { patches: &patches, ..way }, way.entries, &avoid);
            for at in crossed {
                let outcome = if left.contains(&at) { failure } else { Outcome::Detoured };
                outcomes[at] = outcomes[at].max(Some(outcome));
            }
            detours.push(((source, destination), patches));
        }
    }
    routing.patches.extend(detours);
    for (path, outcome) in avoid.iter().zip(outcomes) {
        let path = path.iter().map(|&node| routing.router(node)).collect();
        routing.outcomes.extend(outcome.map(|outcome| (path, outcome)));
    }
}

/// Which of the segments to avoid are used by traffic that enters at `entries`.
fn crossed(way: Way, entries: &[Node], avoid: &[Vec<Node>]) -> Vec<usize> {
    let followed =
        |path: &[Node]| path.windows(2).all(|link| way.hop(link[0]).next.contains(&link[1]));
    let mut crossed: Vec<_> = (0..avoid.len()).filter(|&at| followed(&avoid[at])).collect();
    if !crossed.is_empty() {
        let mut reached = Vec::new();
        Way { entries, ..way }.reach(&mut reached);
        crossed.retain(|&at| reached.contains(&avoid[at][0]));
    }
    crossed
}

fn delivers(hop: &Hop) -> bool {
    hop.routed && hop.next.is_empty() && !hop.diverts
}

/// Each router's distance from the nearest one that delivers the traffic.
fn estimate_for(way: Way, links: &[Vec<(Node, u32)>]) -> Vec<u32> {
    let mut backwards = vec![Vec::new(); links.len()];
    for (from, links) in (0..).zip(links) {
        links.iter().for_each(|&(to, cost)| backwards[usize::from(to)].push((from, cost)));
    }
    let usual = Way { patches: &[], ..way };
    let ends: Vec<_> = (0..links.len() as Node).filter(|&node| delivers(usual.hop(node))).collect();
    distances(&backwards, &ends, |_| true)
}

/// Whether some router, reached or not, could pass a packet back to itself.
fn loops(way: Way) -> bool {
    fn returns(way: Way, node: Node, on_path: &mut Vec<Node>, done: &mut FxHashSet<Node>) -> bool {
        if on_path.contains(&node) {
            return true;
        }
        if !done.insert(node) {
            return false;
        }
        on_path.push(node);
        let found = way.hop(node).next.iter().any(|&next| returns(way, next, on_path, done));
        on_path.pop();
        found
    }
    let mut done = FxHashSet::default();
    way.patches.iter().any(|patch| returns(way, patch.node, &mut Vec::new(), &mut done))
}

struct Search<'a> {
    way: Way<'a>,
    avoid: &'a [Vec<Node>],
    links: &'a [Vec<(Node, u32)>],
    overloaded: &'a [bool],
    estimate: &'a [u32],
}

impl Search<'_> {
    /// Finds the pair's patches, and says why some of its traffic stays, if any does.
    fn solve(&self, steers: &[bool]) -> (Vec<Patch>, Outcome) {
        let mut patches = self.way.patches.to_vec();
        let mut failure = Outcome::NoWay;
        for &entry in self.way.entries {
            let way = Way { patches: &patches, ..self.way };
            if crossed(way, &[entry], self.avoid).is_empty() {
                continue;
            }
            // The routers of traffic that is safe already must go on as they do.
            let clean = |entry: &Node| crossed(way, &[*entry], self.avoid).is_empty();
            let mut safe: Vec<_> = way.entries.iter().copied().filter(clean).collect();
            let mut fixed = Vec::new();
            Way { entries: &safe, ..way }.reach(&mut fixed);
            safe.push(entry);
            // A router's own policy routes come before Fatih's.
            let free = |node: Node| {
                !fixed.contains(&node) && self.way.patches.iter().all(|p| p.node != node)
            };
            let able = |node: Node| free(node) && steers[usize::from(node)];
            match self.detour(way, entry, &safe, &able) {
                Some(found) => patches = found,
                None if self.detour(way, entry, &safe, &free).is_some() => {
                    failure = Outcome::NeedsAgent
                }
                None => {}
            }
        }
        (patches, failure)
    }

    /// A* over paths without repeats, in which only `able` routers may leave their usual hops.
    fn detour(
        &self,
        way: Way,
        entry: Node,
        safe: &[Node],
        able: &dyn Fn(Node) -> bool,
    ) -> Option<Vec<Patch>> {
        // The cheapest path to a router may block the only way on, so a few more get their turn,
        // and if that fails, all that the effort allows.
        [4, usize::MAX].into_iter().find_map(|turns| {
            let mut visits = FxHashMap::<Vec<Node>, usize>::default();
            let mut queue = BinaryHeap::from([Reverse((0, 0, vec![entry]))]);
            let mut pruned = false;
            for _ in 0..EFFORT {
                let Some(Reverse((_, cost, path))) = queue.pop() else {
                    return (!pruned).then_some(None);
                };
                let node = path[path.len() - 1];
                let hop = way.hop(node);
                if hop.next.is_empty() {
                    match self.pin(way, &path, safe, able) {
                        Some(patches) if delivers(hop) => return Some(Some(patches)),
                        _ => continue,
                    }
                }
                let visits = visits.entry(self.state(&path).to_vec()).or_default();
                *visits += 1;
                if *visits > turns {
                    pruned = true;
                    continue;
                }
                for &(next, step) in &self.links[usize::from(node)] {
                    let is_closed = self.overloaded[usize::from(next)] && !delivers(way.hop(next));
                    if path.contains(&next)
                        || (is_closed || !able(node)) && !hop.next.contains(&next)
                    {
                        continue;
                    }
                    let longer = [&path[..], &[next]].concat();
                    if !self.avoid.iter().any(|bad| longer.ends_with(bad)) {
                        let cost = cost + u64::from(step);
                        let bound = cost + u64::from(self.estimate[usize::from(next)]);
                        queue.push(Reverse((bound, cost, longer)));
                    }
                }
            }
            None
        })?
    }

    /// As much of a path's end as matters for what may follow it.
    fn state<'p>(&self, path: &'p [Node]) -> &'p [Node] {
        let mut ends = (0..path.len() - 1).map(|from| &path[from..]);
        let begun = ends.find(|end| self.avoid.iter().any(|bad| bad.starts_with(end)));
        begun.unwrap_or(&path[path.len() - 1..])
    }

    /// The fewest patches that send traffic along `path` and keep that of `safe` entries clean.
    fn pin(
        &self,
        way: Way,
        path: &[Node],
        safe: &[Node],
        able: &dyn Fn(Node) -> bool,
    ) -> Option<Vec<Patch>> {
        let sound = |patches: &[Patch]| {
            let way = Way { patches, ..way };
            crossed(way, safe, self.avoid).is_empty() && !loops(way)
        };
        let mut patches = way.patches.to_vec();
        let first_new = patches.len();
        for link in
            path.windows(2).filter(|link| able(link[0]) && way.hop(link[0]).next[..] != [link[1]])
        {
            let hop = Hop { next: Nodes::from_slice(&link[1..]), routed: true, diverts: false };
            patches.push(Patch { node: link[0], hop, detour: true });
        }
        if !sound(&patches) {
            return None;
        }
        // Give back the equal-cost hops that do no harm.
        for at in (first_new..patches.len()).rev() {
            let usual = &way.hop(patches[at].node).next;
            if !usual.contains(&patches[at].hop.next[0]) {
                continue;
            }
            for &next in usual {
                if let Err(place) = patches[at].hop.next.binary_search(&next) {
                    patches[at].hop.next.insert(place, next);
                    if !sound(&patches) {
                        patches[at].hop.next.remove(place);
                    }
                }
            }
            if patches[at].hop.next == *usual {
                patches.remove(at);
            }
        }
        Some(patches)
    }
}

impl Routing {
    /// The detours that `router` must install.
    pub fn steering(&self, router: RouterId) -> Steering {
        let mut steering = Steering::new();
        let Some(node) = self.node(router) else { return steering };
        let (mut sources, mut destinations) = (FxHashMap::default(), FxHashMap::default());
        for (&(source, destination), patches) in &self.patches {
            let Some(patch) = patches.iter().rfind(|patch| patch.node == node && patch.detour)
            else {
                continue;
            };
            let next: Vec<_> = patch.hop.next.iter().map(|&next| self.router(next)).collect();
            let from =
                sources.entry(source).or_insert_with(|| self.prefixes(|r| r.source == source));
            let to = destinations
                .entry(destination)
                .or_insert_with(|| self.prefixes(|range| range.destination == destination));
            for &from in from.iter() {
                steering.extend(to.iter().map(|&to| ((from, to), next.clone())));
            }
        }
        steering
    }

    /// How many routers must change their hop for this traffic, one after the other, before
    /// `router` can do so without making a loop: those further along its new path go first.
    pub fn turn(
        &self,
        before: &Self,
        router: RouterId,
        source: IpAddr,
        destination: IpAddr,
    ) -> usize {
        let Some((way, node)) =
            self.way_between(number(source), number(destination)).zip(self.node(router))
        else {
            return 0;
        };
        let changed = |node: Node| {
            let router = self.router(node);
            self.next_hops(router, source, destination)
                != before.next_hops(router, source, destination)
        };
        fn ahead(
            way: Way,
            node: Node,
            changed: &dyn Fn(Node) -> bool,
            known: &mut FxHashMap<Node, usize>,
        ) -> usize {
            if let Some(&turn) = known.get(&node) {
                return turn;
            }
            known.insert(node, 0);
            let next = way.hop(node).next.iter();
            let turn = next
                .map(|&next| ahead(way, next, changed, known) + usize::from(changed(next)))
                .max();
            known.insert(node, turn.unwrap_or(0));
            turn.unwrap_or(0)
        }
        ahead(way, node, &changed, &mut FxHashMap::default())
    }

    /// The prefixes that make up exactly the chosen ranges.
    fn prefixes(&self, chosen: impl Fn(&Range) -> bool) -> Vec<IpNet> {
        let mut prefixes = Vec::new();
        for (at, range) in self.ranges.iter().enumerate().filter(|(_, range)| chosen(range)) {
            let last = self.ranges.get(at + 1).map_or(u128::MAX, |next| next.start - 1);
            match (address(range.start), address(last)) {
                (IpAddr::V4(first), IpAddr::V4(last)) => {
                    prefixes.extend(Ipv4Subnets::new(first, last, 0).map(IpNet::V4));
                }
                _ => prefixes
                    .extend(Ipv6Subnets::new(range.start.into(), last.into(), 0).map(IpNet::V6)),
            }
        }
        IpNet::aggregate(&prefixes)
    }
}
