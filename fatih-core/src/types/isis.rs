//! IS-IS's link-state database, written in the claims that every wire version carries.
//!
//! Each level-1 area, and level 2, is a [`Scope`] whose area ID begins with 253.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    net::Ipv4Addr,
};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};

use super::{Advert, Area, Claim, Family, Lan, RouterId, Scope, digest_of};

/// The first byte of the area IDs that stand for IS-IS.
const MARK: u8 = 253;
/// The first byte of the area addresses that anyone may use.
const PRIVATE: u8 = 0x49;
/// A claim with this cost has its real metric in a second claim.
const WIDE: u16 = u16::MAX;
const LINK_METRIC_BITS: u32 = 24;
const LINK_METRIC: u32 = (1 << LINK_METRIC_BITS) - 1;

/// The six bytes by which IS-IS knows a router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SystemId(pub [u8; 6]);

impl fmt::Display for SystemId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}{b:02x}.{c:02x}{d:02x}.{e:02x}{f:02x}")
    }
}

/// One of IS-IS's two levels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Level {
    /// Inside an area.
    One = 1,
    /// Between areas.
    Two = 2,
}

impl Scope {
    /// The level-1 area with this area address.
    pub fn level_1(family: Family, address: &[u8]) -> Self {
        let [a, b, c] = match *address {
            [PRIVATE, b, c] => [PRIVATE, b, c],
            _ => {
                let [a, b, c, ..] = digest_of(&address).to_le_bytes();
                [a | 0x80, b, c]
            }
        };
        Self { family, area: Some(Ipv4Addr::new(MARK, a, b, c)) }
    }

    /// Level 2.
    pub fn level_2(family: Family) -> Self {
        Self { family, area: Some(Ipv4Addr::new(MARK, 0, 0, 0)) }
    }

    /// Its level, unless it is OSPF's.
    pub fn level(&self) -> Option<Level> {
        match self.area?.octets() {
            [MARK, 0, 0, 0] => Some(Level::Two),
            [MARK, PRIVATE | 0x80.., ..] => Some(Level::One),
            _ => None,
        }
    }

    /// Its name, unless it is OSPF's.
    pub(super) fn isis_name(&self) -> Option<String> {
        let [_, a, b, c] = self.area?.octets();
        let family = if self.family == Family::Ipv4 { "IPv4" } else { "IPv6" };
        Some(match self.level()? {
            Level::Two => format!("IS-IS level 2 ({family})"),
            Level::One if a == PRIVATE => format!("IS-IS area 49.{b:02x}{c:02x} ({family})"),
            Level::One => format!("IS-IS level 1 ({family}, area digest {a:02x}{b:02x}{c:02x})"),
        })
    }
}

/// One fact from a link-state PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the variants' comments explain their fields")]
pub enum Reach {
    /// The author has a point-to-point link to a router.
    Router { to: RouterId, metric: u32 },
    /// The author is on a LAN, which is named by its designated router and that one's number for it.
    Lan { lan: Lan, metric: u32 },
    /// The LAN's designated router sees `router` on it.
    Member { lan: Lan, router: RouterId },
    /// The author leads to a prefix. It need not be attached to it.
    Prefix { prefix: IpNet, metric: u32 },
    /// The overload bit: no route leads through the author.
    Overloaded,
    /// The attached bit: the author leads out of its level-1 area.
    Attached,
}

/// The prefix of a default route.
pub(crate) fn everything(family: Family) -> IpNet {
    if family == Family::Ipv4 { Ipv4Net::default().into() } else { Ipv6Net::default().into() }
}

