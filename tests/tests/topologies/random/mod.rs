//! Seeded networks on real FRR. `FATIH_SEEDS=100..140` chooses other seeds.

mod kernels;
mod network;

use std::{collections::BTreeSet, net::IpAddr, ops::Range};

use anyhow::{Context, ensure};
use fatih_core::{
    identity::RouterId,
    routing::{Routing, World},
    topology::{Advert, Database},
};
use fatih_lab::{Lab, Packet, Result};
use fatih_tests::PATIENCE;

use self::{
    kernels::Kernels,
    network::{Shape, router_of},
};
use crate::never_logged;

/// The areas of all routers, which must agree where they share one.
fn database(lab: &Lab) -> Result<Database> {
    let mut all = Database::new();
    for router in lab.routers() {
        for (scope, area) in fatih_agent::frr::database(&lab.frr(router).vty_dir())? {
            let known = all.entry(scope).or_insert(area.clone());
            let only = |these: &[Advert], those: &[Advert]| {
                format!("{:?}", Vec::from_iter(these.iter().filter(|one| !those.contains(one))))
            };
            let (theirs, ours) = (known.adverts(), area.adverts());
            ensure!(
                *known == area,
                "{router} has {} for {} in {scope}",
                only(ours, theirs),
                only(theirs, ours)
            );
        }
    }
    Ok(all)
}

fn in_words(database: &Database) -> String {
    let lines = database.iter().flat_map(|(scope, area)| {
        area.adverts().iter().map(move |one| format!("{scope}: {} {:?}\n", one.author, one.claim))
    });
    lines.collect()
}

/// Compares the routes, and gives the number of those that lead to another router.
fn compare(lab: &Lab) -> Result<usize> {
    let routing = Routing::new(World { database: database(lab)?, ..World::default() })?;
    let (kernels, id) = (Kernels::read(lab)?, |router| RouterId(lab.router_id(router)));
    let is_global = |to: &IpAddr| !to.is_loopback() && !to.to_string().starts_with("fe80");
    let mut destinations = BTreeSet::from(["10.99.0.1".parse()?, "fd00:99::1".parse()?]);
    destinations.extend(kernels.owners.keys().copied().filter(is_global));
    destinations.extend(lab.hosts().flat_map(|host| lab.addresses(host)));
    let (mut compared, mut wrong) = (0, Vec::new());
    for router in lab.routers() {
        for &to in destinations.iter().filter(|to| kernels.owners.get(to) != Some(&router)) {
            let found = BTreeSet::from_iter(kernels.next_hops(router, to).into_iter().map(id));
            let expected = BTreeSet::from_iter(routing.next_hops(id(router), to, to));
            compared += usize::from(!found.is_empty());
            if found != expected {
                wrong.push(format!("{router} sends {to} to {found:?}, not to {expected:?}"));
            }
        }
    }
    ensure!(wrong.is_empty(), "{}\n{}", wrong.join("\n"), in_words(&routing.world().database));
    Ok(compared)
}

fn each_seed(usual: Range<u64>, test: fn(u64) -> Result<()>) -> Result<()> {
    let mut seeds = usual;
    if let Ok(text) = std::env::var("FATIH_SEEDS") {
        let (first, end) = text.split_once("..").context("FATIH_SEEDS is not like 100..140")?;
        seeds = first.parse()?..end.parse()?;
    }
    seeds.try_for_each(|seed| test(seed).with_context(|| format!("seed {seed}")))
}

fn routes_agree(seed: u64, shape: Shape) -> Result<()> {
    let (lab, mut last) = (network::start(seed, shape)?, Ok(0));
    if shape == Shape::Levels {
        lab.wait_until("the overload bit to spread", PATIENCE, || {
            let all = database(&lab).unwrap_or_default();
            Ok(all
                .values()
                .flat_map(|area| area.adverts())
                .any(|one| *one == Advert::no_transit(one.author)))
        })?;
    }
    // A border router translates an NSSA's routes some seconds after all else is still.
    _ = lab.wait_until("the routes to agree", PATIENCE, || {
        last = compare(&lab);
        Ok(last.is_ok())
    });
    let compared = last?;
    ensure!(compared > 100, "there are only {compared} routes");
    Ok(())
}

#[test]
fn in_plain_networks_the_database_alone_gives_every_route() -> Result<()> {
    each_seed(1..5, |seed| routes_agree(seed, Shape::Plain))
}

#[test]
fn under_isis_the_database_alone_gives_every_route() -> Result<()> {
    each_seed(1..4, |seed| routes_agree(seed, Shape::Levels))
}

/// The agents must state where FRR departs from the RFCs.
#[test]
fn in_redundant_networks_all_that_frr_delivers_is_validated() -> Result<()> {
    each_seed(2..4, |seed| {
        let lab = network::start(seed, Shape::Redundant)?;
        for host in lab.hosts() {
            lab.node(host).sh("nft 'add table inet mute
                add chain inet mute in { type filter hook input priority 0; }
                add rule inet mute in udp dport 6 drop'")?;
        }
        lab.agents().try_for_each(|agent| agent.start())?;
        lab.wait_ready()?;
        let judged = || -> Result<u64> {
            let statuses = lab.agents().map(|agent| agent.status()).collect::<Result<Vec<_>>>()?;
            Ok(statuses.iter().flat_map(|one| &one.segments).map(|one| one.counts.sent).sum())
        };
        let (before, mut turn) = (judged()?, 0u32);
        lab.wait_until("validated traffic", 2 * PATIENCE, || {
            turn += 1;
            send_between_all(&lab, turn)?;
            Ok(turn >= 20 && judged()? > before + 10_000)
        })?;
        lab.ensure_no_suspicion()?;
        never_logged(&lab, "topology-conflict")
    })
}

fn send_between_all(lab: &Lab, turn: u32) -> Result<()> {
    let kernels = Kernels::read(lab)?;
    let all = BTreeSet::from_iter(lab.hosts().flat_map(|host| lab.addresses(host)));
    for host in lab.hosts() {
        let (router, mut packets) = (router_of(host), Vec::new());
        for from in lab.addresses(host) {
            let others = all.iter().filter(|&&to| to != from && to.is_ipv4() == from.is_ipv4());
            for &to in others.filter(|&&to| kernels.delivers(router, to, 8)) {
                let payload = format!("{host} {turn}");
                packets
                    .extend((1..=5).map(|port| {
                        Packet::udp((from, port), (to, 6), payload.as_bytes()).bytes()
                    }));
            }
        }
        lab.inject(host, router, packets)?;
    }
    Ok(())
}
