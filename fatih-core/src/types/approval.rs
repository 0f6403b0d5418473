//! The operator's word on what each router may do to transit traffic.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Exemption, Field, Filter, Override, RouterId, Shaper, digest_of};

/// Prefixes: those inside one, with lengths in a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Block {
    /// What they are inside.
    pub within: IpNet,
    /// The shortest length.
    pub shortest: u8,
    /// The longest.
    pub longest: u8,
}

impl Block {
    /// The prefixes in `within` whose lengths are from `shortest` to `longest`.
    pub fn new(within: IpNet, shortest: u8, longest: u8) -> Self {
        Self { within, shortest, longest }
    }

    /// One prefix, and none inside it.
    pub fn exactly(prefix: IpNet) -> Self {
        Self::new(prefix, prefix.prefix_len(), prefix.prefix_len())
    }

    fn holds(&self, prefix: &IpNet) -> bool {
        self.within.contains(prefix)
            && (self.shortest..=self.longest).contains(&prefix.prefix_len())
    }
}

/// One entry of the policy.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the variants' comments explain their fields")]
pub enum Approval {
    /// Routes or rules to `destinations`. With a `source`, only rules for sources within it. With
    /// routers in `via`, only routes that lead to those; otherwise any, even ones that drop.
    Route { destinations: Block, source: Option<IpNet>, via: Vec<RouterId> },
    /// This filter, or any narrower one. NAT is a filter on each of its prefixes.
    Filter(Filter),
    /// An MTU of `bytes` or more, `towards` one neighbour or any, whatever the other end has.
    Mtu { towards: Option<RouterId>, bytes: u32 },
    /// This shaper, or a faster one whose queue is no longer.
    Shaper(Shaper),
    /// Advertising these prefixes inside another router's subnet.
    Overlap(Block),
    /// Rewriting a field.
    Rewrite(Field),
    /// An edge that does not filter forged sources.
    ForgedSources,
}

/// Whether all that `inner` matches, `outer` does too. Nothing stands for everything.
fn covers<T>(outer: Option<T>, inner: Option<T>, contains: impl Fn(T, T) -> bool) -> bool {
    outer.is_none_or(|outer| inner.is_some_and(|inner| contains(outer, inner)))
}

impl Approval {
    /// The narrowest entry that approves `exemption`, if any can.
    pub fn of(exemption: &Exemption) -> Option<Self> {
        Some(match exemption {
            Exemption::Route(route) => Self::Route {
                destinations: Block::exactly(route.destination),
                source: route.source,
                via: if route.exits { Vec::new() } else { route.next.clone() },
            },
            Exemption::Missing(_) => return None,
            Exemption::Filter(filter) => Self::Filter(filter.clone()),
            Exemption::Mtu(mtu) => Self::Mtu { towards: Some(mtu.neighbour), bytes: mtu.least },
            Exemption::Shaper(shaper) => Self::Shaper(*shaper),
            Exemption::Overlap { prefix, .. } => Self::Overlap(Block::exactly(*prefix)),
            Exemption::Rewrite(field) => Self::Rewrite(*field),
            Exemption::ForgedSources => Self::ForgedSources,
        })
    }

    /// The route or filter that takes all the traffic that this entry lets a router take.
    pub(crate) fn widest_use(&self) -> Option<Exemption> {
        match *self {
            Self::Route { destinations, source, .. } => Some(Exemption::Route(Override {
                source,
                destination: destinations.within,
                next: Vec::new(),
                exits: true,
                certain: false,
            })),
            Self::Filter(ref filter) => Some(Exemption::Filter(filter.clone())),
            _ => None,
        }
    }

    fn approves(&self, exemption: &Exemption) -> bool {
        let nested = |outer, inner| covers(outer, inner, |a: IpNet, b| a.contains(&b));
        match (self, exemption) {
            (Self::Route { destinations, source, via }, Exemption::Route(route)) => {
                let leads = !route.exits
                    && !route.next.is_empty()
                    && route.next.iter().all(|next| via.contains(next));
                destinations.holds(&route.destination)
                    && nested(*source, route.source)
                    && (via.is_empty() || leads)
            }
            (Self::Filter(outer), Exemption::Filter(inner)) => {
                nested(outer.source, inner.source)
                    && nested(outer.destination, inner.destination)
                    && covers(outer.protocol, inner.protocol, |a, b| a == b)
                    && covers(outer.ports, inner.ports, |a, b| a.0 <= b.0 && b.1 <= a.1)
                    && (inner.fragments || !outer.fragments)
            }
            (Self::Mtu { towards, bytes }, Exemption::Mtu(mtu)) => {
                towards.is_none_or(|towards| towards == mtu.neighbour) && mtu.least >= *bytes
            }
            (Self::Shaper(approved), Exemption::Shaper(shaper)) => {
                approved.towards == shaper.towards
                    && approved.rate <= shaper.rate
                    && approved.least_rate() <= shaper.least_rate()
                    && (approved.slowest_class.is_some() || shaper.slowest_class.is_none())
                    && (approved.longest_wait_ms.zip(shaper.longest_wait_ms))
                        .is_none_or(|(approved, stated)| stated <= approved)
            }
            (Self::Overlap(block), Exemption::Overlap { prefix, .. }) => block.holds(prefix),
            (Self::Rewrite(approved), Exemption::Rewrite(field)) => approved == field,
            (Self::ForgedSources, Exemption::ForgedSources) => true,
            _ => false,
        }
    }
}

