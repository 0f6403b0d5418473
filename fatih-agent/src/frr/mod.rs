//! Reads OSPF's state from FRR's daemons, as JSON over their vty sockets.

pub mod ospf2;
pub mod ospf3;
mod vty;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use fatih_core::{
    identity::RouterId,
    topology::{Advert, Area, Database, Family, Scope},
};
use serde::de::DeserializeOwned;
pub(crate) use vty::Vty;

/// An LSA of this age is being flushed.
const MAX_AGE: u32 = 3600;

/// Advertisements by area; external routes have none.
pub type Adverts = BTreeMap<Option<Ipv4Addr>, Vec<Advert>>;

/// What a daemon says about itself, which is cheap to ask.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overview {
    /// Its router ID.
    pub router: RouterId,
    /// Its areas, and whether each is closed to external routes.
    pub areas: BTreeMap<Ipv4Addr, bool>,
    /// Counters and sums that change with the database.
    pub signature: Vec<u64>,
    /// How many milliseconds ago it last computed routes, where that is the only sign of change.
    pub computed_ms: Option<u64>,
}

/// A neighbour on one interface.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Adjacency {
    /// The neighbour.
    pub router: RouterId,
    /// The interface's name.
    pub interface: String,
    /// The neighbour's address there.
    pub address: IpAddr,
    /// Whether the interface can have hosts or further routers.
    pub shared: bool,
}

fn parse<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).context("FRR's answer is not as FRR 8.4 to 10 give it")
}

/// Reads an area's ID in either form, and before any remark such as `[Stub]`.
fn area_id(text: &str) -> Result<Ipv4Addr> {
    let id = text.split_whitespace().next().unwrap_or_default();
    id.parse()
        .ok()
        .or(id.parse::<u32>().ok().map(Ipv4Addr::from))
        .with_context(|| format!("FRR names an area {text:?}"))
}

/// A connection to ospfd or ospf6d.
pub(crate) struct Ospf {
    pub family: Family,
    pub vty: Vty,
}

impl Ospf {
    pub const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];

    pub fn daemon(family: Family) -> &'static str {
        if family == Family::Ipv4 { "ospfd" } else { "ospf6d" }
    }

    pub fn connect(folder: &Path, family: Family) -> Result<Option<Self>> {
        Ok(Vty::connect(folder, Self::daemon(family))?.map(|vty| Self { family, vty }))
    }

    /// The daemon's overview, unless it has no instance with a router ID.
    pub fn overview(&mut self) -> Result<Option<Overview>> {
        let overview = match self.family {
            Family::Ipv4 => ospf2::overview(&self.vty.run("show ip ospf json")?),
            Family::Ipv6 => ospf3::overview(&self.vty.run("show ipv6 ospf6 json")?),
        };
        Ok(overview?.filter(|overview| !overview.router.0.is_unspecified()))
    }

    pub fn database(&mut self, overview: &Overview) -> Result<Database> {
        let mut adverts = Adverts::new();
        if self.family == Family::Ipv6 {
            ospf3::database(&self.vty.run("show ipv6 ospf6 database detail json")?, &mut adverts)?;
        } else {
            for kind in ospf2::KINDS {
                ospf2::database(
                    &self.vty.run(&format!("show ip ospf database {kind} json"))?,
                    &mut adverts,
                )?;
            }
        }
        let externals = overview.areas.values().any(|stub| !stub).then_some((None, false));
        let scopes =
            overview.areas.iter().map(|(&area, &stub)| (Some(area), stub)).chain(externals);
        let area = |(area, stub)| {
            let adverts = adverts.remove(&area).unwrap_or_default();
            (Scope { family: self.family, area }, Arc::new(Area::new(stub, adverts)))
        };
        Ok(scopes.map(area).collect())
    }

    pub fn adjacencies(&mut self) -> Result<Vec<Adjacency>> {
        let vty = &mut self.vty;
        match self.family {
            Family::Ipv4 => ospf2::adjacencies(
                &vty.run("show ip ospf neighbor json")?,
                &vty.run("show ip ospf interface json")?,
            ),
            Family::Ipv6 => ospf3::adjacencies(
                &vty.run("show ipv6 ospf6 neighbor detail json")?,
                &vty.run("show ipv6 ospf6 interface json")?,
            ),
        }
    }
}

/// The daemons that run OSPF, or an error that says why there are none.
pub(crate) fn running(folder: &Path) -> Result<Vec<(Ospf, Overview)>> {
    let (mut found, mut idle) = (Vec::new(), None);
    for family in Ospf::FAMILIES {
        if let Some(mut ospf) = Ospf::connect(folder, family)? {
            idle = idle.or(Some(Ospf::daemon(family)));
            found.extend(ospf.overview()?.map(|overview| (ospf, overview)));
        }
    }
    match idle {
        _ if !found.is_empty() => Ok(found),
        Some(daemon) => bail!(
            "FRR's {daemon} has no OSPF instance with a router ID; configure `router ospf` or `router ospf6`"
        ),
        None => bail!(
            "FRR is not running: neither ospfd nor ospf6d answers in {}; enable one in /etc/frr/daemons, or set frr.vty-dir",
            folder.display()
        ),
    }
}

/// The whole database of the running FRR.
pub(crate) fn database(folder: &Path) -> Result<Database> {
    let mut database = Database::new();
    for (mut ospf, overview) in running(folder)? {
        database.extend(ospf.database(&overview)?);
    }
    Ok(database)
}
