//! Asks ospfd or ospf6d for its state.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
    sync::Arc,
};

use anyhow::{Result, bail};
use fatih_core::topology::{Area, Claim, Database, Family, Scope};

use super::{Adverts, Listed, Overview, Reading, Vty, ospf_json::Role, ospf2, ospf3};

/// Summaries count only from a border router. One that has ceased to be may leave them behind.
fn drop_dead_summaries(adverts: &mut Adverts, roles: &[Role]) {
    let borders = roles.iter().filter(|role| role.border);
    let borders = BTreeSet::from_iter(borders.map(|role| (Some(role.area), role.router)));
    for (&area, adverts) in adverts {
        adverts.retain(|advert| match advert.claim {
            Claim::Summary { .. } | Claim::Boundary { .. } => {
                borders.contains(&(area, advert.author))
            }
            _ => true,
        });
    }
}

pub fn overview(vty: &mut Vty, family: Family) -> Result<Option<Overview>> {
    match family {
        Family::Ipv4 => ospf2::overview(&vty.run("show ip ospf json")?),
        Family::Ipv6 => ospf3::overview(&vty.run("show ipv6 ospf6 json")?),
    }
}

pub fn database(
    vty: &mut Vty,
    family: Family,
    overview: &Overview,
    reading: Reading,
) -> Result<Database> {
    let (mut adverts, mut areas) = (Adverts::new(), overview.areas.clone());
    let roles = if family == Family::Ipv6 {
        ospf3::read(&vty.run("show ipv6 ospf6 database detail json")?, reading, &mut adverts)?
    } else {
        let mut roles = Vec::new();
        for kind in ospf2::KINDS {
            let json = vty.run(&format!("show ip ospf database {kind} json"))?;
            roles.extend(ospf2::read(&json, &mut adverts)?);
        }
        roles
    };
    if reading == Reading::Whole {
        for own in roles.iter().filter(|role| role.router == overview.router && role.closed) {
            areas.entry(own.area).and_modify(|stub| *stub = true);
        }
        drop_dead_summaries(&mut adverts, &roles);
    }
    let externals = areas.values().any(|stub| !stub).then_some((None, false));
    let scopes = areas.into_iter().map(|(area, stub)| (Some(area), stub)).chain(externals);
    let area = |(area, stub)| {
        let adverts = adverts.remove(&area).unwrap_or_default();
        (Scope { family, area }, Arc::new(Area::new(stub, adverts)))
    };
    Ok(scopes.map(area).collect())
}

pub fn neighbours(vty: &mut Vty, family: Family) -> Result<Vec<Listed>> {
    match family {
        Family::Ipv4 => ospf2::neighbours(
            &vty.run("show ip ospf neighbor json")?,
            &vty.run("show ip ospf interface json")?,
        ),
        Family::Ipv6 => ospf3::neighbours(
            &vty.run("show ipv6 ospf6 neighbor detail json")?,
            &vty.run("show ipv6 ospf6 interface json")?,
        ),
    }
}

/// The ospfd of `router ospf 1`, whose socket is `ospfd-1.vty`.
pub fn numbered_instance(folder: &Path) -> Result<Option<Vty>> {
    let mut running = BTreeMap::new();
    for file in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = file.file_name();
        let daemon = name.to_str().and_then(|name| name.strip_suffix(".vty"));
        if let Some(daemon) = daemon.filter(|daemon| daemon.starts_with("ospfd-")) {
            running.extend(Vty::connect(folder, daemon)?.map(|vty| (daemon.to_owned(), vty)));
        }
    }
    if running.len() > 1 {
        bail!(
            "FRR runs several OSPF instances ({}), and Fatih follows one; set frr.vty-dir to a folder with links to that one's socket and to the other daemons'",
            Vec::from_iter(running.into_keys()).join(", ")
        );
    }
    Ok(running.into_values().next())
}
