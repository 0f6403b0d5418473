//! Advertisements of addresses inside a subnet that another router is attached to.
//!
//! The outer prefix may be the lie as well as the inner one. So only the one that came later is
//! held against its author.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use ipnet::IpNet;

use super::{graph::Graph, statements::Statements};
use crate::types::{Claim, Database, Exemption, Family, Lan, Prefixes, RouterId, Time, secs};

/// A router's advertisements may take this long to follow its first.
const ARRIVING: Duration = secs(5);
/// Routers that attach to the same new subnet this close together were set up together.
const TOGETHER: Duration = secs(60);
/// An advertisement keeps its age through an absence this long, as while FRR restarts.
const ABSENCE: Duration = secs(600);

pub(super) struct Overlap {
    pub router: RouterId,
    pub exemption: Exemption,
    /// Whether it is known to have come after the subnet.
    pub newcomer: bool,
    /// Whether it is an external route to the very subnet, which no packet follows.
    pub idle: bool,
    /// Whether it began after its router was first met, and has outlasted a new link's start.
    pub added: bool,
}

#[derive(Clone, Copy)]
struct Age {
    since: Time,
    gone: Option<Time>,
    /// Whether it was there when its router was first met.
    native: bool,
}

pub(super) struct Overlaps {
    /// Until when each router's advertisements count as its first.
    arriving: BTreeMap<(RouterId, Family), Time>,
    ages: BTreeMap<(RouterId, IpNet), Age>,
    newcomers: BTreeSet<(RouterId, IpNet)>,
    /// When the next overlap will count as added.
    due: Option<Time>,
}

/// What the database says of prefixes.
#[derive(Default)]
struct Advertised {
    /// For each subnet, the routers that are attached, each with its LAN if it is on one.
    attached: BTreeMap<IpNet, BTreeMap<RouterId, Option<Lan>>>,
    lengths: BTreeSet<u8>,
    /// All that each router originates.
    originated: BTreeSet<(RouterId, IpNet)>,
    /// The prefixes in IS-IS that their routers only lead to, such as aggregates.
    remote: BTreeSet<(RouterId, IpNet)>,
}

impl Advertised {
    fn new(database: &Database, statements: &Statements) -> Self {
        let (mut all, mut members) = (Self::default(), BTreeMap::<_, Vec<_>>::new());
        let adverts = || database.values().flat_map(|area| area.adverts());
        for advert in adverts() {
            if let Claim::Transit { lan, .. } = advert.claim {
                members.entry(lan).or_default().push(advert.author);
            }
        }
        let addresses = |router| Some(&statements.of(router)?.statement.addresses[..]);
        let Prefixes { remote, passed_on } = Prefixes::new(database, addresses);
        let mut summaries = Vec::new();
        for advert in adverts() {
            match advert.claim {
                Claim::Stub { prefix, .. } if passed_on.contains(&(advert.author, prefix)) => {}
                Claim::Stub { prefix, .. } => all.attach(prefix, advert.author, None),
                Claim::LanPrefix { lan, prefix } => {
                    let routers = members.get(&lan).into_iter().flatten();
                    routers.for_each(|&router| all.attach(prefix, router, Some(lan)));
                }
                Claim::External { prefix, .. } => {
                    _ = all.originated.insert((advert.author, prefix))
                }
                Claim::Summary { prefix, .. } => summaries.push((advert.author, prefix)),
                _ => {}
            }
        }
        // A border router only repeats what another area has.
        let known: BTreeSet<_> = all.originated.iter().map(|&(_, prefix)| prefix).collect();
        all.originated.extend(summaries.into_iter().filter(|(_, prefix)| !known.contains(prefix)));
        all.remote = remote;
        all
    }

    fn attach(&mut self, prefix: IpNet, router: RouterId, lan: Option<Lan>) {
        let known = self.attached.entry(prefix).or_default().entry(router).or_default();
        *known = known.or(lan);
        self.originated.insert((router, prefix));
        self.lengths.insert(prefix.prefix_len());
    }

    /// The subnets that hold `prefix`, the narrowest first.
    fn around(
        &self,
        prefix: IpNet,
    ) -> impl Iterator<Item = (&IpNet, &BTreeMap<RouterId, Option<Lan>>)> {
        // Anything wider is an aggregate.
        let shortest = if prefix.addr().is_ipv4() { 16 } else { 48 };
        let lengths = self.lengths.range(..=prefix.prefix_len()).rev();
        lengths.take_while(move |&&len| len >= shortest).filter_map(move |&len| {
            self.attached.get_key_value(&IpNet::new(prefix.addr(), len).ok()?.trunc())
        })
    }
}

