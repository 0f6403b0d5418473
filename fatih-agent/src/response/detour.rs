//! Detours as policy routes: for each source prefix, one rule and one table.
//!
//! They carry Fatih's protocol number, so the kernel itself is the record of what to undo.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use fatih_core::routing::Steering;
use ipnet::IpNet;

use crate::{
    kernel::{
        Netlink,
        routes::{FATIH, NextHop, Route, Rule},
    },
    survey::Surroundings,
};

/// After any rule of the operator's that has a usual priority, and before the main table's.
const PRIORITY: u32 = 32_765;
const FIRST_TABLE: u32 = 2_410_000;
/// The kernel tries the rules one by one for every packet.
const MAX_RULES: usize = 1024;
const MAX_ROUTES: usize = 200_000;

pub fn apply(
    netlink: &mut Netlink,
    steering: &Steering,
    surroundings: &Surroundings,
) -> Result<()> {
    let mut rules = netlink.rules()?;
    rules.retain(|rule| rule.protocol == FATIH);
    let mut tables: BTreeMap<IpNet, u32> =
        rules.iter().filter_map(|rule| Some((rule.source, rule.table?))).collect();
    let installed = netlink.routes(|route| route.protocol == FATIH)?;
    let mut installed: BTreeMap<_, _> =
        installed.into_iter().map(|route| ((route.table, route.prefix), route)).collect();
    let taken: Vec<_> = tables.values().copied().chain(installed.keys().map(|key| key.0)).collect();
    let mut free = (FIRST_TABLE..).filter(|table| !taken.contains(table));

    let mut wanted = BTreeMap::<IpNet, Vec<_>>::new();
    steering.iter().for_each(|(&(source, destination), next)| {
        wanted.entry(source).or_default().push((destination, next))
    });
    ensure!(
        wanted.len() <= MAX_RULES && steering.len() <= MAX_ROUTES,
        "the detours need {} rules and {} routes; the limits are {MAX_RULES} and {MAX_ROUTES}",
        wanted.len(),
        steering.len()
    );
    for (&source, routes) in &wanted {
        let known = tables.remove(&source);
        let table = known.or_else(|| free.next()).context("no routing table is free")?;
        for &(prefix, next) in routes {
            let ways = next.iter().flat_map(|&router| surroundings.towards(router));
            let ways = ways
                .filter(|(_, attachment, neighbour)| attachment.interface.up && neighbour.present);
            let hop = |(ifindex, _, neighbour): (u32, _, &crate::survey::Neighbour)| {
                let gateway = neighbour
                    .addresses
                    .iter()
                    .find(|address| address.is_ipv4() == prefix.addr().is_ipv4())?;
                Some(NextHop { ifindex, gateway: Some(*gateway) })
            };
            let mut hops: Vec<_> = ways.filter_map(hop).collect();
            hops.sort_unstable();
            // With no next hop OSPF is about to change, and the plan with it.
            let present = installed.remove(&(table, prefix));
            if !hops.is_empty() && present.is_none_or(|present| present.hops != hops) {
                let route = Route { table, prefix, metric: 0, protocol: FATIH, hops };
                netlink
                    .put_route(&route)
                    .with_context(|| format!("cannot add the detour from {source} to {prefix}"))?;
            }
        }
        if known.is_none() {
            let rule = Rule {
                priority: PRIORITY,
                source,
                destination: source,
                table: Some(table),
                protocol: FATIH,
                selective: false,
            };
            netlink.put_rule(&rule).with_context(|| format!("cannot add the rule for {source}"))?;
        }
    }
    for rule in rules.iter().filter(|rule| !wanted.contains_key(&rule.source)) {
        netlink
            .remove_rule(rule)
            .with_context(|| format!("cannot remove the rule for {}", rule.source))?;
    }
    for route in installed.values() {
        netlink
            .remove_route(route)
            .with_context(|| format!("cannot remove the detour to {}", route.prefix))?;
    }
    Ok(())
}
