//! One run of `fatih plan`, from its arguments to its exit status.

use std::{
    collections::BTreeSet,
    io::{self, Write},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, anyhow};
use fatih_common::slot::SLOTS;
use fatih_core::{
    identity::RouterId,
    routing::{Routing, World},
    segment::Plan,
    topology::Database,
};

use crate::{
    Args, Network,
    report::{self, Exact, Report},
};

const FAILED: u8 = 1;
const BAD_INPUT: u8 = 2;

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
            "the IGP knows no links yet; wait for a neighbour, or name a FILE"
        )));
    }
    if args.hop_count {
        network = network.by_hop_count();
    }
    let mut report = Report::new(&network, args);
    let scopes = running.iter().flat_map(|routing| routing.world().database.keys());
    if scopes.filter_map(|scope| scope.area).collect::<BTreeSet<_>>().len() > 1 {
        report.notes.push("the table treats this router's areas and levels as one".into());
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
