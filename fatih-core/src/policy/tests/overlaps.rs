//! Advertisements of addresses in another router's subnet.

use super::*;
use crate::{
    routing::{Routing, World},
    types::{Family, Reach, Scope},
};

/// Router 3 has had a subnet since it was first met.
fn with_subnet(file: Option<Policy>, subnet: &str) -> Bench {
    let mut bench = Bench::recalling(Kept { file, ..Kept::default() }, database(&DIAMOND));
    bench.advertise(3, &[net(subnet)]);
    (1..=4).for_each(|router| bench.routes(router, &[]));
    bench.wait(10);
    bench
}

#[test]
fn a_later_claim_inside_a_subnet_needs_approval_also_after_a_restart() {
    for claim in ["10.7.1.5/32", "10.7.1.0/24"].map(net) {
        let mut before = with_subnet(None, "10.7.1.0/24");
        before.advertise(2, &[claim]);
        for mut bench in [before.restarted(), before] {
            bench.routes(2, &[]);
            assert_eq!(bench.claimed, [(claim, id(2))].into());
            assert_eq!(
                (bench.vetting.claims(id(2)).count(), bench.vetting.claims(id(3)).count()),
                (1, 0)
            );
        }
        let file = allowing(Some(2), Approval::Overlap(Block::exactly(claim)));
        let mut approved = with_subnet(Some(file), "10.7.1.0/24");
        approved.advertise(2, &[claim]);
        assert_eq!((approved.standings(2), approved.claimed.len()), (vec![Standing::Approved], 0));
    }
}

#[test]
fn a_later_subnet_around_a_prefix_frames_nobody_and_an_aggregate_is_no_subnet() {
    let mut framed = with_subnet(Some(Policy::default()), "10.7.1.0/24");
    framed.advertise(2, &[net("10.7.0.0/16")]);
    assert_eq!((framed.standings(3), framed.claimed.len()), (vec![Standing::Followed], 0));
    let mut aggregate = with_subnet(None, "10.6.0.0/15");
    aggregate.advertise(2, &[net("10.7.1.0/24")]);
    assert_eq!(aggregate.standings(2), []);
}

#[test]
fn a_new_subnet_may_be_shared_for_a_minute_but_no_address_in_it_may_be_claimed() {
    for (claim, standing) in
        [("10.7.2.0/24", Standing::Followed), ("10.7.2.5/32", Standing::Unapproved)]
    {
        let mut bench = with_subnet(Some(Policy::default()), "10.7.1.0/24");
        bench.advertise(3, &[net("10.7.2.0/24")]);
        bench.wait(1);
        bench.advertise(2, &[net(claim)]);
        assert_eq!(bench.standings(2), [standing]);
    }
}

#[test]
fn an_external_route_to_anothers_subnet_is_left_out_of_the_plan_and_accuses_nobody() {
    let prefix = net("10.7.1.0/24");
    let approved = allowing(Some(2), Approval::Overlap(Block::exactly(prefix)));
    for (file, ignored) in [(None, 1), (Some(Policy::default()), 1), (Some(approved), 0)] {
        let mut bench = with_subnet(file, "10.7.1.0/24");
        bench.claim(2, [Claim::External { prefix, cost: 20, type2: true, via: None }]);
        assert_eq!((bench.ignored.len(), bench.claimed.len()), (ignored, 0));
        assert_eq!(bench.vetting.claims(id(2)).count(), 0);
    }
}

#[test]
fn a_links_subnet_is_shared_only_on_the_word_of_the_end_that_had_it() {
    let link = net("10.7.1.0/30");
    for (witness, neighbour, claims) in [(3, 2, 0), (2, 3, 1)] {
        let mut bench = with_subnet(None, "10.7.1.0/30");
        let addendum = Addendum { links: vec![(id(neighbour), link)], ..Addendum::default() };
        bench.state(witness, &stating(&[]), Some(addendum));
        bench.advertise(2, &[link]);
        assert_eq!(bench.claimed.len(), claims);
    }
}

#[test]
fn a_claim_gets_grace_only_from_k_neighbours_that_hold_another_policy() {
    let mut bench = with_subnet(Some(Policy::default()), "10.7.1.0/24");
    bench.advertise(2, &[net("10.7.1.5/32")]);
    let tolerated = |bench: &Bench, k| {
        let (claim, settings) =
            (bench.vetting.claims(id(2)).next().unwrap(), Settings { k, ..Settings::default() });
        bench.vetting.tolerates_claim(bench.now, claim, &[id(1), id(3)].into(), &settings)
    };
    assert!(!tolerated(&bench, 1), "silence is no consent");
    bench.stance(3, holding(&allowing(None, host_routes())));
    assert_eq!([1, 2].map(|k| tolerated(&bench, k)), [true, false]);
}

