//! Reads the state of OSPF and IS-IS from FRR's daemons, over their vty sockets.

pub mod isis;
mod ospf;
pub mod ospf2;
pub mod ospf3;
mod ospf_json;
mod vty;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
    path::Path,
};

use anyhow::{Result, bail};
use fatih_core::{
    identity::RouterId,
    topology::{Advert, Database, Family, SystemId},
};
pub(crate) use vty::Vty;

/// Advertisements by area; external routes have none.
pub type Adverts = BTreeMap<Option<Ipv4Addr>, Vec<Advert>>;

/// What a daemon says about itself, which is cheap to ask.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overview {
    /// Its router ID.
    pub router: RouterId,
    /// Its OSPF areas, and whether each is closed to external routes.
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

/// A neighbour as the daemon lists it, in whatever state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listed {
    pub adjacency: Adjacency,
    /// The interface's cost, if the daemon would send traffic to the neighbour there.
    pub cost: Option<u32>,
}

/// How much of the database to read. Agents compare their databases, so all must read alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Reading {
    #[default]
    Whole,
    /// As agents of wire version 1 do. They take a plain stub area for an ordinary one, keep
    /// dead summaries, and miss OSPFv3's external default routes and its stub routers. They know no
    /// IS-IS.
    Wire1,
}

/// The system ID that each agent says that it has under IS-IS.
pub(crate) type Systems = BTreeMap<RouterId, SystemId>;

/// A routing protocol, as far as one daemon runs it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Protocol {
    Ospf(Family),
    Isis,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Ospf(Family::Ipv4), Self::Ospf(Family::Ipv6), Self::Isis];

    pub fn daemon(self) -> &'static str {
        match self {
            Self::Ospf(Family::Ipv4) => "ospfd",
            Self::Ospf(Family::Ipv6) => "ospf6d",
            Self::Isis => "isisd",
        }
    }

    pub fn name(self) -> &'static str {
        if self == Self::Isis { "IS-IS" } else { "OSPF" }
    }
}

/// What one daemon knows of the network.
#[derive(Clone, Debug, Default)]
pub(crate) struct Knowledge {
    pub database: Database,
    pub neighbours: Vec<Listed>,
    /// This router's system ID, under IS-IS.
    pub system: Option<SystemId>,
    /// The most seconds that its isisd leaves between two LSPs.
    pub lsp_interval: u32,
    /// What is wrong with the database, as "cause; fix".
    pub problems: Vec<String>,
}

impl Knowledge {
    /// Leaves a family to OSPF if this router `runs` that for it, as zebra prefers OSPF's routes.
    pub fn beside_ospf(mut self, runs: &BTreeSet<Family>) -> Self {
        self.database.retain(|scope, _| !runs.contains(&scope.family));
        self.neighbours.retain(|listed| !runs.contains(&Family::of(listed.adjacency.address)));
        if self.database.is_empty() { Self::default() } else { self }
    }
}

/// A connection to ospfd, ospf6d or isisd.
pub(crate) struct Daemon {
    pub protocol: Protocol,
    pub vty: Vty,
}

impl Daemon {
    pub fn connect(folder: &Path, protocol: Protocol) -> Result<Option<Self>> {
        let vty = match Vty::connect(folder, protocol.daemon())? {
            None if protocol == Protocol::Ospf(Family::Ipv4) => ospf::numbered_instance(folder)?,
            vty => vty,
        };
        Ok(vty.map(|vty| Self { protocol, vty }))
    }

    /// The daemon's overview, unless it has no instance with a router ID.
    pub fn overview(&mut self) -> Result<Option<Overview>> {
        let overview = match self.protocol {
            Protocol::Ospf(family) => ospf::overview(&mut self.vty, family),
            Protocol::Isis => isis::overview(&mut |command| self.vty.run(command)),
        };
        Ok(overview?.filter(|overview| !overview.router.0.is_unspecified()))
    }

    pub fn read(
        &mut self,
        overview: &Overview,
        reading: Reading,
        systems: &Systems,
    ) -> Result<Knowledge> {
        match self.protocol {
            Protocol::Ospf(family) => Ok(Knowledge {
                neighbours: ospf::neighbours(&mut self.vty, family)?,
                database: ospf::database(&mut self.vty, family, overview, reading)?,
                ..Knowledge::default()
            }),
            Protocol::Isis => isis::read(&mut |command| self.vty.run(command), systems),
        }
    }
}

/// The daemons that Fatih would follow, each with its router ID and what it knows, or an error that
/// says why there are none.
pub(crate) fn running(folder: &Path) -> Result<Vec<(Daemon, RouterId, Knowledge)>> {
    let (mut found, mut idle, mut in_ospf) = (Vec::new(), None, BTreeSet::new());
    for protocol in Protocol::ALL {
        let mut read = || {
            let Some(mut daemon) = Daemon::connect(folder, protocol)? else { return Ok(None) };
            idle = idle.or(Some(protocol));
            let Some(overview) = daemon.overview()? else { return Ok(None) };
            let known = daemon.read(&overview, Reading::Whole, &Systems::new())?;
            anyhow::Ok(Some((daemon, overview, known)))
        };
        let (daemon, overview, mut known) = match read() {
            Ok(Some(all)) => all,
            // Beside OSPF, an isisd may well serve another network.
            Err(error) if protocol != Protocol::Isis || found.is_empty() => return Err(error),
            _ => continue,
        };
        match protocol {
            Protocol::Ospf(_) => in_ospf.extend(known.database.keys().map(|scope| scope.family)),
            Protocol::Isis => known = known.beside_ospf(&in_ospf),
        }
        if protocol != Protocol::Isis || !known.database.is_empty() {
            found.push((daemon, overview.router, known));
        }
    }
    match idle {
        _ if !found.is_empty() => Ok(found),
        Some(Protocol::Isis) => bail!(
            "FRR's isisd advertises no router ID; configure `router isis` with a `net`, and `ip router-id`, or wait for its `lsp-gen-interval` if it has just started"
        ),
        Some(protocol) => bail!(
            "FRR's {} has no OSPF instance with a router ID; configure `router ospf` or `router ospf6`",
            protocol.daemon()
        ),
        None => bail!(
            "FRR is not running: neither ospfd nor ospf6d answers in {}, nor isisd; enable one in /etc/frr/daemons, or set frr.vty-dir",
            folder.display()
        ),
    }
}

/// The whole database of the FRR whose sockets are in `folder`.
pub fn database(folder: &Path) -> Result<Database> {
    Ok(running(folder)?.into_iter().flat_map(|(_, _, known)| known.database).collect())
}
