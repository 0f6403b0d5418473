//! What a lab is made of: the topology file, and the same as a builder.

mod check;
mod parts;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
pub use parts::{Advertise, Host, Lan, Link, Offload, Router};
use serde::Deserialize;

/// Which versions of IP the lab carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ip {
    /// IPv4.
    #[default]
    V4,
    /// IPv6.
    V6,
    /// Both.
    Both,
}

/// The routing protocol inside the lab.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Igp {
    /// OSPFv2 for IPv4, and OSPFv3 for IPv6.
    #[default]
    Ospf,
    /// IS-IS, with wide metrics. Area 0 is level 2, and each other area is at level 1.
    Isis,
}

/// How eagerly the IGP floods and computes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Timers {
    /// No throttling of advertisements, and little of route computation.
    #[default]
    Fast,
    /// FRR's own throttling. Hellos stay at one a second.
    Stock,
}

/// What an OSPF area lets in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AreaKind {
    /// No external routes.
    Stub,
    /// Only a default route.
    TotallyStub,
    /// Its own external routes, and no others.
    Nssa,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Area {
    pub id: u32,
    pub kind: AreaKind,
}

/// A network to build. Routers come into being by being named in a link or a LAN.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[must_use]
pub struct Topology {
    pub(crate) name: Option<String>,
    pub(crate) ip: Ip,
    pub(crate) igp: Igp,
    pub(crate) timers: Timers,
    pub(crate) agents: bool,
    pub(crate) start_agents: bool,
    pub(crate) config: String,
    #[serde(skip)]
    pub(crate) fatih: Option<PathBuf>,
    pub(crate) offloads: Option<Vec<Offload>>,
    #[serde(rename = "router")]
    pub(crate) routers: Vec<Router>,
    #[serde(rename = "host")]
    pub(crate) hosts: Vec<Host>,
    #[serde(rename = "link")]
    pub(crate) links: Vec<Link>,
    #[serde(rename = "lan")]
    pub(crate) lans: Vec<Lan>,
    #[serde(rename = "area")]
    pub(crate) areas: Vec<Area>,
}

impl Default for Topology {
    fn default() -> Self {
        Self {
            name: None,
            ip: Ip::V4,
            igp: Igp::Ospf,
            timers: Timers::Fast,
            agents: true,
            start_agents: true,
            config: String::new(),
            fatih: None,
            offloads: None,
            routers: Vec::new(),
            hosts: Vec::new(),
            links: Vec::new(),
            lans: Vec::new(),
            areas: Vec::new(),
        }
    }
}

impl Topology {
    /// An empty network.
    pub fn new() -> Self {
        Self::default()
    }

    /// `h1 - r1 - r2 - … - rN - h2`.
    pub fn line(routers: usize) -> Self {
        let names: Vec<_> = (1..=routers).map(|n| format!("r{n}")).collect();
        Self::new().path(&names).host("h1", "r1").host("h2", &format!("r{routers}"))
    }

    /// `h1 - r1 - r2 - r3 - h2`, with a dearer way round, `r1 - r4 - r3`.
    pub fn diamond() -> Self {
        Self::line(3).link_with("r1", "r4", |l| l.cost(15)).link_with("r4", "r3", |l| l.cost(15))
    }

    /// Reads and checks a topology file.
    pub fn read(path: &Path) -> Result<Self> {
        let mut topology: Self = fatih_text::read_toml(path)?;
        let folder = std::path::absolute(path)?.with_file_name("");
        for program in topology.routers.iter_mut().filter_map(|router| router.program.as_mut()) {
            *program = folder.join(&program);
        }
        topology.name.get_or_insert_with(|| check::name_from_file(path));
        topology.check().with_context(|| path.display().to_string())?;
        Ok(topology)
    }

    /// Names the lab. Without a name it gets a unique one.
    pub fn name(mut self, name: &str) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Chooses IPv4, IPv6 or both.
    pub fn ip(mut self, ip: Ip) -> Self {
        self.ip = ip;
        self
    }

    /// Chooses the routing protocol.
    pub fn igp(mut self, igp: Igp) -> Self {
        self.igp = igp;
        self
    }

    /// Chooses its timers.
    pub fn timers(mut self, timers: Timers) -> Self {
        self.timers = timers;
        self
    }

    /// Gives no router an agent, except those that ask with [`Router::agent`].
    pub fn without_agents(mut self) -> Self {
        self.agents = false;
        self
    }

    /// Writes the agents' keys and configuration, and leaves starting them to the caller.
    pub fn agents_stopped(mut self) -> Self {
        self.start_agents = false;
        self
    }