impl Reach {
    /// Its claim, and a second where the metric does not fit in the first.
    fn claims(self, family: Family, author: RouterId) -> [Option<Claim>; 2] {
        let cost = |metric: u32| u16::try_from(metric).unwrap_or(WIDE);
        let wide = |metric, claim| (cost(metric) == WIDE).then_some(claim);
        // As in a PDU, a neighbour is a router and a LAN's number, and its metric has 24 bits.
        let neighbour = |router, number: u32, metric: u32| {
            let cost = number << LINK_METRIC_BITS | metric & LINK_METRIC;
            wide(metric, Claim::Boundary { router, cost })
        };
        match self {
            Self::Router { to, .. } if to == author => [None, None],
            Self::Router { to, metric } => {
                [Some(Claim::Link { to, cost: cost(metric) }), neighbour(to, 0, metric)]
            }
            Self::Lan { lan, metric } => [
                Some(Claim::Transit { lan, cost: cost(metric) }),
                neighbour(RouterId(lan.0), lan.1, metric),
            ],
            Self::Member { lan, router } => [Some(Claim::Attached { lan, router }), None],
            Self::Prefix { prefix, metric } => [
                Some(Claim::Stub { prefix, cost: cost(metric) }),
                wide(metric, Claim::Summary { prefix, cost: metric }),
            ],
            Self::Overloaded => [Some(Advert::no_transit(author).claim), None],
            Self::Attached => [Some(Claim::Summary { prefix: everything(family), cost: 0 }), None],
        }
    }

    /// The fact of which `advert` holds all.
    pub(crate) fn of(advert: &Advert) -> Option<Self> {
        Some(match advert.claim {
            Claim::Link { to, .. } if to == advert.author => Self::Overloaded,
            Claim::Link { cost: WIDE, .. }
            | Claim::Transit { cost: WIDE, .. }
            | Claim::Stub { cost: WIDE, .. } => return None,
            Claim::Link { to, cost } => Self::Router { to, metric: cost.into() },
            Claim::Transit { lan, cost } => Self::Lan { lan, metric: cost.into() },
            Claim::Boundary { router, cost } => {
                match (cost >> LINK_METRIC_BITS, cost & LINK_METRIC) {
                    (0, metric) => Self::Router { to: router, metric },
                    (number, metric) => Self::Lan { lan: Lan(router.0, number), metric },
                }
            }
            Claim::Attached { lan, router } => Self::Member { lan, router },
            Claim::Stub { prefix, cost } => Self::Prefix { prefix, metric: cost.into() },
            Claim::Summary { cost: 0, .. } => Self::Attached,
            Claim::Summary { prefix, cost } => Self::Prefix { prefix, metric: cost },
            _ => return None,
        })
    }

    fn describe(self, name: impl Fn(RouterId) -> String) -> String {
        let lan = |Lan(router, number)| format!("LAN {}.{number:02x}", name(RouterId(router)));
        match self {
            Self::Router { to, metric } => format!("link to {}, metric {metric}", name(to)),
            Self::Lan { lan: on, metric } => format!("{}, metric {metric}", lan(on)),
            Self::Member { lan: on, router } => format!("{} on {}", name(router), lan(on)),
            Self::Prefix { prefix, metric } => format!("prefix {prefix}, metric {metric}"),
            Self::Overloaded => "overload bit".into(),
            Self::Attached => "attached bit".into(),
        }
    }
}

impl Advert {
    /// Puts the claim in the words of the protocol that floods it in `scope`.
    pub fn describe_in(&self, scope: Scope, name: impl Fn(RouterId) -> String) -> String {
        if scope.level().is_none() {
            return self.describe(name);
        }
        let words = Reach::of(self).map(|reach| reach.describe(name));
        format!("LSP: {}", words.unwrap_or_else(|| format!("a metric of {WIDE} or more")))
    }
}

/// Who may send traffic to whom at one level.
pub(crate) struct Adjacencies {
    /// Each router's neighbours, with the metrics. As in FRR, the other end need not agree.
    pub links: BTreeMap<RouterId, Vec<(RouterId, u32)>>,
    pub overloaded: BTreeSet<RouterId>,
}

impl Adjacencies {
    /// The routers that `from` has a route to.
    pub fn reached(&self, from: RouterId) -> BTreeSet<RouterId> {
        let (mut reached, mut open) = (BTreeSet::from([from]), vec![from]);
        while let Some(router) = open.pop() {
            let next = self.links.get(&router).into_iter().flatten().map(|link| link.0);
            open.extend(
                next.filter(|&next| reached.insert(next) && !self.overloaded.contains(&next)),
            );
        }
        reached.remove(&from);
        reached
    }
}

