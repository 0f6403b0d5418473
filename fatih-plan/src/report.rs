//! The cost of a deployment, for people and for programs.

use std::{
    cmp::Reverse,
    io::{self, Write},
};

use fatih_text::printable;
use serde::Serialize;

use crate::{Args, Network, census};

const RECORD_BYTES: u128 = 72;
const ROUNDS_HELD: u128 = 4;
const BYTES_PER_END: u128 = 2048;
const BYTES_PER_CLEAN_ROUND: u128 = 1024;
/// WATCHERS keeps this many counters for each neighbour and destination.
const WATCHERS_COUNTERS: usize = 7;
/// How many items of a list are shown to people.
const NAMED: usize = 10;

/// What one router pays; or, with [`Spread`], what all do.
#[derive(Serialize)]
struct Costs<T> {
    peers: T,
    segments: T,
    memory_bytes: T,
    exchange_bytes_per_second: T,
    pi2_segments: T,
    watchers_counters: T,
}

#[derive(Serialize)]
struct Spread {
    mean: f64,
    median: f64,
    max: u64,
    busiest: String,
}

#[derive(Serialize)]
struct Router {
    name: String,
    neighbours: usize,
    #[serde(flatten)]
    costs: Costs<u64>,
}

#[derive(Serialize)]
struct Unavoidable {
    name: String,
    cuts_off: usize,
}

/// One router's plan as its agent computes it.
#[derive(Serialize)]
pub(crate) struct Exact {
    pub name: String,
    pub bundles: usize,
    pub open_bundles: usize,
    pub segments: usize,
    pub connections: usize,
    pub memory_bytes: u64,
    pub exchange_bytes_per_second: u64,
    /// Neighbours through which some segments have no bundle, and the routers on those.
    pub unwatched: Vec<(String, usize)>,
}

#[derive(Serialize)]
pub(crate) struct Report {
    v: u8,
    routers: usize,
    links: usize,
    k: u8,
    hop_count: bool,
    rate: u32,
    round_seconds: f64,
    #[serde(flatten)]
    costs: Costs<Spread>,
    no_way_round: Vec<Unavoidable>,
    pub notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub router: Option<Exact>,
    per_router: Vec<Router>,
}

impl Report {
    pub fn new(network: &Network, args: &Args) -> Self {
        let routers = network.names.len();
        let router = |(number, count): (usize, census::Count)| {
            let neighbours = network.links[number].len();
            let costs = Costs::new(args, count, WATCHERS_COUNTERS * neighbours * routers);
            Router { name: network.names[number].clone(), neighbours, costs }
        };
        let all: Vec<_> =
            census::count(network, args.k).into_iter().enumerate().map(router).collect();
        let mut no_way_round: Vec<_> = (0..)
            .zip(&network.names)
            .map(|(at, name)| Unavoidable {
                name: name.clone(),
                cuts_off: census::behind(network, at),
            })
            .filter(|router| router.cuts_off > 0)
            .collect();
        no_way_round.sort_by_key(|router| Reverse(router.cuts_off));
        Self {
            v: 1,
            routers,
            links: network.pairs().count(),
            k: args.k,
            hop_count: args.hop_count,
            rate: args.rate,
            round_seconds: args.round.as_secs_f64(),
            costs: Costs {
                peers: Spread::new(&all, |c| c.peers),
                segments: Spread::new(&all, |c| c.segments),
                memory_bytes: Spread::new(&all, |c| c.memory_bytes),
                exchange_bytes_per_second: Spread::new(&all, |c| c.exchange_bytes_per_second),
                pi2_segments: Spread::new(&all, |c| c.pi2_segments),
                watchers_counters: Spread::new(&all, |c| c.watchers_counters),
            },
            no_way_round,
            notes: notes(network, &all),
            router: None,
            per_router: all,
        }
    }