#[test]
fn with_no_file_a_subnet_that_comes_to_be_shared_is_logged_unless_it_turns_out_to_be_a_link() {
    for (is_link, lines) in [(false, 2), (true, 0)] {
        let (mut bench, subnet) = (with_subnet(None, "10.7.1.0/24"), net("10.7.2.0/24"));
        bench.advertise(3, &[subnet]);
        bench.wait(1);
        bench.advertise(2, &[subnet]);
        bench.wait(30);
        assert_eq!((bench.standings(2), bench.lines.len()), (vec![Standing::Pinned], 0));
        for (router, neighbour) in [(2, 3), (3, 2)].into_iter().filter(|_| is_link) {
            let addendum = Addendum { links: vec![(id(neighbour), subnet)], ..Addendum::default() };
            bench.state(router, &stating(&[]), Some(addendum));
        }
        bench.wait(30);
        assert_eq!(bench.lines.len(), lines, "{:?}", bench.lines);
    }
}

/// Adds to what routers advertise at one level of IS-IS.
fn reach(bench: &mut Bench, scope: Scope, facts: &[(u8, Reach)]) {
    let known = bench.database.get(&scope).into_iter().flat_map(|area| area.reaches());
    let all = known.chain(facts.iter().map(|&(router, fact)| (id(router), fact)));
    let area = Area::of_isis(Family::Ipv4, all);
    bench.database.insert(scope, Arc::new(area));
    bench.vet();
}

fn prefix(text: &str) -> Reach {
    Reach::Prefix { prefix: net(text), metric: 10 }
}

/// In a level-1 area, router 3 is attached to 10.7.1.0/24 and only leads to the rest of 10.7.0.0/16.
fn in_isis() -> (Bench, Scope) {
    let (mut bench, area) = (with_subnet(None, "10.99.0.0/24"), Scope::level_1(Family::Ipv4, &[1]));
    reach(&mut bench, area, &[(3, prefix("10.7.0.0/16")), (3, prefix("10.7.1.0/24"))]);
    let addresses = vec![[10, 7, 1, 1].into()];
    bench.state(3, &Statement { addresses, ..Statement::default() }, Some(Addendum::default()));
    bench.wait(70);
    (bench, area)
}

#[test]
fn under_isis_only_a_prefix_that_a_router_has_an_address_in_is_its_subnet() {
    for (claim, claims) in [("10.7.2.0/24", 0), ("10.7.1.0/24", 1), ("10.7.1.5/32", 1)] {
        let (mut bench, area) = in_isis();
        reach(&mut bench, area, &[(2, prefix(claim))]);
        assert_eq!(bench.claimed.len(), claims, "{claim}");
    }
}

#[test]
fn a_border_router_may_pass_on_just_the_subnets_that_it_must_then_forward_to() {
    let link = |to| Reach::Router { to: id(to), metric: 1 };
    for (links, claim, claims) in [
        (&[(2, link(3))][..], "10.7.1.0/24", 0),
        (&[(2, link(3))], "10.7.1.5/32", 1),
        (&[(3, link(2))], "10.7.1.0/24", 1),
        (&[(2, link(4)), (4, link(3)), (4, Reach::Overloaded)], "10.7.1.0/24", 1),
    ] {
        let (mut bench, area) = in_isis();
        reach(&mut bench, area, links);
        reach(&mut bench, Scope::level_2(Family::Ipv4), &[(2, prefix(claim))]);
        assert_eq!(bench.claimed.len(), claims, "{links:?}");
        let statements = [(id(2), Arc::default())].into();
        let routing =
            Routing::new(World { database: bench.database, statements, ..World::default() })
                .unwrap();
        let host = [10, 7, 1, 5].into();
        assert_eq!(routing.next_hops(id(2), host, host).is_empty(), claims == 1);
    }
}

#[test]
fn a_claim_at_the_other_level_does_not_make_a_border_router_pass_its_own_subnet_on() {
    let (mut bench, _) = in_isis();
    let link = Reach::Router { to: id(2), metric: 1 };
    reach(&mut bench, Scope::level_2(Family::Ipv4), &[(3, link), (2, prefix("10.7.1.0/24"))]);
    assert_eq!(bench.claimed, [(net("10.7.1.0/24"), id(2))].into());
}
