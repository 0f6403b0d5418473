//! Routes, against RFC 2328 (section 16) and RFC 3101.

use fatih_core::topology::{Claim, Lan, Override, number};

use crate::domain::{Domain, fixed, ip, net};

const NOWHERE: [u32; 0] = [];
const OUTSIDE: &str = "192.0.2.0/24";
const OUTSIDER: &str = "192.0.2.1";

/// Router 2 has router 1 on one side at cost 1, and router 3 on the other at cost 5.
fn line() -> Domain {
    Domain::new(&[(0, 1, 2, 1), (0, 2, 3, 5)])
}

fn forwarded(cost: u32, address: &str) -> Claim {
    Claim::External { prefix: net(OUTSIDE), cost, type2: true, via: Some(ip(address)) }
}

#[test]
fn next_hops_match_floyd_warshall_on_random_graphs() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut domain, mut cost) = (Domain::default(), [[9999; 10]; 10]);
        for a in 0..10 {
            domain.stub(0, a as u32, &format!("10.0.{a}.0/24"), 1);
            for b in 0..a {
                let linked = random.u8(..3) == 0;
                for (from, to) in [(a, b), (b, a)].into_iter().filter(|_| linked) {
                    cost[from][to] = random.u16(1..4);
                    domain.arc(0, from as u32, to as u32, cost[from][to]);
                }
            }
        }
        let pairs = || (0..10).flat_map(|a| (0..10).map(move |b| (a, b)));
        let mut far = cost;
        (0..10).for_each(|a| far[a][a] = 0);
        for via in 0..10 {
            pairs().for_each(|(a, b)| far[a][b] = far[a][b].min(far[a][via] + far[via][b]));
        }
        let routing = domain.routing();
        for (a, b) in pairs() {
            let best = (0..10).filter(|&n| far[a][b] < 9999 && cost[a][n] + far[n][b] == far[a][b]);
            let best: Vec<_> = best.map(|next| (next as u32).into()).collect();
            let to = ip(&format!("10.0.{b}.1"));
            assert_eq!(routing.next_hops((a as u32).into(), to, to), best, "seed {seed}");
        }
    }
}

#[test]
fn a_link_needs_both_its_ends() {
    let mut domain = line();
    domain.stub(0, 3, "10.3.0.0/16", 1).arc(0, 1, 3, 1);
    assert_eq!(domain.next(1, "10.3.0.1"), [2]);
    assert_eq!(domain.arc(0, 3, 1, 99).next(1, "10.3.0.1"), [3]);
}

#[test]
fn a_lan_costs_only_the_way_onto_it_and_needs_the_designated_routers_word() {
    let mut domain = Domain::new(&[(0, 1, 4, 2), (0, 4, 3, 2)]);
    domain.lan("10.9.0.0/24", &[(2, 50), (1, 4), (3, 9)]);
    domain.stub(0, 1, "10.1.0.0/16", 1).stub(0, 3, "10.3.0.0/16", 1);
    assert_eq!(domain.paths("10.1.0.1", "10.3.0.1"), [vec![1, 3], vec![1, 4, 3]]);
    assert_eq!(domain.paths("10.3.0.1", "10.1.0.1"), [[3, 4, 1]]);
    assert_eq!(domain.next(3, "10.9.0.7"), NOWHERE);
    domain.claim(Some(0), 4, Claim::Transit { lan: Lan(2.into(), 4), cost: 1 });
    assert_eq!(domain.next(4, "10.9.0.7"), [1]);
}

#[test]
fn anycast_goes_to_the_nearest_and_enters_at_all() {
    let mut domain = line();
    domain.stub(0, 1, "10.5.0.0/16", 5).stub(0, 3, "10.5.0.0/16", 1);
    domain.stub(0, 1, "10.6.0.0/16", 6).stub(0, 3, "10.6.0.0/16", 1).stub(0, 2, "10.2.0.0/16", 1);
    assert_eq!(domain.next(2, "10.5.0.1"), [1, 3]);
    assert_eq!(domain.next(2, "10.6.0.1"), [3]);
    assert_eq!(domain.paths("10.6.0.1", "10.2.0.1"), [[1, 2], [3, 2]]);
}

#[test]
fn the_longest_prefix_that_a_router_can_reach_wins() {
    let mut domain = line();
    domain.stub(0, 1, "10.0.0.0/8", 1).stub(0, 3, "10.3.0.0/16", 1).stub(0, 9, "10.3.9.0/24", 1);
    let cases = [("10.2.255.255", 1), ("10.3.0.0", 3), ("10.3.9.1", 3), ("10.4.0.0", 1)];
    cases.into_iter().for_each(|(to, next)| assert_eq!(domain.next(2, to), [next], "{to}"));
    assert_eq!(domain.next(2, "11.0.0.0"), NOWHERE);
}

