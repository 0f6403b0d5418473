//! From each level's LSPs to the database.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use fatih_core::{
    identity::RouterId,
    topology::{Area, Database, Family, Lan, Level, Reach, Scope, SystemId},
};

use super::{
    lsp::{Lsp, LspId, Lsps, Neighbour, Topology},
    routers::Routers,
};

/// Which part of an LSP counts. Each router goes by its own settings, and here those of most do.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    Standard,
    Narrow,
    Ipv6,
}

impl Part {
    fn chosen(lsps: &Lsps, family: Family) -> Self {
        let firsts =
            lsps.iter().filter(|(id, lsp)| (id.lan, id.fragment) == (0, 0) && speaks(lsp, family));
        let (all, most) = (firsts.clone().count(), |has: fn(&Lsp) -> bool| {
            firsts.clone().filter(|one| has(one.1)).count()
        });
        match family {
            Family::Ipv4
                if 2 * most(|lsp| lsp.standard.neighbours.is_empty() && !lsp.narrow.is_empty())
                    > all =>
            {
                Self::Narrow
            }
            Family::Ipv6 if 2 * most(|lsp| lsp.separates_ipv6) > all => Self::Ipv6,
            _ => Self::Standard,
        }
    }

    fn of(self, lsp: &Lsp) -> &Topology {
        match self {
            Self::Standard => &lsp.standard,
            Self::Narrow => &lsp.narrow,
            Self::Ipv6 => &lsp.ipv6,
        }
    }
}

pub fn database(level: Level, lsps: &Lsps, routers: &Routers) -> Database {
    let spoken = |family: &Family| lsps.values().any(|lsp| speaks(lsp, *family));
    let area = |family| {
        let scope = match level {
            Level::One => Scope::level_1(family, area_address(lsps)),
            Level::Two => Scope::level_2(family),
        };
        let part = Part::chosen(lsps, family);
        let facts =
            lsps.iter().filter_map(|(&id, lsp)| facts((id, lsp), lsps, (scope, part), routers));
        (scope, Arc::new(Area::of_isis(family, facts.flatten())))
    };
    [Family::Ipv4, Family::Ipv6].into_iter().filter(spoken).map(area).collect()
}

/// The LANs that FRR would route across in a way that the database has no claims for.
pub fn odd_lans(lsps: &Lsps) -> impl Iterator<Item = String> {
    let is_odd = |lsp: &Lsp| {
        lsp.topologies().flat_map(|one| &one.neighbours).any(|to| to.lan != 0 || to.metric != 0)
    };
    lsps.iter().filter(move |(id, lsp)| id.lan != 0 && is_odd(lsp)).map(|(id, _)| {
        format!("IS-IS's LSP {id} gives a LAN metrics or further LANs, as no correct router does, so routes may not be as expected; look at its router")
    })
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
    (id, lsp): (LspId, &Lsp),
    lsps: &Lsps,
    (scope, part): (Scope, Part),
    routers: &Routers,
) -> Option<impl Iterator<Item = (RouterId, Reach)> + use<>> {
    let (author, first) = (routers.of(id.system)?, lsps.get(&LspId { fragment: 0, ..id })?);
    let mut facts = Vec::new();
    if id.lan != 0 {
        let lan = Lan(author.0, id.lan.into());
        // All topologies share a LAN's list.
        let list = if part == Part::Narrow { &lsp.narrow } else { &lsp.standard };
        let members = list.neighbours.iter().filter(|member| member.lan == 0);
        let members = members.filter_map(|member| routers.of(member.system));
        facts.extend(members.map(|router| Reach::Member { lan, router }));
    } else if speaks(first, scope.family) {
        let (first, topology) = (part.of(first), part.of(lsp));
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
    fragments.flat_map(|lsp| lsp.topologies().flat_map(|topology| &topology.neighbours))
}

/// The routers that have a link or a LAN in common with `own`, by anyone's word. Its own LSP may lag.
pub fn neighbours(lsps: &Lsps, own: SystemId) -> Vec<SystemId> {
    let mut all = Vec::new();
    for next in linked(lsps, own, 0) {
        match next.lan {
            0 => all.push(next.system),
            lan => all.extend(linked(lsps, next.system, lan).map(|member| member.system)),
        }
    }
    for (id, lsp) in lsps {
        let mut listed = lsp.topologies().flat_map(|topology| &topology.neighbours);
        if listed.any(|next| (next.system, next.lan) == (own, 0)) {
            all.push(id.system);
            all.extend(
                linked(lsps, id.system, id.lan).filter(|_| id.lan != 0).map(|member| member.system),
            );
        }
    }
    all.retain(|&system| system != own);
    all
}
