//! What must hold between the plans of all routers, on seeded random networks.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
};

use fastrand::Rng;
use fatih_core::{
    identity::RouterId,
    routing::Routing,
    segment::{Duty, Plan, Role},
    topology::{Override, address, number},
};

use crate::domain::{Domain, fixed, ip, net};

const SEEDS: u64 = 1000;

struct Case {
    seed: u64,
    k: u8,
    routing: Arc<Routing>,
    plans: BTreeMap<RouterId, Plan>,
}

/// Few costs make many equal paths. Odd seeds add everything that bends a way, loops included.
fn domain(seed: u64) -> Domain {
    let mut random = Rng::with_seed(seed);
    let (routers, dearest) = (random.u32(4..14), random.u16(1..4));
    let mut domain = Domain::default();
    let mut links: Vec<_> = (1..routers).map(|router| (random.u32(..router), router)).collect();
    links
        .extend((0..random.u32(..routers)).map(|_| (random.u32(..routers), random.u32(..routers))));
    for &(a, b) in &links {
        domain.arc(0, a, b, random.u16(1..=dearest)).arc(0, b, a, random.u16(1..=dearest));
    }
    for router in 0..routers {
        domain.stub(0, router, &format!("10.0.{router}.0/24"), 1);
    }
    for extra in (0..8).filter(|_| seed % 2 == 1) {
        let (a, b) = links[random.usize(..links.len())];
        let other = random.u32(..routers);
        let (fresh, known) = (format!("10.1.{extra}.0/24"), format!("10.0.{other}.128/25"));
        let source = Some(net(&format!("10.0.{}.64/26", random.u32(..routers))));
        match random.u8(..8) {
            0 => _ = domain.stub(0, a, &fresh, 1).stub(0, other, &fresh, 2),
            1 => _ = domain.external(other, "10.0.0.0/8", random.bool(), random.u32(1..3)),
            2 => _ = domain.lan(&fresh, &[(a, 1), (b, 2), (other, 1)]),
            3 => _ = domain.route(a, fixed(&known, &[b])),
            4 => _ = domain.route(a, fixed(&known, &[])),
            5 => _ = domain.route(b, Override { source, certain: false, ..fixed(&known, &[a]) }),
            6 => _ = domain.route(b, Override { certain: false, ..fixed(&known, &[a]) }),
            _ => domain.without_agent.push(other),
        }
    }
    domain
}

impl Case {
    fn new(seed: u64, domain: &Domain, k: u8) -> Self {
        let routing = Arc::new(domain.routing());
        let plan = |&router| (router, Plan::new(routing.clone(), router, k).unwrap());
        Self { seed, k, plans: routing.world().agents.iter().map(plan).collect(), routing }
    }

    fn all() -> impl Iterator<Item = Self> {
        (0..SEEDS).map(|seed| Self::new(seed, &domain(seed), 1 + (seed % 7) as u8 % 4))
    }

    /// An address of every class of source with one of every class of destination.
    fn pairs(&self) -> Vec<(IpAddr, IpAddr)> {
        let ranges = || self.routing.ranges().iter().filter(|range| range.destination != 0);
        let sources: BTreeMap<_, _> = ranges().map(|r| (r.source, address(r.start))).collect();
        let targets: BTreeMap<_, _> = ranges().map(|r| (r.destination, address(r.start))).collect();
        sources.values().flat_map(|&from| targets.values().map(move |&to| (from, to))).collect()
    }

    /// The duties that count a packet on a link, at its sending or its receiving end.
    fn duties(&self, pair: (IpAddr, IpAddr), link: &[RouterId], egress: bool) -> Vec<&Duty> {
        let (me, other) = if egress { (link[0], link[1]) } else { (link[1], link[0]) };
        let Some(plan) = self.plans.get(&me) else { return Vec::new() };
        let mut crossings = plan.profile(number(pair.0), number(pair.1)).unwrap().crossings.iter();
        let crossing = crossings.find(|c| (c.neighbour, c.egress) == (other, egress));
        let crossing = crossing.unwrap_or_else(|| panic!("seed {}: {link:?} is stray", self.seed));
        let duties: Vec<_> = crossing.duties.iter().map(|&at| &plan.duties[at as usize]).collect();
        assert!(duties.is_sorted_by(|a, b| a.bundle.length() < b.bundle.length()));
        assert!(duties.iter().all(|duty| (duty.role == Role::Sender) == egress));
        duties
    }