impl Area {
    /// One level's facts about a family, each with its author.
    pub fn of_isis(family: Family, facts: impl IntoIterator<Item = (RouterId, Reach)>) -> Self {
        let adverts = facts.into_iter().flat_map(|(author, reach)| {
            reach
                .claims(family, author)
                .into_iter()
                .flatten()
                .map(move |claim| Advert { author, claim })
        });
        Self::new(false, adverts.collect())
    }

    /// The inverse of [`Self::of_isis`].
    pub(crate) fn reaches(&self) -> impl Iterator<Item = (RouterId, Reach)> {
        self.adverts().iter().filter_map(|advert| Some((advert.author, Reach::of(advert)?)))
    }

    /// The most links that [`Self::adjacencies`] can have, found without making them.
    pub(crate) fn most_adjacencies(&self) -> usize {
        let (mut links, mut lans) = (0, BTreeMap::<Lan, (usize, usize)>::new());
        for (_, reach) in self.reaches() {
            match reach {
                Reach::Router { .. } => links += 1,
                Reach::Lan { lan, .. } => lans.entry(lan).or_default().0 += 1,
                Reach::Member { lan, .. } => lans.entry(lan).or_default().1 += 1,
                _ => {}
            }
        }
        links + lans.values().map(|(senders, members)| senders * members).sum::<usize>()
    }

    pub(crate) fn adjacencies(&self) -> Adjacencies {
        let mut members = BTreeMap::<Lan, Vec<RouterId>>::new();
        for (_, reach) in self.reaches() {
            if let Reach::Member { lan, router } = reach {
                members.entry(lan).or_default().push(router);
            }
        }
        let mut all = Adjacencies { links: BTreeMap::new(), overloaded: BTreeSet::new() };
        for (author, reach) in self.reaches() {
            let links = all.links.entry(author).or_default();
            match reach {
                Reach::Router { to, metric } => links.push((to, metric)),
                Reach::Lan { lan, metric } => {
                    let others =
                        members.get(&lan).into_iter().flatten().filter(|&&to| to != author);
                    links.extend(others.map(|&to| (to, metric)));
                }
                Reach::Overloaded => _ = all.overloaded.insert(author),
                _ => {}
            }
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::id;

    #[test]
    fn every_fact_comes_back_whatever_its_metric() {
        let (lan, default) = (Lan(id(3).0, 255), everything(Family::Ipv4));
        for metric in [0, 10, 65_534, 65_535, 65_536, LINK_METRIC] {
            let facts = BTreeSet::from([
                Reach::Router { to: id(2), metric },
                Reach::Lan { lan, metric },
                Reach::Member { lan, router: id(2) },
                Reach::Prefix { prefix: default, metric },
                Reach::Overloaded,
                Reach::Attached,
            ]);
            let area = Area::of_isis(Family::Ipv4, facts.iter().map(|&fact| (id(1), fact)));
            assert_eq!(area.reaches().count(), facts.len());
            assert_eq!(BTreeSet::from_iter(area.reaches().map(|(_, fact)| fact)), facts);
        }
    }

    #[test]
    fn scopes_say_their_protocol() {
        let long = Scope::level_1(Family::Ipv6, &[0x39, 1, 2, 3, 4]);
        assert_eq!(long.level(), Some(Level::One));
        assert_ne!(long, Scope::level_1(Family::Ipv6, &[0x39, 9, 2, 3, 4]));
        let names = [Scope::level_1(Family::Ipv4, &[0x49, 0, 0x12]), Scope::level_2(Family::Ipv6)];
        assert_eq!(
            names.map(|one| one.to_string()),
            ["IS-IS area 49.0012 (IPv4)", "IS-IS level 2 (IPv6)"]
        );
        assert_eq!(crate::testing::BACKBONE.level(), None);
    }
}