    /// The router that is on the most segments.
    pub fn hub(&self) -> &str {
        &self.costs.pi2_segments.busiest
    }

    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let Self { routers, links, k, rate, round_seconds, costs, .. } = self;
        let metric = if self.hop_count { "hop count" } else { "cost" };
        writeln!(out, "{routers} routers and {links} links, routed by {metric}")?;
        writeln!(
            out,
            "k = {k}, rounds of {round_seconds} s, {rate} packets/s through each router"
        )?;
        writeln!(
            out,
            "\n{:<20}{:>12}{:>12}{:>12}  busiest",
            "per router", "mean", "median", "max"
        )?;
        let count = |number: f64| ((number * 10.0).round() / 10.0).to_string();
        let rows = [
            ("peers", &costs.peers, count as fn(f64) -> String),
            ("segments", &costs.segments, count),
            ("memory", &costs.memory_bytes, bytes),
            ("exchange per second", &costs.exchange_bytes_per_second, bytes),
            ("Pi(2) segments", &costs.pi2_segments, count),
            ("WATCHERS counters", &costs.watchers_counters, count),
        ];
        for (title, spread, show) in rows {
            let [mean, median, max] = [spread.mean, spread.median, spread.max as f64].map(show);
            let busiest = printable(&spread.busiest);
            writeln!(out, "{title:<20}{mean:>12}{median:>12}{max:>12}  {busiest}")?;
        }
        if let Some(exact) = &self.router {
            let Exact { name, bundles, open_bundles, segments, connections, unwatched, .. } = exact;
            writeln!(out, "\nThe agent on {}:", printable(name))?;
            writeln!(out, "  bundles: {bundles} ({open_bundles} judged for loss only)")?;
            writeln!(out, "  segments in them: {segments}\n  connections: {connections}")?;
            writeln!(out, "  memory: {}", bytes(exact.memory_bytes as f64))?;
            let exchange = bytes(exact.exchange_bytes_per_second as f64);
            writeln!(out, "  exchange per second: {exchange}")?;
            for (neighbour, length) in unwatched.iter().take(NAMED) {
                let via = printable(neighbour);
                writeln!(out, "  unwatched: some segments of {length} routers through {via}")?;
            }
            more(out, unwatched.len())?;
        }
        match self.no_way_round.len() {
            0 => writeln!(out, "\nThere is a way round every router.")?,
            count => writeln!(out, "\nRouters with no way round them: {count}")?,
        }
        for Unavoidable { name, cuts_off } in self.no_way_round.iter().take(NAMED) {
            writeln!(out, "  {} cuts off {cuts_off}", printable(name))?;
        }
        more(out, self.no_way_round.len())?;
        self.notes.iter().try_for_each(|note| writeln!(out, "\nNote: {note}"))
    }
}

fn more(out: &mut impl Write, listed: usize) -> io::Result<()> {
    match listed.saturating_sub(NAMED) {
        0 => Ok(()),
        more => writeln!(out, "  and {more} more, which --json lists"),
    }
}

impl Costs<u64> {
    fn new(args: &Args, count: census::Count, watchers_counters: usize) -> Self {
        Self {
            peers: fit(count.peers),
            segments: fit(count.ended),
            memory_bytes: memory(args, count.ended),
            exchange_bytes_per_second: exchange(args, count.ended),
            pi2_segments: fit(count.on),
            watchers_counters: watchers_counters as u64,
        }
    }
}

/// The bytes that a router holds for the bundles that it ends.
pub(crate) fn memory(args: &Args, bundles: u128) -> u64 {
    // A packet is recorded for each length of segment, as it arrives and as it leaves.
    let records_per_second = u128::from(args.rate) * bundles.min(2 * u128::from(args.k));
    let records = records_per_second * ROUNDS_HELD * args.round.as_millis() / 1000;
    fit(records * RECORD_BYTES + bundles * BYTES_PER_END)
}

/// The most bytes a second that their clean rounds take.
pub(crate) fn exchange(args: &Args, bundles: u128) -> u64 {
    fit(bundles * BYTES_PER_CLEAN_ROUND * 1000 / args.round.as_millis())
}

fn fit(number: u128) -> u64 {
    u64::try_from(number).unwrap_or(u64::MAX)
}

impl Spread {
    /// `routers` is not empty, since a network has a link.
    fn new(routers: &[Router], cost: fn(&Costs<u64>) -> u64) -> Self {
        let mut sorted: Vec<_> =
            routers.iter().map(|r| (cost(&r.costs), Reverse(&r.name))).collect();
        sorted.sort_unstable();
        let count = sorted.len();
        let (max, Reverse(busiest)) = sorted[count - 1];
        Self {
            mean: sorted.iter().map(|router| router.0 as f64).sum::<f64>() / count as f64,
            median: (sorted[(count - 1) / 2].0 as f64).midpoint(sorted[count / 2].0 as f64),
            max,
            busiest: busiest.clone(),
        }
    }
}

fn notes(network: &Network, routers: &[Router]) -> Vec<String> {
    let parts = census::parts(network, 0..routers.len(), None).len();
    let notes = [
        (parts > 1).then(|| format!("the network is in {parts} parts with no link between them")),
        network.rounded.then(|| "the weights were rounded to fit OSPF's 16-bit costs".into()),
    ];
    notes.into_iter().flatten().collect()
}

fn bytes(count: f64) -> String {
    let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")].map(|(bits, name)| (2f64.powi(bits), name));
    match units.iter().find(|(size, _)| count >= *size) {
        Some((size, name)) => format!("{:.1} {name}", count / size),
        None => format!("{count:.0} B"),
    }
}