#[test]
fn prefixes_that_are_routed_alike_share_a_class_however_they_nest() {
    let mut domain = line();
    domain.stub(0, 1, "10.0.0.0/8", 1).stub(0, 3, "10.3.0.0/16", 1).external(3, OUTSIDE, true, 7);
    let routing = domain.routing();
    let class = |address| routing.classes(number(ip(address))).destination;
    assert_eq!(class("10.3.0.1"), class(OUTSIDER));
    assert_ne!(class("10.3.0.1"), class("10.4.0.1"));
}

#[test]
fn an_ipv6_default_route_does_not_cover_ipv4() {
    let mut domain = line();
    domain.ipv6 = true;
    domain.external(1, "::/0", true, 1).stub(0, 3, "2001:db8::/32", 1);
    assert_eq!(domain.next(2, "2001:db8::1"), [3]);
    assert_eq!(domain.next(2, "ffff::1"), [1]);
    assert_eq!(domain.next(2, "10.0.0.1"), NOWHERE);
}

#[test]
fn a_path_inside_an_area_beats_a_cheaper_one_through_another() {
    let mut domain = Domain::new(&[(0, 1, 2, 1), (0, 2, 3, 1), (1, 1, 4, 50), (1, 3, 4, 1)]);
    domain.stub(1, 4, "10.4.0.0/16", 1);
    domain.summary(0, 1, "10.4.0.0/16", 51).summary(0, 3, "10.4.0.0/16", 2);
    assert_eq!(domain.next(1, "10.4.0.1"), [4]);
    assert_eq!(domain.next(2, "10.4.0.1"), [3]);
}

#[test]
fn a_border_router_heeds_only_the_backbones_summaries() {
    let mut domain = Domain::new(&[(0, 1, 2, 50), (0, 3, 2, 1), (1, 1, 3, 1)]);
    domain.summary(0, 2, "10.7.0.0/16", 1).summary(1, 3, "10.7.0.0/16", 2);
    assert_eq!(domain.next(1, "10.7.0.1"), [2]);
    // Router 3 only passes the summary on, so traffic from there does not enter at it.
    assert_eq!(domain.stub(0, 3, "10.3.0.0/16", 1).paths("10.7.0.1", "10.3.0.1"), [[2, 3]]);
}

#[test]
fn a_range_draws_traffic_to_its_border_router_which_knows_the_rest() {
    let mut domain = Domain::new(&[(0, 1, 2, 1), (1, 2, 3, 1)]);
    domain.stub(0, 1, "10.1.0.0/16", 1).stub(1, 3, "10.3.3.0/24", 1).summary(
        0,
        2,
        "10.3.0.0/16",
        2,
    );
    assert_eq!(domain.paths("10.1.0.1", "10.3.3.1"), [[1, 2, 3]]);
    assert_eq!(domain.paths("10.1.0.1", "10.3.4.1"), [[1, 2]]);
}

#[test]
fn a_stub_area_follows_its_default_and_carries_no_external_traffic() {
    let mut domain = Domain::new(&[(0, 1, 2, 9), (1, 1, 3, 1), (1, 2, 3, 1)]);
    domain.stub_areas.push(1);
    domain.summary(1, 1, "0.0.0.0/0", 1).summary(1, 2, "0.0.0.0/0", 5);
    domain.external(2, OUTSIDE, true, 1).stub(1, 3, "10.3.0.0/16", 1);
    assert_eq!(domain.paths("10.3.0.1", OUTSIDER), [[3, 1, 2]]);
}

#[test]
fn externals_rank_by_type_then_as_their_type_says() {
    let cases = [
        ((true, 20), (true, 20), &[1][..]),
        ((true, 20), (true, 19), &[3]),
        ((false, 20), (false, 17), &[1]),
        ((false, 20), (false, 16), &[1, 3]),
        ((false, 20), (false, 15), &[3]),
        ((true, 1), (false, 900), &[3]),
        ((false, 0xff_ffff), (true, 900), &[3]),
    ];
    for (near, far, next) in cases {
        let mut domain = line();
        domain.external(1, OUTSIDE, near.0, near.1).external(3, OUTSIDE, far.0, far.1);
        assert_eq!(domain.next(2, OUTSIDER), next, "{near:?} {far:?}");
        assert_eq!(domain.next(3, OUTSIDER), NOWHERE);
    }
    assert_eq!(
        line().external(1, OUTSIDE, false, 1).stub(0, 3, OUTSIDE, 99).next(2, OUTSIDER),
        [3]
    );
}

