//! The command line.

use std::{
    collections::BTreeSet,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use fatih_common::slot::SLOTS;
use fatih_core::{
    identity::RouterId,
    routing::{Routing, World},
    segment::Plan,
    topology::Database,
};

use crate::{
    Network,
    report::{self, Exact, Report},
};

const FAILED: u8 = 1;
const BAD_INPUT: u8 = 2;

/// Estimate what Fatih costs on a network
#[derive(Clone, Debug, clap::Args)]
pub struct Args {
    /// A Rocketfuel, GML or GraphML map [default: the running FRR's database]
    pub file: Option<PathBuf>,
    /// The most adjacent faulty routers
    #[arg(short, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=7))]
    pub k: u8,
    /// Route by hop count, ignoring the links' weights
    #[arg(long)]
    pub hop_count: bool,
    /// Packets a second through each router, for the estimate of memory
    #[arg(long, value_name = "PACKETS", default_value_t = 10_000)]
    pub rate: u32,
    /// The length of a round
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = round)]
    pub round: Duration,
    /// Whose bundles to work out as its agent would [default: the router on most segments]
    #[arg(long, value_name = "NAME")]
    pub router: Option<String>,
    /// Print JSON, with every router's figures
    #[arg(long)]
    pub json: bool,
}

fn round(text: &str) -> anyhow::Result<Duration> {
    let round = fatih_text::parse_duration(text)?;
    let allowed = Duration::from_millis(1)..=Duration::from_secs(3600);
    ensure!(allowed.contains(&round), "a round lasts from 1ms to 1h");
    Ok(round)
}

/// Runs `fatih plan`. `live` reads the running FRR, and is called only if no file is named.
pub fn run(args: &Args, live: impl FnOnce() -> anyhow::Result<Database>) -> ExitCode {
    match print(args, live, &mut io::BufWriter::new(io::stdout().lock())) {
        Ok(()) => ExitCode::SUCCESS,
        Err((status, error)) => {
            eprintln!("error: {error:#}");
            ExitCode::from(status)
        }
    }
}

/// [`run`], printing to `out`. An error comes with its exit status.
pub fn print(
    args: &Args,
    live: impl FnOnce() -> anyhow::Result<Database>,
    out: &mut impl Write,
) -> Result<(), (u8, anyhow::Error)> {
    let failed = |error| (FAILED, error);
    let (mut network, running) = match &args.file {
        Some(file) => (Network::read(file).map_err(|error| (BAD_INPUT, error.into()))?, None),
        None => {
            let database = live().context("no FILE was named, and FRR cannot be read");
            let routing = database.and_then(routing).map_err(failed)?;
            (Network::of(&routing), Some(routing))
        }
    };
    if network.pairs().next().is_none() {
        return Err(failed(anyhow!(
            "OSPF knows no links yet; wait for a neighbour, or name a FILE"
        )));
    }
    if args.hop_count {
        network = network.by_hop_count();
    }
    let mut report = Report::new(&network, args);
    let scopes = running.iter().flat_map(|routing| routing.world().database.keys());
    if scopes.filter_map(|scope| scope.area).collect::<BTreeSet<_>>().len() > 1 {
        report.notes.push("the table treats this router's OSPF areas as one".into());
    }
    let name = args.router.as_deref().unwrap_or(report.hub());
    let number = find(&network, name).map_err(|error| (BAD_INPUT, error))?;
    let running = running.filter(|_| !args.hop_count);
    let routing = running.map_or_else(|| routing(network.database()), Ok);
    match routing.and_then(|routing| exact(routing, &network, number, args)) {
        Ok(exact) => {
            if exact.bundles > SLOTS {
                report.notes.push(format!("an agent has room for only {SLOTS} bundles; lower k"));
            }
            report.router = Some(exact);
        }
        Err(error) => report.notes.push(format!("an agent could not watch this network: {error}")),
    }
    let written = if args.json {
        serde_json::to_writer(&mut *out, &report).map_err(Into::into).and_then(|()| writeln!(out))
    } else {
        report.write(out)
    };
    match written.and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot print the plan").map_err(failed),
    }
}

fn find(network: &Network, name: &str) -> anyhow::Result<usize> {
    network.names.iter().position(|known| known == name).ok_or_else(|| {
        match fatih_text::nearest(name, &network.names).map(fatih_text::printable) {
            Some(near) => anyhow!("no router is named `{name}`; did you mean `{near}`?"),
            None => anyhow!("no router is named `{name}`; --json lists them all"),
        }
    })
}

/// The routes when every router has an agent.
fn routing(database: Database) -> anyhow::Result<Routing> {
    let adverts = database.values().flat_map(|area| area.adverts());
    let agents: BTreeSet<RouterId> = adverts.map(|advert| advert.author).collect();
    Ok(Routing::new(World { database, agents, ..World::default() })?)
}

fn exact(routing: Routing, network: &Network, number: usize, args: &Args) -> anyhow::Result<Exact> {
    let router = routing.routers()[number];
    let plan = Plan::new(Arc::new(routing), router, args.k)?;
    let name = |id| &network.names[plan.routing.routers().partition_point(|other| other < id)];
    let bundles = plan.duties.iter().map(|duty| &duty.bundle);
    Ok(Exact {
        name: network.names[number].clone(),
        bundles: bundles.len(),
        open_bundles: bundles.clone().filter(|bundle| bundle.open).count(),
        segments: bundles.flat_map(|bundle| &bundle.paths).collect::<BTreeSet<_>>().len(),
        memory_bytes: report::memory(args, plan.duties.len() as u128),
        exchange_bytes_per_second: report::exchange(args, plan.duties.len() as u128),
        connections: plan.peers(router).len(),
        unwatched: plan.unwatched.iter().map(|(id, length)| (name(id).clone(), *length)).collect(),
    })
}
