//! What routers say about the network: the link-state database, in OSPF's terms.

use std::{collections::BTreeMap, fmt, net::IpAddr, net::Ipv4Addr, sync::Arc};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{RouterId, digest_of};

/// A version of IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Family {
    /// IPv4.
    Ipv4,
    /// IPv6.
    Ipv6,
}

impl Family {
    /// The family of an address.
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }
}

/// How far an advertisement is flooded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Scope {
    /// The addresses that it is about.
    pub family: Family,
    /// OSPF's area, or none for its external routes. See [`Scope::level`] for IS-IS.
    pub area: Option<Ipv4Addr>,
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = self.isis_name() {
            return f.write_str(&name);
        }
        let protocol = if self.family == Family::Ipv4 { "OSPF" } else { "OSPFv3" };
        match self.area {
            Some(area) => write!(f, "{protocol} area {area}"),
            None => write!(f, "{protocol} external routes"),
        }
    }
}

/// A broadcast network: its designated router's address, or its ID and interface in OSPFv3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Lan(pub Ipv4Addr, pub u32);

/// One fact from a link-state advertisement.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the variants' comments explain their fields")]
pub enum Claim {
    /// The author has a point-to-point link to a router.
    Link { to: RouterId, cost: u16 },
    /// The author has a virtual link to a router.
    Virtual { to: RouterId, cost: u16 },
    /// The author is on a LAN.
    Transit { lan: Lan, cost: u16 },
    /// The LAN's designated router sees `router` on it.
    Attached { lan: Lan, router: RouterId },
    /// The LAN has this prefix.
    LanPrefix { lan: Lan, prefix: IpNet },
    /// The author is attached to a prefix.
    Stub { prefix: IpNet, cost: u16 },
    /// The author has this interface address.
    Address(IpAddr),
    /// The author reaches a prefix in another area.
    Summary { prefix: IpNet, cost: u32 },
    /// The author reaches a boundary router in another area.
    Boundary { router: RouterId, cost: u32 },
    /// The author, or the forwarding address `via`, leads to a prefix outside OSPF.
    External { prefix: IpNet, cost: u32, type2: bool, via: Option<IpAddr> },
}

impl Claim {
    /// Puts the claim in words, with `name` naming routers.
    pub fn describe(&self, name: impl Fn(RouterId) -> String) -> String {
        match self {
            Self::Link { to, cost } => format!("router-LSA: link to {}, cost {cost}", name(*to)),
            Self::Virtual { to, cost } => {
                format!("router-LSA: virtual link to {}, cost {cost}", name(*to))
            }
            Self::Transit { lan, cost } => format!("router-LSA: LAN {}, cost {cost}", lan.0),
            Self::Attached { lan, router } => {
                format!("network-LSA {}: attached router {}", lan.0, name(*router))
            }
            Self::LanPrefix { lan, prefix } => format!("network-LSA {}: prefix {prefix}", lan.0),
            Self::Stub { prefix, cost } => format!("router-LSA: prefix {prefix}, cost {cost}"),
            Self::Address(address) => format!("router-LSA: interface {address}"),
            Self::Summary { prefix, cost } => format!("summary-LSA {prefix}, cost {cost}"),
            Self::Boundary { router, cost } => {
                format!("ASBR-summary-LSA {}, cost {cost}", name(*router))
            }
            Self::External { prefix, cost, .. } => format!("external-LSA {prefix}, cost {cost}"),
        }
    }
}

/// A claim and its supposed author.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Advert {
    /// The advertising router.
    pub author: RouterId,
    /// What it says.
    pub claim: Claim,
}

impl Advert {
    /// Says that no route leads through `author`, as OSPFv3's cleared R or V6 bit does. It is
    /// written as a link to itself, which every wire version can carry.
    pub fn no_transit(author: RouterId) -> Self {
        Self { author, claim: Claim::Link { to: author, cost: 0 } }
    }

    /// Puts the claim in words, with `name` naming routers.
    pub fn describe(&self, name: impl Fn(RouterId) -> String) -> String {
        if *self == Self::no_transit(self.author) {
            return "router-LSA: no transit traffic".into();
        }
        self.claim.describe(name)
    }
}

/// The advertisements of one scope, without ages or sequence numbers: only what affects routes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(bool, Vec<Advert>)")]
pub struct Area {
    stub: bool,
    adverts: Vec<Advert>,
    #[serde(skip)]
    digest: u64,
}

impl From<(bool, Vec<Advert>)> for Area {
    fn from((stub, adverts): (bool, Vec<Advert>)) -> Self {
        Self::new(stub, adverts)
    }
}

impl Area {
    /// An area with these advertisements. External routes are not flooded into a `stub` area.
    pub fn new(stub: bool, mut adverts: Vec<Advert>) -> Self {
        adverts.sort_unstable();
        adverts.dedup();
        Self { stub, digest: digest_of(&(stub, &adverts)), adverts }
    }

    /// The advertisements, sorted.
    pub fn adverts(&self) -> &[Advert] {
        &self.adverts
    }

    pub(crate) fn is_stub(&self) -> bool {
        self.stub
    }

    /// What peers compare to see whether they hold the same area.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The advertisements that `other` lacks.
    pub(crate) fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Advert> {
        self.adverts.iter().filter(|advert| other.adverts.binary_search(advert).is_err())
    }
}

/// A link-state database.
pub type Database = BTreeMap<Scope, Arc<Area>>;

/// An address as a number; IPv4 is mapped into IPv6, as in records.
pub fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().into(),
        IpAddr::V6(address) => address.into(),
    }
}

/// The inverse of [`number`].
pub fn address(number: u128) -> IpAddr {
    IpAddr::V6(number.into()).to_canonical()
}

/// The first and last address of a prefix.
pub fn span(prefix: IpNet) -> (u128, u128) {
    (number(prefix.network()), number(prefix.broadcast()))
}
