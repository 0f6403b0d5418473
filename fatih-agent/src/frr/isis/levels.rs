//! From each level's LSPs to the database.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use fatih_core::{
    identity::RouterId,
    topology::{Area, Database, Family, Lan, Level, Reach, Scope, SystemId},
};

use super::{
    lsp::{Levels, Lsp, LspId, Lsps, Neighbour},
    routers::Routers,
};

pub fn database(levels: &Levels, routers: &Routers) -> Database {
    let mut database = Database::new();
    for (&level, lsps) in levels {
        // By default a router is at both levels. Alone at the first, it says nothing there that it
        // does not at the second, and others that are as alone may have its area address.
        let is_alone =
            lsps.keys().next().map(|id| id.system) == lsps.keys().last().map(|id| id.system);
        if level == Level::One && is_alone && levels.contains_key(&Level::Two) {
            continue;
        }
        for family in [Family::Ipv4, Family::Ipv6] {
            if lsps.values().any(|lsp| speaks(lsp, family)) {
                let scope = match level {
                    Level::One => Scope::level_1(family, area_address(lsps)),
                    Level::Two => Scope::level_2(family),
                };
                let facts =
                    lsps.iter().filter_map(|(&id, lsp)| facts(id, lsp, lsps, scope, routers));
                database.insert(scope, Arc::new(Area::of_isis(family, facts.flatten())));
            }
        }
    }
    database
}

/// The address that most of an area's routers have, so that no single one can rename it.
fn area_address(lsps: &Lsps) -> &[u8] {
    let mut systems = BTreeMap::<_, Vec<_>>::new();
    for (id, lsp) in lsps {
        for address in &lsp.areas {
            let known = systems.entry(address).or_default();
            known.extend((known.last() != Some(&id.system)).then_some(id.system));
        }
    }
    let commonest = systems.into_iter().min_by_key(|(_, systems)| Reverse(systems.len()));
    commonest.map_or(&[], |(address, _)| address)
}

fn speaks(first: &Lsp, family: Family) -> bool {
    first.families.contains(&family) || family == Family::Ipv6 && first.separates_ipv6
}

/// What one fragment says. It counts only while the first, which speaks for all, is there.
fn facts(
    id: LspId,
    lsp: &Lsp,
    lsps: &Lsps,
    scope: Scope,
    routers: &Routers,
) -> Option<impl Iterator<Item = (RouterId, Reach)> + use<>> {
    let (author, first) = (routers.of(id.system)?, lsps.get(&LspId { fragment: 0, ..id })?);
    let mut facts = Vec::new();
    if id.lan != 0 {
        let lan = Lan(author.0, id.lan.into());
        let members = lsp.standard.neighbours.iter().filter(|member| member.lan == 0);
        let members = members.filter_map(|member| routers.of(member.system));
        facts.extend(members.map(|router| Reach::Member { lan, router }));
    } else if speaks(first, scope.family) {
        let separate = scope.family == Family::Ipv6 && first.separates_ipv6;
        let [first, topology] =
            [first, lsp].map(|one| if separate { &one.ipv6 } else { &one.standard });
        facts.extend(first.overloaded.then_some(Reach::Overloaded));
        facts
            .extend((lsp.attached && scope.level() == Some(Level::One)).then_some(Reach::Attached));
        facts.extend(topology.neighbours.iter().filter_map(
            |&Neighbour { system, lan, metric }| {
                let to = routers.of(system)?;
                Some(match lan {
                    0 => Reach::Router { to, metric },
                    _ => Reach::Lan { lan: Lan(to.0, lan.into()), metric },
                })
            },
        ));
        let prefixes =
            topology.prefixes.iter().filter(|one| Family::of(one.0.addr()) == scope.family);
        facts.extend(prefixes.map(|&(prefix, metric)| Reach::Prefix { prefix, metric }));
    }
    Some(facts.into_iter().map(move |fact| (author, fact)))
}

/// What a router or a LAN has links to.
fn linked(lsps: &Lsps, system: SystemId, lan: u8) -> impl Iterator<Item = &Neighbour> {
    let [first, last] = [0, u8::MAX].map(|fragment| LspId { system, lan, fragment });
    let fragments = lsps.range(first..=last).map(|(_, lsp)| lsp);
    fragments.flat_map(|lsp| lsp.standard.neighbours.iter().chain(&lsp.ipv6.neighbours))
}

/// The routers that `own` advertises a way to, which are those that isisd would send traffic to.
pub fn neighbours(lsps: &Lsps, own: SystemId) -> Vec<SystemId> {
    let mut all = Vec::new();
    for next in linked(lsps, own, 0) {
        match next.lan {
            0 => all.push(next.system),
            lan => all.extend(linked(lsps, next.system, lan).map(|member| member.system)),
        }
    }
    all.retain(|&system| system != own);
    all
}
