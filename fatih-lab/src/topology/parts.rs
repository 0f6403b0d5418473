//! Routers, hosts, links and LANs, as a topology describes them.

use std::{collections::BTreeMap, num::NonZeroU16, path::PathBuf};

use ipnet::IpNet;
use serde::Deserialize;

/// A way of handling several wire packets as one buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Offload {
    /// The device splits TCP buffers. On a veth that means they cross the link whole.
    Tso,
    /// The kernel splits buffers just before the device.
    Gso,
    /// The kernel merges packets as they arrive.
    Gro,
}

impl Offload {
    /// All three.
    pub const ALL: [Self; 3] = [Self::Tso, Self::Gso, Self::Gro];
}

/// How the IGP learns of a host's subnet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Advertise {
    /// As a network of its router's area.
    #[default]
    Internal,
    /// As an external route of type 2.
    External,
    /// As an external route of type 1.
    #[serde(rename = "external-1")]
    External1,
    /// Its router originates a default route instead.
    Default,
    /// Not at all.
    None,
}

/// A router's settings.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[must_use]
pub struct Router {
    pub(crate) name: String,
    pub(crate) agent: Option<bool>,
    pub(crate) config: String,
    pub(crate) program: Option<PathBuf>,
    pub(crate) env: BTreeMap<String, String>,
    pub(crate) frr: String,
    pub(crate) daemons: Vec<String>,
    pub(crate) ospf_instance: Option<NonZeroU16>,
    pub(crate) offloads: Option<Vec<Offload>>,
}

impl Router {
    pub(super) fn named(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// Whether it has an agent, and a place in the roster.
    pub fn agent(mut self, present: bool) -> Self {
        self.agent = Some(present);
        self
    }

    /// Adds `fatih.toml` text, which overrides the lab's.
    pub fn config(mut self, text: &str) -> Self {
        super::add_config(&mut self.config, text);
        self
    }

    /// Runs `PROGRAM run --config FILE` in place of `fatih`.
    pub fn program(mut self, program: impl Into<PathBuf>) -> Self {
        self.program = Some(program.into());
        self
    }

    /// Sets a variable in the agent's environment.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.insert(name.into(), value.into());
        self
    }

    /// Adds FRR configuration, as in `frr.conf`.
    pub fn frr(mut self, text: &str) -> Self {
        self.frr += &format!("{text}\n");
        self
    }

    /// Starts another FRR daemon, with its arguments: `staticd`, `bgpd -M bmp`.
    pub fn daemon(mut self, line: &str) -> Self {
        self.daemons.push(line.into());
        self
    }

    /// Runs OSPFv2 as `router ospf NUMBER`. Zero is the usual instance, which has no number.
    pub fn ospf_instance(mut self, number: u16) -> Self {
        self.ospf_instance = NonZeroU16::new(number);
        self
    }

    /// Turns these offloads on, and the others off.
    pub fn offloads(mut self, on: &[Offload]) -> Self {
        self.offloads = Some(on.into());
        self
    }
}

/// A host's settings.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[must_use]
pub struct Host {
    pub(crate) name: String,
    pub(crate) at: String,
    pub(crate) subnets: Vec<IpNet>,
    pub(crate) advertise: Advertise,
    pub(crate) area: Option<u32>,
    pub(crate) mtu: Option<u32>,
    pub(crate) offloads: Option<Vec<Offload>>,
}

impl Host {
    pub(super) fn at(name: &str, at: &str) -> Self {
        Self { name: name.into(), at: at.into(), ..Self::default() }
    }

    /// Replaces its subnet of that family. The router gets the first address and the host the
    /// second, so two hosts with one subnet are an anycast address.
    ///
    /// # Panics
    /// If `subnet` is not a prefix.
    pub fn subnet(mut self, subnet: &str) -> Self {
        self.subnets.push(subnet.parse().unwrap_or_else(|_| panic!("{subnet} is not a prefix")));
        self
    }

    /// Chooses how the IGP learns of its subnet.
    pub fn advertise(mut self, how: Advertise) -> Self {
        self.advertise = how;
        self
    }

    /// Puts its subnet in another area than its router's loopback.
    pub fn area(mut self, area: u32) -> Self {
        self.area = Some(area);
        self
    }

    /// Sets the MTU of its link.
    pub fn mtu(mut self, bytes: u32) -> Self {
        self.mtu = Some(bytes);
        self
    }

    /// Turns these offloads on, and the others off.
    pub fn offloads(mut self, on: &[Offload]) -> Self {
        self.offloads = Some(on.into());
        self
    }
}

/// A point-to-point link's settings.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[must_use]
pub struct Link {
    pub(crate) ends: Vec<String>,
    pub(crate) cost: Option<u32>,
    pub(crate) cost_back: Option<u32>,
    pub(crate) auto_cost: bool,
    pub(crate) area: u32,
    pub(crate) mtu: Option<u32>,
    pub(crate) unnumbered: bool,
    pub(crate) mbit: Option<u32>,
}

impl Link {
    pub(super) fn between(a: &str, b: &str) -> Self {
        Self { ends: vec![a.into(), b.into()], ..Self::default() }
    }

    /// Sets the cost, 10 by default, in both directions.
    pub fn cost(mut self, cost: u16) -> Self {
        self.cost = Some(cost.into());
        self
    }

    /// Sets the cost from the second router to the first.
    pub fn cost_back(mut self, cost: u16) -> Self {
        self.cost_back = Some(cost.into());
        self
    }

    /// Sets a cost that may be too high for OSPF, in both directions.
    pub fn wide_metric(mut self, metric: u32) -> Self {
        self.cost = Some(metric);
        self
    }

    /// Configures no cost, so FRR derives one from the link's speed.
    pub fn auto_cost(mut self) -> Self {
        self.auto_cost = true;
        self
    }

    /// Sets the area, 0 by default.
    pub fn area(mut self, area: u32) -> Self {
        self.area = area;
        self
    }

    /// Sets the MTU.
    pub fn mtu(mut self, bytes: u32) -> Self {
        self.mtu = Some(bytes);
        self
    }

    /// Gives the link no subnet: IPv4 borrows the loopback's address, and IPv6 is link-local.
    pub fn unnumbered(mut self) -> Self {
        self.unnumbered = true;
        self
    }

    /// Limits both directions to this many megabits a second, with a queue of 20 ms.
    pub fn mbit(mut self, rate: u32) -> Self {
        self.mbit = Some(rate);
        self
    }
}

/// A broadcast LAN's settings.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[must_use]
pub struct Lan {
    pub(crate) name: String,
    pub(crate) routers: Vec<String>,
    pub(crate) cost: Option<u32>,
    pub(crate) area: u32,
    pub(crate) mtu: Option<u32>,
}

impl Lan {
    pub(super) fn of(name: &str, routers: &[&str]) -> Self {
        let routers = routers.iter().map(|&router| router.into()).collect();
        Self { name: name.into(), routers, ..Self::default() }
    }

    /// Sets every router's cost onto the LAN, 10 by default.
    pub fn cost(mut self, cost: u16) -> Self {
        self.cost = Some(cost.into());
        self
    }

    /// Sets the area, 0 by default.
    pub fn area(mut self, area: u32) -> Self {
        self.area = area;
        self
    }

    /// Sets the MTU.
    pub fn mtu(mut self, bytes: u32) -> Self {
        self.mtu = Some(bytes);
        self
    }
}