/// What each router may do. An empty one approves nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    every_router: BTreeSet<Approval>,
    routers: BTreeMap<RouterId, BTreeSet<Approval>>,
}

impl Policy {
    /// The most entries. Each statement is held against all of its router's.
    pub const MAX_ENTRIES: usize = 65_536;

    /// Adds an entry for one router, or for all.
    pub fn insert(&mut self, router: Option<RouterId>, approval: Approval) {
        match router {
            Some(router) => self.routers.entry(router).or_default().insert(approval),
            None => self.every_router.insert(approval),
        };
    }

    /// Every entry, with its router unless it is for all.
    pub fn entries(&self) -> impl Iterator<Item = (Option<RouterId>, &Approval)> {
        let own = self.routers.iter();
        let own = own.flat_map(|(&router, all)| all.iter().map(move |one| (Some(router), one)));
        self.every_router.iter().map(|approval| (None, approval)).chain(own)
    }

    /// Stands for the entries, whatever their order and layout in the file.
    pub fn digest(&self) -> u64 {
        digest_of(self)
    }

    /// Whether any entry lets `router` do this.
    pub fn approves(&self, router: RouterId, exemption: &Exemption) -> bool {
        self.of(router).any(|approval| approval.approves(exemption))
    }

    pub(crate) fn of(&self, router: RouterId) -> impl Iterator<Item = &Approval> {
        self.routers.get(&router).into_iter().flatten().chain(&self.every_router)
    }

    /// The shapers that one router may have towards another.
    pub(crate) fn shapers(&self, from: RouterId, to: RouterId) -> impl Iterator<Item = &Shaper> {
        self.of(from).filter_map(move |approval| match approval {
            Approval::Shaper(shaper) if shaper.towards == to => Some(shaper),
            _ => None,
        })
    }

    /// Makes these a router's only entries of its own.
    pub(crate) fn replace(&mut self, router: RouterId, approvals: BTreeSet<Approval>) {
        self.routers.insert(router, approvals);
    }

    pub(crate) fn has_router(&self, router: RouterId) -> bool {
        self.routers.contains_key(&router)
    }

    pub(crate) fn retain_routers(&mut self, kept: impl Fn(RouterId) -> bool) {
        self.routers.retain(|&router, _| kept(router));
    }
}

/// What one agent makes of an exemption.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Standing {
    /// The policy file approves it.
    Approved,
    /// There is no policy file, and the router did so when this agent first met it.
    Pinned,
    /// Every router is taken at its word: by the setting, or until all are upgraded.
    Trusted,
    /// Nobody has approved it, but it hides no harm, as with a route by another way.
    Followed,
    /// It takes no traffic as things are: a route outside every IGP prefix, a null route that
    /// all routers have, or a queue that may mark ECN.
    Dormant,
    /// It is not honoured.
    Unapproved,
}

/// One exemption in the network.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listed {
    /// Whose it is.
    pub router: RouterId,
    /// What it is.
    pub exemption: Exemption,
    /// What this agent makes of it.
    pub standing: Standing,
    /// For a route or an overlap, the packets that this router has sent into it, if it counts them.
    pub packets: Option<u64>,
}

/// The policy at one agent.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PolicyStatus {
    /// The [digest](Policy::digest) of the file in force, if there is one.
    pub digest: Option<u64>,
    /// The agents that hold another file than this one, or only one of the two holds any.
    pub differing: Vec<RouterId>,
    /// The agents of wire version 1. While there are any, every router is taken at its word.
    pub awaited: Vec<RouterId>,
    /// The links whose ends state different MTUs: a router, its neighbour, and their MTUs.
    pub mismatched: Vec<[(RouterId, u32); 2]>,
    /// All that the routers do, by router.
    pub exemptions: Vec<Listed>,
}
