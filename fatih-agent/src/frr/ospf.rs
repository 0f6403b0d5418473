//! What ospfd and ospf6d have in common.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    net::Ipv4Addr,
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use fatih_core::{
    identity::RouterId,
    topology::{Area, Claim, Database, Family, Scope},
};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Adjacency, Adverts, Listed, Overview, Reading, Vty, ospf2, ospf3};

/// An LSA of this age is being flushed.
pub const MAX_AGE: u32 = 3600;

impl Listed {
    pub(super) fn in_ospf(adjacency: Adjacency, state: &str, interface: &Value) -> Self {
        // On a LAN, two routers of which neither is designated go no further than hearing each other.
        let two_way = state.starts_with("2-Way") || state.starts_with("Twoway");
        let usable = state.starts_with("Full") || two_way && adjacency.shared;
        let cost = interface["cost"].as_u64().and_then(|cost| cost.try_into().ok());
        Self { adjacency, cost: usable.then(|| cost.unwrap_or(u32::MAX)) }
    }
}

/// What the bits of a router-LSA say of its author in one area.
pub(crate) struct Role {
    pub area: Ipv4Addr,
    pub router: RouterId,
    /// Whether it keeps external routes out of the area.
    pub closed: bool,
    pub border: bool,
}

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

pub fn parse<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).context("FRR's answer is not as FRR 8.4 to 10 give it")
}

/// Reads an area's ID in either form, and before any remark such as `[Stub]`.
pub fn area_id(text: &str) -> Result<Ipv4Addr> {
    let id = text.split_whitespace().next().unwrap_or_default();
    id.parse()
        .ok()
        .or(id.parse::<u32>().ok().map(Ipv4Addr::from))
        .with_context(|| format!("FRR names an area {text:?}"))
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