    /// Installs another `fatih` on every router, such as an earlier release. It makes the keys,
    /// runs the agents and answers their commands.
    pub fn fatih(mut self, program: impl Into<PathBuf>) -> Self {
        self.fatih = Some(program.into());
        self
    }

    /// Adds `fatih.toml` text for every agent, such as `detect.k = 2`.
    pub fn config(mut self, text: &str) -> Self {
        add_config(&mut self.config, text);
        self
    }

    /// Turns these offloads on, and the others off, on every router that makes no choice itself.
    pub fn offloads(mut self, on: &[Offload]) -> Self {
        self.offloads = Some(on.into());
        self
    }

    /// Changes a router's settings.
    pub fn router(mut self, name: &str, change: impl FnOnce(Router) -> Router) -> Self {
        match self.routers.iter_mut().find(|router| router.name == name) {
            Some(router) => *router = change(router.clone()),
            None => self.routers.push(change(Router::named(name))),
        }
        self
    }

    /// Adds a point-to-point link. A second one between the same routers is parallel to the first.
    pub fn link(self, a: &str, b: &str) -> Self {
        self.link_with(a, b, |link| link)
    }

    /// Changes the first link between two routers, which must be named in their first order.
    pub fn change_link(mut self, a: &str, b: &str, change: impl FnOnce(Link) -> Link) -> Self {
        let link = self.links.iter_mut().find(|link| link.ends == [a, b]);
        let link = link.unwrap_or_else(|| panic!("the topology has no link from {a} to {b}"));
        *link = change(link.clone());
        self
    }

    /// Adds a link with settings.
    pub fn link_with(mut self, a: &str, b: &str, change: impl FnOnce(Link) -> Link) -> Self {
        self.links.push(change(Link::between(a, b)));
        self
    }

    /// Links each router to the next.
    pub fn path(self, routers: &[impl AsRef<str>]) -> Self {
        routers.windows(2).fold(self, |all, pair| all.link(pair[0].as_ref(), pair[1].as_ref()))
    }

    /// Adds a broadcast LAN. Its first router is the gateway of its hosts.
    pub fn lan(self, name: &str, routers: &[&str]) -> Self {
        self.lan_with(name, routers, |lan| lan)
    }

    /// Adds a LAN with settings.
    pub fn lan_with(
        mut self,
        name: &str,
        routers: &[&str],
        change: impl FnOnce(Lan) -> Lan,
    ) -> Self {
        self.lans.push(change(Lan::of(name, routers)));
        self
    }

    /// Adds a host at a router, or on a LAN.
    pub fn host(self, name: &str, at: &str) -> Self {
        self.host_with(name, at, |host| host)
    }

    /// Adds a host with settings.
    pub fn host_with(mut self, name: &str, at: &str, change: impl FnOnce(Host) -> Host) -> Self {
        self.hosts.push(change(Host::at(name, at)));
        self
    }

    /// Makes an area a stub or an NSSA.
    pub fn area(mut self, id: u32, kind: AreaKind) -> Self {
        self.areas.push(Area { id, kind });
        self
    }

    /// Every router, whether it has settings or is only mentioned, in natural order.
    pub(crate) fn all_routers(&self) -> Vec<Router> {
        let mentioned = (self.links.iter().flat_map(|link| &link.ends))
            .chain(self.lans.iter().flat_map(|lan| &lan.routers));
        let mut all: BTreeMap<_, _> =
            mentioned.map(|name| (natural_order(name), Router::named(name))).collect();
        all.extend(self.routers.iter().map(|router| (natural_order(&router.name), router.clone())));
        all.into_values().collect()
    }
}

/// Sorts r2 before r10, so that rN gets the ID 10.0.0.N.
fn natural_order(name: &str) -> (String, usize, String) {
    (name.trim_end_matches(|c: char| c.is_ascii_digit()).into(), name.len(), name.into())
}

/// Lays TOML text over earlier text. Text that does not parse is kept, for the check to report.
fn add_config(config: &mut String, text: &str) {
    *config = match (config.parse(), text.parse()) {
        (Ok(mut table), Ok(more)) => {
            merge(&mut table, more);
            table.to_string()
        }
        _ => format!("{config}\n{text}"),
    };
}

/// Lays `more` over `table`: tables merge, arrays of tables add up, and other values are replaced.
pub(crate) fn merge(table: &mut toml::Table, more: toml::Table) {
    use toml::Value::{Array, Table};
    for (key, value) in more {
        match (table.get_mut(&key), value) {
            (Some(Table(old)), Table(new)) => merge(old, new),
            (Some(Array(old)), Array(new)) if new.iter().any(toml::Value::is_table) => {
                old.extend(new)
            }
            (_, value) => drop(table.insert(key, value)),
        }
    }
}
