//! One link-state PDU, as `show isis database detail` prints it.

use std::{collections::BTreeMap, fmt};

use fatih_core::{
    identity::RouterId,
    topology::{Family, Level, SystemId},
};
use ipnet::IpNet;

use super::{hex, system_id};

/// The name of the topology that IPv6 has for itself, where it has one (RFC 5120).
const IPV6_TOPOLOGY: &str = "ipv6-unicast";
/// Where a router's ID may be, in the order of preference.
const ROUTER_IDS: [&str; 3] = ["Router Capability", "TE Router ID", "IPv4 Interface Address"];

/// The LSPs of one level.
pub type Lsps = BTreeMap<LspId, Lsp>;
pub type Levels = BTreeMap<Level, Lsps>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LspId {
    pub system: SystemId,
    /// The number of the LAN that the router speaks for, or zero where it speaks for itself.
    pub lan: u8,
    pub fragment: u8,
}

impl fmt::Display for LspId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:02x}-{:02x}", self.system, self.lan, self.fragment)
    }
}

/// An LSP's first line.
pub struct Heading<'a> {
    /// The system ID, or the first 14 characters of a host name that any router may give itself.
    pub name: &'a str,
    pub lan: u8,
    pub fragment: u8,
    /// Its sequence number and its checksum.
    pub version: (u32, u16),
    pub purged: bool,
    attached: bool,
    overloaded: bool,
}

impl<'a> Heading<'a> {
    /// Reads `r1.00-00 * 127 0x00000003 0x8e4c 1183 0/0/0` from the end, as the name may hold anything.
    pub fn read(line: &'a str) -> Option<Self> {
        let mut rest = line;
        let mut last = || {
            let (before, word) = rest.trim_end().rsplit_once(' ')?;
            rest = before;
            Some(word)
        };
        let (bits, lifetime, checksum, sequence, _length) =
            (last()?, last()?, last()?, last()?, last()?);
        let sequence = u32::from_str_radix(sequence.strip_prefix("0x")?, 16).ok()?;
        let (name, numbers) = rest.trim_end_matches([' ', '*']).rsplit_once('.')?;
        let [lan, fragment] = hex(&numbers.replace('-', ""))?.try_into().ok()?;
        Some(Self {
            name,
            lan,
            fragment,
            version: (sequence, u16::from_str_radix(checksum.strip_prefix("0x")?, 16).ok()?),
            // With no sequence number it only stands for one that has been asked for.
            purged: lifetime.starts_with('(') || sequence == 0,
            attached: bits.starts_with('1'),
            overloaded: bits.ends_with('1'),
        })
    }
}

/// A router, or a LAN.
#[derive(Clone, Copy, Debug)]
pub struct Neighbour {
    pub system: SystemId,
    pub lan: u8,
    pub metric: u32,
}

#[derive(Debug, Default)]
pub struct Topology {
    pub overloaded: bool,
    pub neighbours: Vec<Neighbour>,
    pub prefixes: Vec<(IpNet, u32)>,
}

#[derive(Debug, Default)]
pub struct Lsp {
    pub router: Option<RouterId>,
    pub areas: Vec<Vec<u8>>,
    pub attached: bool,
    pub families: Vec<Family>,
    pub standard: Topology,
    /// The same with narrow metrics, which a router heeds only if it has no wide ones.
    pub narrow: Topology,
    /// Whether the router keeps IPv6 in a topology of its own.
    pub separates_ipv6: bool,
    pub ipv6: Topology,
}

impl Topology {
    pub fn is_empty(&self) -> bool {
        self.neighbours.is_empty() && self.prefixes.is_empty()
    }
}

impl Lsp {
    pub fn topologies(&self) -> impl Iterator<Item = &Topology> {
        [&self.standard, &self.narrow, &self.ipv6].into_iter()
    }

    /// Any router can originate an LSP, so what makes no sense is passed over.
    pub fn read<'a>(heading: &Heading, lines: impl Iterator<Item = &'a str>) -> Self {
        let (mut lsp, mut ids) =
            (Self { attached: heading.attached, ..Self::default() }, BTreeMap::new());
        (lsp.standard.overloaded, lsp.narrow.overloaded) = (heading.overloaded, heading.overloaded);
        // What is indented further belongs to the line before, and matches no key.
        for (key, value) in lines.filter_map(|line| line.strip_prefix("  ")?.split_once(": ")) {
            let says = |word| value.split([' ', ',']).any(|one| one == word);
            let first = value.split_whitespace().next().unwrap_or_default();
            match key {
                "Area Address" => lsp.areas.extend(hex(first)),
                "Protocols Supported" => {
                    lsp.families.extend(says("IPv4").then_some(Family::Ipv4));
                    lsp.families.extend(says("IPv6").then_some(Family::Ipv6));
                }
                "MT Router Info" if says(IPV6_TOPOLOGY) => {
                    (lsp.separates_ipv6, lsp.ipv6.overloaded) = (true, says("Overload"))
                }
                "IS Reachability" => lsp.narrow.neighbours.extend(neighbour(value)),
                "IP Reachability" => lsp.narrow.prefixes.extend(prefix(value)),
                "Extended Reachability" => lsp.standard.neighbours.extend(neighbour(value)),
                "MT Reachability" if says(IPV6_TOPOLOGY) => {
                    lsp.ipv6.neighbours.extend(neighbour(value))
                }
                "Extended IP Reachability" | "IPv6 Reachability" => {
                    lsp.standard.prefixes.extend(prefix(value))
                }
                "MT IPv6 Reachability" if says(IPV6_TOPOLOGY) => {
                    lsp.ipv6.prefixes.extend(prefix(value))
                }
                _ => {
                    let rank = ROUTER_IDS.iter().position(|&known| known == key);
                    if let Some((rank, id)) = rank.zip(first.parse().ok().map(RouterId)) {
                        ids.entry(rank).or_insert(id);
                    }
                }
            }
        }
        lsp.router = ids.into_values().find(|id| !id.0.is_unspecified());
        lsp
    }
}

/// Reads `WHAT (Metric: 10)`.
fn with_metric(value: &str) -> Option<(&str, u32)> {
    let (what, rest) = value.split_once(" (Metric: ")?;
    Some((what, rest.split_once(')')?.0.parse().ok()?))
}

fn neighbour(value: &str) -> Option<Neighbour> {
    let (id, metric) = with_metric(value)?;
    let (system, lan) = id.rsplit_once('.')?;
    Some(Neighbour { system: system_id(system)?, lan: u8::from_str_radix(lan, 16).ok()?, metric })
}

fn prefix(value: &str) -> Option<(IpNet, u32)> {
    let (prefix, metric) = with_metric(value)?;
    Some((prefix.parse::<IpNet>().ok()?.trunc(), metric))
}
