//! What a router does to transit traffic beyond what the IGP says, one thing at a time.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Filter, Flow, Mtu, Override, Roster, RouterId, Shaper, digest_of};

/// A header field that fingerprints leave out, since some routers rewrite it on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Field {
    /// The class of service.
    Dscp,
    /// The congestion bits.
    Ecn,
    /// The largest segment that a TCP SYN offers to take.
    Mss,
}

impl Field {
    /// Every field.
    pub const ALL: &[Self] = &[Self::Dscp, Self::Ecn, Self::Mss];

    /// Its name for people.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dscp => "DSCP",
            Self::Ecn => "ECN",
            Self::Mss => "MSS",
        }
    }
}

/// One thing that a router says it does, or is seen to do.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the variants' comments explain their fields")]
pub enum Exemption {
    /// It has a route or a rule outside the IGP.
    Route(Override),
    /// Its kernel lacks a route that the IGP has. That explains loss, and can never be approved.
    Missing(IpNet),
    /// It may refuse or translate this traffic.
    Filter(Filter),
    /// A link has an MTU that the other end does not confirm.
    Mtu(Mtu),
    /// It limits the rate towards a neighbour.
    Shaper(Shaper),
    /// It advertises `prefix`, which is in a `subnet` that `owner` is attached to.
    Overlap { prefix: IpNet, subnet: IpNet, owner: RouterId },
    /// It rewrites a header field.
    Rewrite(Field),
    /// Packets with forged sources enter the network there.
    ForgedSources,
}

/// Names one router's exemption between agents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Reference {
    pub router: RouterId,
    pub digest: u64,
}

impl Exemption {
    pub(crate) fn reference(&self, router: RouterId) -> Reference {
        Reference { router, digest: digest_of(self) }
    }

    /// Whether it may be why a packet of `flow` did not pass, or not unchanged.
    pub(crate) fn affects(&self, flow: &Flow, len: u16, fragment: bool) -> bool {
        match self {
            Self::Route(route) => {
                route.source.is_none_or(|source| source.contains(&flow.source))
                    && route.destination.contains(&flow.destination)
            }
            Self::Missing(prefix) => prefix.contains(&flow.destination),
            // A fragment's port is unknown, so it may be any.
            Self::Filter(filter) if fragment => {
                Filter { ports: None, ..*filter }.matches(flow, true)
            }
            Self::Filter(filter) => filter.matches(flow, false),
            Self::Mtu(mtu) => fragment || u32::from(len) > mtu.least.max(Mtu::SMALLEST),
            Self::Shaper(_) | Self::Overlap { .. } | Self::Rewrite(_) | Self::ForgedSources => {
                false
            }
        }
    }

    /// Puts it in words that follow a router's name.
    pub fn describe(&self, roster: &Roster) -> String {
        match self {
            Self::Route(route) => describe_route(route, roster),
            Self::Missing(prefix) => format!("has lost its route to {prefix}, which the IGP has"),
            Self::Filter(filter) => format!("filters or translates {}", describe_filter(filter)),
            Self::Mtu(Mtu { neighbour, least, most }) => {
                let range = if least == most { String::new() } else { format!(" to {most}") };
                format!("has an MTU of {least}{range} towards {}", roster.name(*neighbour))
            }
            Self::Shaper(Shaper { towards, rate, slowest_class, longest_wait_ms }) => {
                let mbit = |rate: u64| rate as f64 / 1e6;
                let class = slowest_class.map(|rate| format!(", and a class to {}", mbit(rate)));
                let (towards, class) = (roster.name(*towards), class.unwrap_or_default());
                let wait = longest_wait_ms.map(|ms| format!(", with a queue of at most {ms} ms"));
                let (rate, wait) = (mbit(*rate), wait.unwrap_or_default());
                format!("shapes traffic towards {towards} to {rate} Mb/s{class}{wait}")
            }
            Self::Overlap { prefix, subnet, owner } => {
                format!(
                    "advertises {prefix}, while {} is attached to {subnet}",
                    roster.name(*owner)
                )
            }
            Self::Rewrite(field) => format!("rewrites {}", field.name()),
            Self::ForgedSources => "gets packets with forged sources".into(),
        }
    }
}

fn describe_route(route: &Override, roster: &Roster) -> String {
    let from = route.source.map(|source| format!(" from {source}")).unwrap_or_default();
    let traffic = format!("traffic{from} to {}", route.destination);
    let by = if route.certain { "a route" } else { "a rule" };
    if route.exits {
        return format!("has {by} that drops {traffic} or takes it out of the IGP");
    }
    let names: Vec<_> = route.next.iter().map(|&next| roster.name(next)).collect();
    format!("has {by} that sends {traffic} to {}", names.join(" or "))
}

fn describe_filter(filter: &Filter) -> String {
    let what = if filter.fragments { "fragments" } else { "traffic" };
    let protocol = filter.protocol.map(|protocol| match protocol {
        1 | 58 => "ICMP".into(),
        6 => "TCP".into(),
        17 => "UDP".into(),
        other => format!("protocol {other}"),
    });
    let ports = filter.ports.map(|(first, last)| match first == last {
        true => format!("on port {first}"),
        false => format!("on ports {first} to {last}"),
    });
    let from = filter.source.map(|source| format!("from {source}"));
    let to = filter.destination.map(|destination| format!("to {destination}"));
    let words = [protocol, Some(what.into()), from, to, ports];
    Vec::from_iter(words.into_iter().flatten()).join(" ")
}

/// What the routers in a suspicion said that would explain it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Quote {
    /// The statements, in words.
    pub words: String,
    /// Whether an entry in the policy would approve any of them.
    pub approvable: bool,
    /// Whether no route is changed, because they explain all of it and there is no policy file.
    pub withheld: bool,
}

impl Quote {
    /// The most bytes of words. The quotes of all of one router's suspicions fit in an addendum.
    pub(crate) const LONGEST: usize = 480;

    /// Whether another router's words can go into a log or onto a terminal.
    pub(crate) fn is_fit_to_show(&self) -> bool {
        self.words.len() <= Self::LONGEST && !self.words.contains(char::is_control)
    }
}

/// Packets that arrived with a field rewritten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rewritten {
    /// With another DSCP.
    pub dscp: u64,
    /// With other ECN bits.
    pub ecn: u64,
    /// With another MSS.
    pub mss: u64,
}

impl Rewritten {
    /// The count of one field.
    pub fn of(mut self, field: Field) -> u64 {
        *self.count(field)
    }

    pub(crate) fn add(&mut self, field: Field, packets: u64) {
        *self.count(field) = self.of(field).saturating_add(packets);
    }

    fn count(&mut self, field: Field) -> &mut u64 {
        match field {
            Field::Dscp => &mut self.dscp,
            Field::Ecn => &mut self.ecn,
            Field::Mss => &mut self.mss,
        }
    }
}

impl std::ops::AddAssign for Rewritten {
    fn add_assign(&mut self, more: Self) {
        Field::ALL.iter().for_each(|&field| self.add(field, more.of(field)));
    }
}