impl Overlaps {
    /// `newcomers` is what the last run found.
    pub fn new(newcomers: BTreeSet<(RouterId, IpNet)>) -> Self {
        Self { arriving: BTreeMap::new(), ages: BTreeMap::new(), newcomers, due: None }
    }

    pub fn find(
        &mut self,
        now: Time,
        database: &Database,
        graph: &Graph,
        statements: &Statements,
        has_policy: bool,
    ) -> Vec<Overlap> {
        let advertised = Advertised::new(database, statements);
        self.note_ages(now, &advertised);
        self.due = None;
        let mut found = Vec::new();
        for &(router, prefix) in &advertised.originated {
            let (mut owners, mut idle) = (Vec::new(), false);
            for (&subnet, attached) in advertised.around(prefix) {
                let own = attached.get(&router);
                let shares = |(&owner, lan): (&RouterId, &Option<Lan>)| {
                    owner != router
                        && (lan.is_some() && own == Some(lan)
                            || is_link(subnet, [owner, router], graph, statements))
                };
                // What is inside a subnet of its own is the router's business.
                let rightful = own.is_some() && !self.newcomers.contains(&(router, subnet));
                if subnet != prefix && rightful {
                    break;
                }
                idle = subnet == prefix && own.is_none();
                if subnet == prefix && !idle && attached.iter().any(shares) {
                    self.ages.entry((router, prefix)).and_modify(|age| age.native = true);
                    self.newcomers.remove(&(router, prefix));
                    break;
                }
                let others = attached.keys().filter(|&&owner| {
                    owner != router && !advertised.remote.contains(&(owner, subnet))
                });
                owners.extend(others.map(|&owner| (owner, subnet)));
                if idle {
                    break;
                }
            }
            let earlier = owners.iter().find(|&&(owner, subnet)| {
                let together = match subnet == prefix && !idle {
                    true => TOGETHER,
                    false if has_policy => Duration::ZERO,
                    false => ARRIVING,
                };
                self.came_after((router, prefix), (owner, subnet), together)
            });
            if earlier.is_some() {
                self.newcomers.insert((router, prefix));
            }
            if let Some(&(owner, subnet)) = earlier.or(owners.first()) {
                let newcomer = self.newcomers.contains(&(router, prefix));
                let exemption = Exemption::Overlap { prefix, subnet, owner };
                let age = self.ages.get(&(router, prefix)).filter(|age| !age.native);
                let lasting = age.map(|age| age.since + TOGETHER);
                self.due = self.due.into_iter().chain(lasting.filter(|&from| from > now)).min();
                let added = lasting.is_some_and(|from| from <= now);
                found.push(Overlap { router, exemption, newcomer, idle, added });
            }
        }
        found
    }

    fn note_ages(&mut self, now: Time, advertised: &Advertised) {
        let first_look = self.arriving.is_empty();
        self.ages.retain(|_, age| now - *age.gone.get_or_insert(now) < ABSENCE);
        for &(router, prefix) in &advertised.originated {
            let until = if first_look { now } else { now + ARRIVING };
            let until = *self.arriving.entry((router, Family::of(prefix.addr()))).or_insert(until);
            let new = Age { since: now, gone: None, native: now <= until };
            self.ages.entry((router, prefix)).or_insert(new).gone = None;
        }
        // A router that is known only from the last run may be yet to appear.
        let met = |&(router, prefix): &(RouterId, IpNet)| {
            self.arriving.contains_key(&(router, Family::of(prefix.addr())))
        };
        self.newcomers.retain(|claim| self.ages.contains_key(claim) || !met(claim));
    }

    fn came_after(
        &self,
        claim: (RouterId, IpNet),
        subnet: (RouterId, IpNet),
        together: Duration,
    ) -> bool {
        let Some((claim, subnet)) = self.ages.get(&claim).zip(self.ages.get(&subnet)) else {
            return false;
        };
        !claim.native
            && claim.since > subnet.since
            && (subnet.native || claim.since - subnet.since > together)
    }

    /// Whether the mere passing of time has changed what there is to find.
    pub fn is_due(&self, now: Time) -> bool {
        self.due.is_some_and(|due| now >= due)
    }

    pub fn newcomers(&self) -> BTreeSet<(RouterId, IpNet)> {
        self.newcomers.clone()
    }
}

/// Whether `subnet` is that of a link between the two routers, as its `owner` has it.
fn is_link(
    subnet: IpNet,
    [owner, router]: [RouterId; 2],
    graph: &Graph,
    statements: &Statements,
) -> bool {
    match statements.of(owner).and_then(|stated| stated.addendum.as_ref()) {
        Some(addendum) => addendum.links.contains(&(router, subnet)),
        None => {
            graph.adjacent(owner, router)
                && matches!(subnet.max_prefix_len() - subnet.prefix_len(), 1 | 2)
        }
    }
}
