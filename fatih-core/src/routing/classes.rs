//! Cuts the address space into ranges, and sorts those into classes.

mod columns;

use columns::{Columns, Numbering};
use fatih_common::table::SOURCES;
use ipnet::IpNet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    Claimed, Destination, Hop, Node, Nodes, Routing, Source, TooLarge, igp::Igp, way::Patch,
};
use crate::types::{Claim, Family, Override, span};

const MAX_DESTINATIONS: usize = 1 << 14;
const IPV4: Span = (0xffff << 32, (0xffff << 32) + 0xffff_ffff);

/// The first and last address of a prefix.
type Span = (u128, u128);

/// The addresses from `start` up to the next range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Range {
    /// The first address.
    pub start: u128,
    /// Its class as a source; zero if it has no route.
    pub source: u16,
    /// Its class as a destination; zero if it has no route.
    pub destination: u16,
}

/// Something that is known about a prefix. Where prefixes are equal, later ones are further in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Layer {
    /// IPv4 lies inside IPv6's numbers, but inherits nothing from there.
    Ipv4,
    Igp {
        known: u32,
        link: bool,
    },
    Route(u32),
    Selector(u32),
    Owner(Node),
    Claimed(Node),
}

/// What follows from a prefix's origins.
struct Known {
    column: u32,
    attached: Nodes,
    entries: Nodes,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct SourceKey {
    family: Family,
    entries: Nodes,
    /// The policy routes that select it.
    selected_by: SmallVec<[u32; 2]>,
    claimed_by: Option<Node>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct DestinationKey {
    family: Family,
    /// The covering prefixes' columns, longest first; joined, where no override lies between.
    chain: SmallVec<[u32; 2]>,
    /// The covering overrides, longest first, each with how many of `chain` are longer.
    routes: SmallVec<[(u32, u32); 2]>,
    claimed_by: Option<Node>,
}

impl SourceKey {
    fn new(family: Family) -> Self {
        Self { family, entries: Nodes::new(), selected_by: SmallVec::new(), claimed_by: None }
    }
}

impl DestinationKey {
    fn new(family: Family) -> Self {
        Self { family, chain: SmallVec::new(), routes: SmallVec::new(), claimed_by: None }
    }
}

struct Builder<'a> {
    routing: &'a Routing,
    known: Vec<Known>,
    columns: Columns,
    routes: Vec<(Node, &'a Override)>,
    sources: Numbering<SourceKey>,
    destinations: Numbering<DestinationKey>,
    ranges: Vec<Range>,
}

pub(super) fn assign(routing: &mut Routing, claimed: &Claimed) -> Result<(), TooLarge> {
    let mut igp = Igp::new(routing);
    let family = Family::Ipv4;
    let statements = routing.world.statements.iter();
    let routes =
        statements.filter_map(|(&router, statement)| Some((routing.node(router)?, statement)));
    let mut builder = Builder {
        routing,
        known: Vec::new(),
        columns: Columns::new(routing.routers.len()),
        routes: routes.flat_map(|(node, s)| s.overrides.iter().map(move |r| (node, r))).collect(),
        sources: Numbering::starting_with(SourceKey::new(family)),
        destinations: Numbering::starting_with(DestinationKey::new(family)),
        ranges: Vec::new(),
    };
    let layers = builder.layers(&mut igp, claimed)?;
    builder.sweep(layers)?;
    if builder.sources.values.len() > SOURCES {
        return Err(TooLarge { what: "classes of sources", limit: SOURCES });
    }
    if builder.destinations.values.len() > MAX_DESTINATIONS {
        return Err(TooLarge { what: "classes of destinations", limit: MAX_DESTINATIONS });
    }

    let keys = builder.destinations.values.clone();
    let mut destinations: Vec<_> = keys.iter().map(|key| builder.destination(key)).collect();
    let source = |key: &SourceKey| Source {
        family: key.family,
        entries: key.entries.clone(),
        digest: 0,
        claimed_by: key.claimed_by,
    };
    let mut sources: Vec<_> = builder.sources.values.iter().map(source).collect();
    let patches = builder.patches(&destinations, &builder.columns.hops.values);
    let (ranges, hops) = (builder.ranges, builder.columns.hops);
    for (at, range) in ranges.iter().enumerate() {
        let end = ranges.get(at + 1).map_or(u128::MAX, |next| next.start);
        let share = scramble(end).wrapping_sub(scramble(range.start));
        let source = &mut sources[usize::from(range.source)].digest;
        *source = source.wrapping_add(share);
        let destination = &mut destinations[usize::from(range.destination)].digest;
        *destination = destination.wrapping_add(share.wrapping_mul(0x2545_f491_4f6c_dd1d));
    }
    let routers = routing.routers.len();
    routing.links = [Family::Ipv4, Family::Ipv6].map(|family| igp.links(family, routers));
    routing.overloaded = [Family::Ipv4, Family::Ipv6].map(|family| igp.overloaded(family, routers));
    (routing.sources, routing.destinations) = (sources, destinations);
    (routing.ranges, routing.hops, routing.patches) = (ranges, hops.values, patches);
    Ok(())
}

fn scramble(address: u128) -> u64 {
    let mix = |x: u64| (x ^ x >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mix(mix(mix((address >> 64) as u64) ^ address as u64))
}

impl Builder<'_> {
    /// Every layer with its first and last address, outer ones first.
    fn layers(&mut self, igp: &mut Igp, claimed: &Claimed) -> Result<Vec<(Span, Layer)>, TooLarge> {
        let mut layers = vec![(IPV4, Layer::Ipv4)];
        let mut add = |prefix: IpNet, layer| {
            let (first, last) = span(prefix);
            if prefix.addr().is_ipv4() || first < IPV4.0 || last > IPV4.1 {
                layers.push(((first, last), layer));
            }
        };
        let mut numbers = FxHashMap::default();
        for (prefix, origins) in &igp.origins(self.routing) {
            let family = Family::of(prefix.addr());
            let known = *numbers.entry(origins).or_insert(self.known.len() as u32);
            if known as usize == self.known.len() {
                self.known.push(Known {
                    column: self.columns.of(|node| igp.route(node, family, origins))?,
                    attached: origins.attached(),
                    entries: igp.entries(family, origins),
                });
            }
            let host_bits = prefix.max_prefix_len() - prefix.prefix_len();
            let link = matches!(host_bits, 1 | 2) && self.known[known as usize].attached.len() > 1;
            add(*prefix, Layer::Igp { known, link });
        }
        for (at, (_, route)) in (0..).zip(&self.routes) {
            add(route.destination, Layer::Route(at));
            route.source.into_iter().for_each(|source| add(source, Layer::Selector(at)));
        }
        let world = &self.routing.world;
        let adverts = world.database.values().flat_map(|area| area.adverts());
        let advertised = adverts.filter_map(|advert| match advert.claim {
            Claim::Address(address) => Some((advert.author, address)),
            _ => None,
        });
        let stated =
            world.statements.iter().flat_map(|(&r, s)| s.addresses.iter().map(move |&a| (r, a)));
        for (router, address) in advertised.chain(stated) {
            self.routing
                .node(router)
                .into_iter()
                .for_each(|node| add(address.into(), Layer::Owner(node)));
        }
        for &(prefix, router) in claimed {
            self.routing
                .node(router)
                .into_iter()
                .for_each(|node| add(prefix, Layer::Claimed(node)));
        }
        layers.sort_unstable_by_key(|&((first, last), layer)| (first, !last, layer));
        Ok(layers)
    }

    fn sweep(&mut self, layers: Vec<(Span, Layer)>) -> Result<(), TooLarge> {
        let mut stack: Vec<(u128, Layer)> = Vec::new();
        self.ranges.push(Range::default());
        for next in layers.into_iter().map(Some).chain([None]) {
            let until = next.map_or(u128::MAX, |((first, _), _)| first);
            while let Some((last, _)) = stack.pop_if(|(last, _)| *last < until) {
                self.mark(last + 1, &stack)?;
            }
            if let Some(((first, last), layer)) = next {
                stack.push((last, layer));
                self.mark(first, &stack)?;
            }
        }
        self.ranges.dedup_by_key(|range| (range.source, range.destination));
        Ok(())
    }

    /// Starts a range that is covered by the layers on `stack`.
    fn mark(&mut self, start: u128, stack: &[(u128, Layer)]) -> Result<(), TooLarge> {
        let family = if (IPV4.0..=IPV4.1).contains(&start) { Family::Ipv4 } else { Family::Ipv6 };
        let (mut source, mut destination) = (SourceKey::new(family), DestinationKey::new(family));
        let mut owners = Nodes::new();
        for &(_, layer) in stack.iter().rev() {
            match layer {
                Layer::Ipv4 => break,
                Layer::Owner(node) => owners.push(node),
                Layer::Claimed(node) if destination.chain.is_empty() => {
                    (source.claimed_by, destination.claimed_by) = (Some(node), Some(node))
                }
                Layer::Claimed(_) => {}
                Layer::Selector(route) => source.selected_by.push(route),
                Layer::Route(at) => {
                    destination.routes.push((at, destination.chain.len() as u32));
                    // What leaves the network at a router may well answer there.
                    let (node, route) = self.routes[at as usize];
                    if route.certain && route.exits && destination.chain.is_empty() {
                        source.entries.push(node);
                    }
                }
                Layer::Igp { known, link } => {
                    let known = &self.known[known as usize];
                    if destination.chain.is_empty() {
                        // A router can own an address only where it is attached, or it could
                        // make anyone's traffic look stray.
                        owners.retain(|owner| known.attached.contains(owner));
                        if !owners.is_empty() {
                            source.entries.clone_from(&owners);
                        } else if !link {
                            source.entries.extend_from_slice(&known.entries);
                        }
                    }
                    let depth = destination.chain.len() as u32;
                    let parted = destination.routes.last().is_some_and(|route| route.1 == depth);
                    match destination.chain.last_mut() {
                        Some(inner) if !parted => {
                            *inner = self.columns.over(*inner, known.column)?
                        }
                        _ => destination.chain.push(known.column),
                    }
                }
            }
        }
        source.entries.sort_unstable();
        source.entries.dedup();
        let mut range = Range { start, ..Range::default() };
        if !destination.chain.is_empty() {
            range.destination = self.destinations.number(destination) as u16;
            if !source.entries.is_empty() {
                range.source = self.sources.number(source) as u16;
            }
        }
        self.ranges.pop_if(|last| last.start == start);
        self.ranges.push(range);
        Ok(())
    }

    fn destination(&mut self, key: &DestinationKey) -> Destination {
        let usual = |columns: &Columns, node| {
            let mut hops = (0..).zip(&key.chain).map(|(depth, &at)| (depth, columns.hop(at, node)));
            hops.find(|&(_, hop)| hop != Columns::NO_ROUTE)
        };
        let nodes = 0..self.routing.routers.len() as Node;
        let mut hops: Vec<_> = nodes
            .map(|node| usual(&self.columns, node).map_or(Columns::NO_ROUTE, |h| h.1))
            .collect();
        let mut routes: Vec<_> =
            key.routes.iter().map(|&(at, longer)| (self.routes[at as usize], longer)).collect();
        routes.sort_by_key(|((node, _), _)| *node);
        for own in routes.chunk_by(|a, b| a.0.0 == b.0.0) {
            let node = own[0].0.0;
            let own = own.iter().map(|&((_, route), longer)| (route, longer));
            let depth = usual(&self.columns, node).map_or(u32::MAX, |(depth, _)| depth);
            let number = &mut hops[usize::from(node)];
            let mut hop = self.columns.hops.values[*number as usize].clone();
            if let Some((route, _)) =
                own.clone().find(|(route, longer)| route.certain && *longer <= depth)
            {
                hop = Hop::default();
                self.widen(&mut hop, node, route);
            }
            for (route, _) in own.filter(|(route, _)| !route.certain && route.source.is_none()) {
                self.widen(&mut hop, node, route);
            }
            *number = self.columns.hops.number(hop);
        }
        Destination { family: key.family, hops, digest: 0, claimed_by: key.claimed_by }
    }

    /// Adds a route's ways to a hop.
    fn widen(&self, hop: &mut Hop, node: Node, route: &Override) {
        let next =
            route.next.iter().map(|&router| self.routing.node(router).filter(|&n| n != node));
        hop.diverts |=
            route.exits || hop.routed && hop.next.is_empty() || next.clone().any(|n| n.is_none());
        hop.routed = true;
        hop.next.extend(next.flatten());
        hop.next.sort_unstable();
        hop.next.dedup();
    }

    /// The hops of policy routes that select by source.
    fn patches(
        &self,
        destinations: &[Destination],
        hops: &[Hop],
    ) -> FxHashMap<(u16, u16), Vec<Patch>> {
        let mut patches = FxHashMap::<_, Vec<Patch>>::default();
        let selected =
            (0..).zip(&self.sources.values).filter(|(_, key)| !key.selected_by.is_empty());
        for (source, from) in selected {
            for ((class, to), destination) in (0..).zip(&self.destinations.values).zip(destinations)
            {
                for (at, _) in to.routes.iter().filter(|(at, _)| from.selected_by.contains(at)) {
                    let (node, route) = self.routes[*at as usize];
                    let patches = patches.entry((source, class)).or_default();
                    if patches.last().is_none_or(|patch| patch.node != node) {
                        let earlier = patches.iter().rfind(|patch| patch.node == node);
                        let usual = &hops[destination.hops[usize::from(node)] as usize];
                        let hop = earlier.map_or(usual, |patch| &patch.hop).clone();
                        patches.push(Patch { node, hop, detour: false });
                    }
                    patches
                        .last_mut()
                        .into_iter()
                        .for_each(|patch| self.widen(&mut patch.hop, node, route));
                }
            }
        }
        patches
    }
}
