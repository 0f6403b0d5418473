//! Detours as policy routes: rules pick a table by source, and tables a next hop by destination.
//!
//! They carry Fatih's protocol number, so the kernel itself is the record of what to undo.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use fatih_core::{identity::RouterId, routing::Steering, topology::Family};
use ipnet::IpNet;

use super::rules::nest;
use crate::{
    kernel::{
        Netlink,
        routes::{FATIH, MAIN, NextHop, Route},
        rules::Rule,
    },
    survey::Surroundings,
};

/// Just before the main table's rule. Exceptions count down from here.
const PRIORITY: u32 = 32_765;
const FIRST_TABLE: u32 = 2_410_000;
/// The kernel tries the rules one by one for every packet.
const MAX_RULES: usize = 1024;
const MAX_ROUTES: usize = 200_000;

type Table = BTreeMap<IpNet, Vec<NextHop>>;

/// A table is filled before a rule points at it and is never changed, so that no packet sees half
/// of one.
pub fn apply(
    netlink: &mut Netlink,
    steering: &Steering,
    surroundings: &Surroundings,
) -> Result<()> {
    let (tables, sources) = tables(steering, surroundings);
    let nested = nest(&sources);
    let rules: usize =
        nested.iter().map(|(depth, (_, own))| usize::from(*depth > 0) + own.iter().len()).sum();
    let routes: usize = tables.iter().map(Table::len).sum();
    ensure!(
        rules <= MAX_RULES && routes <= MAX_ROUTES,
        "the detours need {rules} rules and {routes} routes; the limits are {MAX_RULES} and {MAX_ROUTES}"
    );

    let mut old_rules = netlink.rules()?;
    old_rules.retain(|rule| rule.protocol == FATIH);
    let old_routes = netlink.own_routes()?;
    let mut installed = BTreeMap::<u32, Table>::new();
    installed.extend(old_rules.iter().filter_map(|rule| Some((rule.table?, Table::new()))));
    for route in &old_routes {
        installed.entry(route.table).or_default().insert(route.prefix, route.hops.clone());
    }
    let mut free = (FIRST_TABLE..).filter(|number| !installed.contains_key(number));
    let mut numbers = Vec::new();
    for wanted in &tables {
        let known = installed.iter().find(|(_, table)| *table == wanted).map(|(&number, _)| number);
        let table = known.or_else(|| free.next()).context("no routing table is free")?;
        if known.is_none() {
            for (&prefix, hops) in wanted {
                let route = Route { table, prefix, protocol: FATIH, hops: hops.clone() };
                netlink
                    .put_route(&route)
                    .with_context(|| format!("cannot add the detour to {prefix}"))?;
            }
        }
        numbers.push(table);
    }

    for (depth, (source, own)) in nested {
        // An exception must not fall through to the table of the prefix around it.
        let lookups = [own.map(|at| numbers[at]), (depth > 0).then_some(MAIN)];
        for (priority, table) in (PRIORITY - 2 * depth..).zip(lookups) {
            let same =
                |old: &mut Rule| (old.priority, old.source, old.table) == (priority, source, table);
            if table.is_some() && old_rules.extract_if(.., same).count() == 0 {
                let rule = Rule {
                    priority,
                    source,
                    destination: source,
                    table,
                    protocol: FATIH,
                    ..Rule::default()
                };
                netlink
                    .put_rule(&rule)
                    .with_context(|| format!("cannot add the rule for {source}"))?;
            }
        }
    }
    // Wider rules go before their exceptions do.
    for rule in old_rules.iter().rev() {
        netlink
            .remove_rule(rule)
            .with_context(|| format!("cannot remove the rule for {}", rule.source))?;
    }
    for route in old_routes.iter().filter(|route| !numbers.contains(&route.table)) {
        netlink
            .remove_route(route)
            .with_context(|| format!("cannot remove the detour to {}", route.prefix))?;
    }
    Ok(())
}

/// The distinct tables, and which of them each source uses.
fn tables(steering: &Steering, surroundings: &Surroundings) -> (Vec<Table>, Vec<(IpNet, usize)>) {
    let mut by_source = BTreeMap::<IpNet, Table>::new();
    for (&(source, destination), next) in steering {
        // With no next hop the IGP is about to change, and the plan with it.
        let hops = hops(next, destination, surroundings);
        if !hops.is_empty() {
            by_source.entry(source).or_default().insert(destination, hops);
        }
    }
    let mut tables = Vec::new();
    let number = |(source, table)| {
        let at = tables.iter().position(|known| *known == table).unwrap_or(tables.len());
        if at == tables.len() {
            tables.push(table);
        }
        (source, at)
    };
    let sources = by_source.into_iter().map(number).collect();
    (tables, sources)
}

fn hops(next: &[RouterId], destination: IpNet, surroundings: &Surroundings) -> Vec<NextHop> {
    let family = Family::of(destination.addr());
    let mut hops = Vec::from_iter(next.iter().flat_map(|&to| surroundings.hops_to(to, family)));
    hops.sort_unstable();
    hops
}
