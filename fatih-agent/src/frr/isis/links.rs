//! This router's interfaces under IS-IS, and the neighbours on them.

use std::{collections::BTreeMap, net::IpAddr};

use anyhow::Result;
use fatih_core::{
    identity::RouterId,
    topology::{Family, SystemId},
};

use super::{Ask, value};
use crate::frr::{Adjacency, Listed};

#[derive(Default)]
struct Circuit {
    shared: bool,
    /// The metrics at levels 1 and 2, where it is at them.
    metrics: [Option<u32>; 2],
}

/// The value of one of a line's fields, which commas part.
fn field<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    line.split(", ").find_map(|field| value(field, key))
}

/// Reads `show isis interface detail`.
fn circuits(answer: &str) -> BTreeMap<&str, Circuit> {
    let (mut all, mut name, mut level) = (BTreeMap::<_, Circuit>::new(), "", 0);
    for line in answer.lines() {
        name = field(line, "Interface").unwrap_or(name);
        let circuit = all.entry(name).or_default();
        circuit.shared |= field(line, "Type") == Some("lan");
        match line.trim() {
            "Level-1 Information:" => level = 0,
            "Level-2 Information:" => level = 1,
            _ => {}
        }
        if let Some(metric) = field(line, "Metric") {
            circuit.metrics[level] = metric.parse().ok();
        }
    }
    all
}

/// Reads one adjacency of `show isis neighbor`, whose first line is the neighbour's own word.
fn adjacency(
    record: &str,
    router: RouterId,
    circuits: &BTreeMap<&str, Circuit>,
) -> Option<Vec<Listed>> {
    let mut lines = record.lines().rev();
    let (mut addresses, mut listed) = (Vec::<IpAddr>::new(), Vec::new());
    let heading = loop {
        let line = lines.next()?;
        match (line.trim(), line.trim().parse()) {
            (_, Ok(address)) => addresses.push(address),
            // Routes lead to the first address of each list.
            ("IPv4 Address(es):" | "IPv6 Address(es):", _) => {
                listed.extend(addresses.drain(..).next_back())
            }
            _ if line.starts_with("    Interface: ") => break line,
            _ => addresses.clear(),
        }
    };
    let interface = field(heading, "Interface")?;
    let circuit = circuits.get(interface)?;
    // Level 3 is both.
    let metric = circuit.metrics[usize::from(field(heading, "Level") == Some("2"))];
    let is_up = field(heading, "State") == Some("Up");
    listed.sort_by_key(|&address| Family::of(address));
    let list = |address| Listed {
        adjacency: Adjacency {
            router,
            interface: interface.into(),
            address,
            shared: circuit.shared,
        },
        cost: is_up.then(|| metric.unwrap_or(u32::MAX)),
    };
    Some(listed.into_iter().map(list).collect())
}

/// The adjacencies with these routers. Each is asked for by its system ID, as names may be shared.
pub fn neighbours(
    ask: Ask,
    near: impl Iterator<Item = (SystemId, RouterId)>,
) -> Result<Vec<Listed>> {
    let interfaces = ask("show isis interface detail")?;
    let (circuits, mut all) = (circuits(&interfaces), Vec::new());
    for (system, router) in near {
        let answer = ask(&format!("show isis neighbor {system}"))?;
        let records =
            answer.split("\n\n").filter_map(|record| adjacency(record, router, &circuits));
        all.extend(records.flatten());
    }
    // A LAN has an adjacency at each level. Of those that are up, the cheaper stays.
    all.sort_by_key(|one| (one.adjacency.clone(), one.cost.is_none(), one.cost));
    all.dedup_by(|a, b| a.adjacency == b.adjacency);
    Ok(all)
}