    /// Walks every packet along every path, and returns how many segments were watched and not.
    fn walk(&self) -> (usize, usize) {
        let (mut watched, mut missed, seed) = (0, 0, self.seed);
        for pair in self.pairs() {
            for path in self.routing.paths(pair.0, pair.1, 4096).unwrap_or_default() {
                let (mut sent, mut received) = (BTreeMap::new(), BTreeMap::new());
                for (at, link) in path.windows(2).enumerate() {
                    for Duty { bundle, .. } in self.duties(pair, link, true) {
                        let segment = path[at..at + bundle.length()].to_vec();
                        assert!(bundle.paths.contains(&segment), "seed {seed}");
                        sent.insert((at + bundle.length(), bundle.length()), bundle);
                    }
                    for Duty { bundle, .. } in self.duties(pair, link, false) {
                        received.insert((at + 2, bundle.length()), bundle);
                    }
                }
                received.retain(|place, bundle| sent.contains_key(place) || !bundle.open);
                assert_eq!(sent, received, "seed {seed}: {pair:?} along {path:?}");
                watched += sent.len();
                for length in 3..=usize::from(self.k) + 2 {
                    for (segment, end) in path.windows(length).zip(length..) {
                        let plan = self.plans.get(&segment[0]);
                        let Some(plan) = plan.filter(|_| !sent.contains_key(&(end, length))) else {
                            continue;
                        };
                        assert!(plan.unwatched.contains(&(segment[1], length)), "seed {seed}");
                        missed += 1;
                    }
                }
            }
        }
        (watched, missed)
    }
}

#[test]
fn every_end_derives_the_same_bundle_and_the_same_traffic() {
    let (mut wide, mut open) = (0, 0);
    for Case { seed, plans, .. } in Case::all() {
        for duty in plans.values().flat_map(|plan| &plan.duties) {
            let bundle = &duty.bundle;
            for (ends, role) in [(bundle.firsts(), Role::Sender), (bundle.lasts(), Role::Receiver)]
            {
                assert!(ends.is_disjoint(&bundle.middles()), "seed {seed}");
                for end in ends {
                    let same = plans[&end].duties.iter().filter(|d| d.bundle.id == bundle.id);
                    let same: Vec<_> = same.map(|d| (&d.bundle, d.role, d.traffic)).collect();
                    assert_eq!(same, [(bundle, role, duty.traffic)], "seed {seed}");
                }
            }
            wide += usize::from(bundle.paths.len() > 1);
            open += usize::from(bundle.open);
        }
    }
    assert!(wide > 1000 && open > 1000, "{wide} wide and {open} open bundles");
}

#[test]
fn a_packet_is_counted_by_one_sender_and_one_receiver_or_its_segment_is_declared_unwatched() {
    let walks = Case::all().map(|case| case.walk());
    let (watched, missed) = walks.fold((0, 0), |sum, walk| (sum.0 + walk.0, sum.1 + walk.1));
    assert!(watched > 100_000 && missed > 0, "{watched} watched, {missed} not");
}

#[test]
fn with_equal_costs_every_segment_up_to_k_7_is_watched_in_a_closed_bundle() {
    let ring = (0..20).map(|router| (0, router, (router + 1) % 20, 1));
    let mut domain = Domain::new(&ring.chain([(0, 0, 3, 1)]).collect::<Vec<_>>());
    (0..20).for_each(|router| _ = domain.stub(0, router, &format!("10.0.{router}.0/24"), 1));
    let case = Case::new(0, &domain, 7);
    assert_eq!(case.walk().1, 0);
    let bundles = case.plans.values().flat_map(|plan| &plan.duties).map(|duty| &duty.bundle);
    assert!(bundles.clone().all(|bundle| !bundle.open));
    assert_eq!(bundles.map(|b| b.length()).collect::<BTreeSet<_>>(), (3..=9).collect());
}

#[test]
fn sources_that_differ_in_one_of_many_parallel_ways_get_different_bundles() {
    let mut links = vec![(0, 20, 21, 1)];
    for middle in 2..12 {
        links.extend([(0, 0, middle, 1), (0, middle, 20, 1)]);
        links.extend((middle != 2).then_some((0, 1, middle, 1)));
    }
    let mut domain = Domain::new(&links);
    domain.stub(0, 0, "10.0.0.0/24", 1).stub(0, 1, "10.0.1.0/24", 1).stub(0, 21, "10.0.2.0/24", 1);
    let case = Case::new(0, &domain, 1);
    let width = |from| {
        let duties = case.duties((ip(from), ip("10.0.2.1")), &[20.into(), 21.into()], false);
        duties[0].bundle.paths.len()
    };
    assert_eq!([width("10.0.0.1"), width("10.0.1.1")], [10, 9]);
}

#[test]
fn the_traffic_digest_follows_the_addresses_and_not_how_they_are_split() {
    let digest = |change: fn(&mut Domain) -> &mut Domain| {
        let mut domain = Domain::new(&[(0, 1, 2, 1), (0, 2, 3, 1), (0, 3, 4, 1)]);
        change(domain.stub(0, 1, "10.1.0.0/16", 1).stub(0, 3, "10.3.0.0/16", 1));
        let plan = Plan::new(Arc::new(domain.routing()), 1.into(), 1).unwrap();
        plan.duties.iter().find(|duty| duty.role == Role::Sender).unwrap().traffic
    };
    assert_eq!(digest(|d| d), digest(|d| d.stub(0, 4, "10.3.7.0/24", 1)));
    assert_ne!(digest(|d| d), digest(|d| d.stub(0, 2, "10.3.7.0/24", 1)));
    assert_ne!(digest(|d| d), digest(|d| d.stub(0, 1, "10.8.0.0/16", 1)));
}