#[test]
fn an_exit_outside_the_backbone_beats_a_nearer_one_inside() {
    for type2 in [false, true] {
        let mut domain = Domain::new(&[(0, 1, 2, 1), (1, 2, 3, 5)]);
        domain.external(1, OUTSIDE, type2, 20).external(3, OUTSIDE, type2, 20);
        assert_eq!(domain.next(2, OUTSIDER), [3]);
    }
}

#[test]
fn a_boundary_router_in_another_area_is_reached_by_its_summary() {
    let mut domain = Domain::new(&[(0, 1, 2, 1), (1, 2, 3, 1)]);
    assert_eq!(domain.external(3, OUTSIDE, true, 1).next(1, OUTSIDER), NOWHERE);
    domain.claim(Some(0), 2, Claim::Boundary { router: 3.into(), cost: 1 });
    assert_eq!(domain.next(1, OUTSIDER), [2]);
}

#[test]
fn a_forwarding_address_is_followed_only_while_it_and_its_author_are_reachable() {
    let next = |author, address| {
        let mut domain = line();
        domain.stub(0, 3, "10.3.0.0/16", 1).stub(0, 9, "10.9.0.0/16", 1);
        domain.external(3, "10.8.0.0/16", true, 1);
        domain.claim(None, author, forwarded(1, address)).next(2, OUTSIDER)
    };
    assert_eq!(next(1, "10.3.0.9"), [3]);
    assert_eq!(next(1, "0.0.0.0"), [1]);
    assert_eq!(next(1, "10.8.0.9"), NOWHERE);
    assert_eq!(next(9, "10.3.0.9"), NOWHERE);
}

#[test]
fn a_router_keeps_the_route_that_it_redistributes() {
    let mut domain = line();
    domain.stub(0, 3, "10.3.0.0/16", 1).claim(None, 3, forwarded(20, "10.3.0.9"));
    assert_eq!(domain.external(1, OUTSIDE, true, 1).next(3, OUTSIDER), NOWHERE);
}

#[test]
fn an_nssas_route_is_followed_through_its_translator_and_a_range() {
    let bare = Claim::External { prefix: net(OUTSIDE), cost: 1, type2: true, via: None };
    for translated in [forwarded(1, "10.3.3.3"), bare] {
        let mut domain = Domain::new(&[(0, 1, 2, 1), (1, 2, 3, 1)]);
        domain.stub_areas.push(1);
        domain.stub(0, 1, "10.1.0.0/16", 1).stub(1, 3, "10.3.3.3/32", 0);
        domain.summary(0, 2, "10.3.0.0/16", 1).claim(Some(1), 3, forwarded(1, "10.3.3.3"));
        assert_eq!(domain.claim(None, 2, translated).paths("10.1.0.1", OUTSIDER), [[1, 2, 3]]);
    }
}

#[test]
fn an_override_replaces_only_routes_that_are_no_longer_than_itself() {
    let mut domain = line();
    domain.stub(0, 1, "10.0.0.0/8", 1).stub(0, 1, "10.1.0.0/16", 1).stub(0, 1, "10.1.1.0/24", 1);
    domain.route(2, fixed("10.1.0.0/16", &[3])).route(2, fixed("10.1.2.0/24", &[]));
    assert_eq!(domain.next(2, "10.0.0.1"), [1]);
    assert_eq!(domain.next(2, "10.1.0.1"), [3]);
    assert_eq!(domain.next(2, "10.1.1.1"), [1]);
    assert_eq!(domain.next(2, "10.1.2.1"), NOWHERE);
    assert_eq!(domain.next(3, "10.1.2.1"), [2]);
}

#[test]
fn a_policy_route_adds_a_way_for_its_sources_alone() {
    let mut domain = Domain::new(&[(0, 1, 2, 1), (0, 1, 3, 1), (0, 3, 2, 1)]);
    domain.stub(0, 1, "10.1.0.0/16", 1).stub(0, 2, "10.2.0.0/16", 1);
    let source = Some(net("10.1.7.0/24"));
    domain.route(1, Override { source, certain: false, ..fixed("0.0.0.0/0", &[3]) });
    assert_eq!(domain.paths("10.1.7.1", "10.2.0.1"), [vec![1, 2], vec![1, 3, 2]]);
    assert_eq!(domain.paths("10.1.8.1", "10.2.0.1"), [[1, 2]]);
}
