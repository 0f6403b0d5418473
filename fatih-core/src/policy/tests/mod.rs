//! Router 1 of the diamond, which vets what the others state.

mod overlaps;

use std::sync::Arc;

use super::*;
use crate::{
    testing::{BACKBONE, DIAMOND, at, database, id, path, roster},
    types::{Advert, Area, Claim, Filter, Mtu, Override, decode, encode},
    wire::Version,
};

struct Bench {
    vetting: Vetting,
    database: Database,
    peers: Peers,
    settings: Settings,
    now: Time,
    /// What was last decided.
    refused: BTreeSet<Reference>,
    claimed: Claimed,
    ignored: Claimed,
    objectors: BTreeSet<RouterId>,
    /// All that was logged.
    lines: Vec<LogEntry>,
}

impl Bench {
    /// Every router has stated nothing, but router 2, which has these routes.
    fn meeting(file: Option<Policy>, routes: &[Override]) -> Self {
        let mut bench = Self::recalling(Kept { file, ..Kept::default() }, database(&DIAMOND));
        for router in 1..=4 {
            bench.routes(router, if router == 2 { routes } else { &[] });
        }
        bench
    }

    fn recalling(kept: Kept, database: Database) -> Self {
        Self {
            vetting: Vetting::new(id(1), kept),
            database,
            peers: Peers::new(id(1), Arc::new(roster(4))),
            settings: Settings { needs_approval: true, ..Settings::default() },
            now: at(0),
            refused: BTreeSet::new(),
            claimed: Claimed::new(),
            ignored: Claimed::new(),
            objectors: BTreeSet::new(),
            lines: Vec::new(),
        }
    }

    fn restarted(&self) -> Self {
        Self::recalling(decode(&encode(self.vetting.kept())).unwrap(), self.database.clone())
    }

    fn vet(&mut self) {
        for event in self.vetting.vet(self.now, &self.database, &self.peers, &self.settings) {
            match event {
                PolicyEvent::Decided { refused, claimed, ignored, objectors } => {
                    self.ignored = ignored;
                    (self.refused, self.claimed, self.objectors) = (refused, claimed, objectors);
                }
                PolicyEvent::Notice(line) => self.lines.push(line),
                _ => {}
            }
        }
    }

    fn wait(&mut self, seconds: u64) {
        self.now = self.now + secs(seconds);
        if self.vetting.poll_stale(self.now) {
            self.vet();
        }
    }

    fn state(&mut self, router: u8, statement: &Statement, addendum: Option<Addendum>) {
        self.vetting.handle_statement(self.now, id(router), statement, addendum, false);
        self.vet();
    }

    fn routes(&mut self, router: u8, routes: &[Override]) {
        self.state(router, &stating(routes), Some(Addendum::default()));
    }

    fn stance(&mut self, router: u8, stance: Stance) {
        self.vetting.handle_stance(self.now, id(router), &stance);
        self.vet();
    }

    fn advertise(&mut self, router: u8, prefixes: &[IpNet]) {
        self.claim(router, prefixes.iter().map(|&prefix| Claim::Stub { prefix, cost: 1 }));
    }

    fn claim(&mut self, router: u8, claims: impl IntoIterator<Item = Claim>) {
        let advert = |claim| Advert { author: id(router), claim };
        let adverts = self.database[&BACKBONE].adverts().iter().cloned();
        let area = Area::new(false, adverts.chain(claims.into_iter().map(advert)).collect());
        self.database.insert(BACKBONE, Arc::new(area));
        self.vet();
    }

    fn standings(&self, router: u8) -> Vec<Standing> {
        let all = self.vetting.status().exemptions.into_iter();
        all.filter(|one| one.router == id(router)).map(|one| one.standing).collect()
    }

    fn disputes(&self) -> Vec<&Dispute> {
        self.vetting.disputes(self.now, &[path(&[1, 2, 3])], &self.settings)
    }

    /// Whether routers 1 and 3 excuse what is lost to router 2's first disputed statement.
    fn tolerated(&self) -> bool {
        self.vetting.tolerates(self.now, self.disputes()[0], &path(&[1, 3]), &self.settings)
    }

    fn in_force(&self) -> bool {
        self.vetting.in_force(self.now, &path(&[1, 3]), &self.settings).is_some()
    }

    fn quote(&self, exemption: Exemption, explained: bool) -> Option<Quote> {
        self.vetting.quote(&[(id(2), exemption)], explained, &roster(4), &self.settings)
    }
}

fn net(prefix: &str) -> IpNet {
    prefix.parse().unwrap()
}

fn stating(routes: &[Override]) -> Statement {
    Statement { overrides: routes.into(), ..Statement::default() }
}

fn null(prefix: &str) -> Override {
    Override { source: None, destination: net(prefix), next: vec![], exits: true, certain: true }
}

/// A route to router 3.
fn via(next: u8) -> Override {
    Override { next: vec![id(next)], exits: false, ..null("10.0.0.3/32") }
}

fn reference(route: &Override) -> Reference {
    Exemption::Route(route.clone()).reference(id(2))
}

fn allowing(router: Option<u8>, approval: Approval) -> Policy {
    let mut policy = Policy::default();
    policy.insert(router.map(id), approval);
    policy
}

fn host_routes() -> Approval {
    Approval::Route {
        destinations: Block::new(net("10.0.0.0/24"), 32, 32),
        source: None,
        via: vec![],
    }
}

fn holding(policy: &Policy) -> Stance {
    Stance { policy: Some(policy.digest()), ..Stance::default() }
}

#[test]
fn a_first_statement_is_pinned_and_a_later_one_is_refused_also_after_a_restart() {
    let both = [null("10.0.0.3/32"), null("10.0.0.4/32")];
    let before = Bench::meeting(None, &both[..1]);
    for mut bench in [before.restarted(), before] {
        bench.routes(2, &both);
        assert_eq!(bench.standings(2), [Standing::Pinned, Standing::Unapproved]);
        assert_eq!(bench.refused, [reference(&both[1])].into());
        assert!(!bench.tolerated());
    }
}

#[test]
fn a_file_replaces_the_pins_and_what_it_approved_outlasts_it() {
    let both = [null("10.0.0.3/32"), null("10.9.0.0/16")];
    let mut bench = Bench::meeting(None, &both);
    assert!(bench.vetting.handle_file(Some(allowing(Some(2), host_routes()))));
    bench.vet();
    assert_eq!(bench.standings(2), [Standing::Approved, Standing::Unapproved]);
    assert_eq!(bench.restarted().vetting.status().digest, bench.vetting.status().digest);
    bench.vetting.handle_file(None);
    bench.vet();
    assert_eq!(bench.standings(2), [Standing::Pinned, Standing::Unapproved]);
}

#[test]
fn an_entry_approves_what_is_within_it_and_nothing_wider() {
    let route = |route| Exemption::Route(route);
    let filter =
        |ports| Exemption::Filter(Filter { protocol: Some(6), ports, ..Filter::default() });
    let mtu = |least| Exemption::Mtu(Mtu { neighbour: id(3), least, most: least });
    let shaper = |rate, class| Exemption::Shaper(Shaper::new(id(3), rate, class));
    let queue = |wait| Exemption::Shaper(Shaper::new(id(3), 100, None).waiting(wait));
    let exactly = |exemption| Approval::of(&exemption).unwrap();
    let from = |source| route(Override { source: Some(net(source)), ..null("10.0.0.3/32") });
    for (approval, within, beyond) in [
        (host_routes(), route(null("10.0.0.9/32")), route(null("10.0.0.8/31"))),
        (host_routes(), route(via(4)), route(null("10.0.1.9/32"))),
        (
            exactly(route(null("10.1.0.0/16"))),
            route(null("10.1.0.0/16")),
            route(null("10.1.1.0/24")),
        ),
        (exactly(route(via(4))), route(via(4)), route(null("10.0.0.3/32"))),
        (exactly(from("10.1.0.0/16")), from("10.1.1.0/24"), route(null("10.0.0.3/32"))),
        (exactly(filter(Some((20, 25)))), filter(Some((22, 22))), filter(None)),
        (exactly(mtu(1400)), mtu(1450), mtu(1399)),
        (exactly(queue(Some(30))), queue(Some(20)), queue(Some(31))),
        (exactly(shaper(100, None)), shaper(200, None), shaper(200, Some(150))),
        (exactly(shaper(100, Some(10))), shaper(100, Some(20)), shaper(100, Some(9))),
    ] {
        let (own, all) = (allowing(Some(2), approval.clone()), allowing(None, approval));
        assert!(own.approves(id(2), &within) && all.approves(id(4), &within), "{within:?}");
        assert!(!own.approves(id(4), &within) && !all.approves(id(2), &beyond), "{beyond:?}");
    }
}

#[test]
fn a_missing_route_is_neither_pinned_nor_approved() {
    let addendum = Addendum { missing: vec![net("10.0.0.3/32")], ..Addendum::default() };
    for file in [None, Some(allowing(None, host_routes()))] {
        let mut bench = Bench::recalling(Kept { file, ..Kept::default() }, database(&DIAMOND));
        bench.state(2, &stating(&[null("10.0.0.3/32")]), Some(addendum.clone()));
        assert_eq!(bench.refused, [reference(&null("10.0.0.3/32"))].into());
        assert!(!bench.tolerated());
        assert!(!bench.quote(Exemption::Missing(net("10.0.0.3/32")), true).unwrap().approvable);
    }
}

#[test]
fn an_mtu_needs_no_approval_once_the_other_end_has_it_too() {
    let mut bench = Bench::meeting(None, &[]);
    for (router, neighbour, refused) in [(2, 3, 1), (3, 2, 0)] {
        let mtus = vec![Mtu { neighbour: id(neighbour), least: 1200, most: 1200 }];
        bench.state(router, &Statement { mtus, ..Statement::default() }, Some(Addendum::default()));
        assert_eq!(bench.refused.len(), refused);
    }
}

#[test]
fn while_copies_differ_either_end_excuses_and_agreeing_for_a_moment_renews_no_grace() {
    let (own, other) = (Policy::default(), allowing(Some(2), host_routes()));
    let mut bench = Bench::meeting(Some(own.clone()), &[null("10.0.0.3/32")]);
    bench.stance(3, holding(&other));
    bench.wait(599);
    assert!(bench.tolerated() && !bench.in_force());
    bench.wait(1);
    assert!(!bench.tolerated() && bench.in_force());
    for (agreed, renewed) in [(1, false), (60, true)] {
        bench.stance(3, holding(&own));
        bench.wait(agreed);
        bench.stance(3, holding(&other));
        assert_eq!(bench.tolerated(), renewed);
    }
}

#[test]
fn an_objection_from_outside_a_bundle_has_the_traffic_watched_and_accuses_nobody_in_it() {
    let route = null("10.0.0.3/32");
    let objection = Stance { objections: vec![reference(&route)], ..Stance::default() };
    let mut bench = Bench::meeting(None, &[route]);
    bench.stance(4, objection.clone());
    assert!(bench.refused.is_empty(), "router 4 ends no segment through router 2");
    bench.settings.k = 2;
    bench.vet();
    assert!(bench.refused.len() == 1 && bench.tolerated());
    assert_eq!(bench.objectors, [id(4)].into());
    bench.stance(3, objection);
    assert!(!bench.tolerated());
}

#[test]
fn many_claims_do_not_crowd_out_the_objection_to_a_route() {
    let mut bench = Bench::meeting(None, &[]);
    bench.wait(10);
    bench.advertise(3, &[net("10.7.0.0/16")]);
    bench.wait(100);
    let claim = |host: u32| IpNet::from(std::net::IpAddr::V4((0x0a07_0000 + host).into()));
    bench.advertise(2, &Vec::from_iter((0..8192).map(claim)));
    let routes = Vec::from_iter((0..16).map(|third| null(&format!("10.8.{third}.0/24"))));
    bench.routes(2, &routes);
    assert!(routes.iter().all(|route| bench.refused.contains(&reference(route))));
}

#[test]
fn a_statement_stays_vetted_when_only_its_authors_stance_is_withdrawn() {
    let mut bench = Bench::meeting(None, &[]);
    bench.routes(2, &[null("10.0.0.3/32")]);
    bench.vetting.handle_stance_withdrawn(id(2));
    bench.vet();
    assert_eq!(bench.refused.len(), 1);
}

#[test]
fn all_is_trusted_and_pinned_while_an_agent_of_wire_version_1_is_awaited() {
    let mut bench = Bench::meeting(None, &[]);
    bench.peers.handle_connected(bench.now, id(4), Version::FIRST);
    bench.state(4, &stating(&[]), None);
    bench.routes(2, &[null("10.0.0.3/32")]);
    assert_eq!(bench.vetting.status().awaited, [id(4)]);
    assert_eq!((bench.standings(2), bench.refused.len()), (vec![Standing::Trusted], 0));
    bench.wait(5);
    bench.peers.handle_connected(bench.now, id(4), Version::NEWEST);
    bench.routes(4, &[]);
    assert_eq!(bench.standings(2), [Standing::Pinned]);
}

#[test]
fn no_router_brings_about_that_wait_alone() {
    let calls_old = |router| Stance { older: vec![id(router)], ..Stance::default() };
    let mut bench = Bench::meeting(None, &[]);
    bench.state(2, &stating(&[]), None);
    for named in [2, 3] {
        bench.stance(2, calls_old(named));
        assert_eq!(bench.vetting.status().awaited, []);
    }
    // Nor do two, against any agent that the one speaks a later version to.
    bench.stance(3, Stance { newer: vec![id(2)], ..Stance::default() });
    bench.stance(4, calls_old(2));
    assert_eq!(bench.vetting.status().awaited, []);
}

#[test]
fn a_relay_that_strips_an_addendum_for_a_moment_gets_nothing_pinned() {
    let mut bench = Bench::meeting(None, &[]);
    bench.routes(2, &[null("10.0.0.3/32")]);
    bench.stance(2, Stance { older: vec![id(3)], ..Stance::default() });
    bench.state(3, &stating(&[]), None);
    bench.routes(2, &[null("10.0.0.3/32")]);
    bench.wait(1);
    bench.routes(3, &[]);
    assert_eq!(bench.standings(2), [Standing::Unapproved]);
}

#[test]
fn a_route_by_another_way_is_followed_unless_it_loops_or_leads_to_no_neighbour() {
    for (router, next, standing) in [
        (1, 4, Standing::Followed),
        (2, 1, Standing::Unapproved),
        (2, 4, Standing::Unapproved),
        (2, 2, Standing::Unapproved),
        (2, 9, Standing::Unapproved),
    ] {
        let mut bench = Bench::meeting(None, &[]);
        bench.routes(router, &[via(next)]);
        assert_eq!(bench.standings(router), [standing], "{router} by way of {next}");
    }
}

#[test]
fn of_two_routes_that_loop_together_the_later_is_at_fault() {
    let mut bench = Bench::meeting(None, &[]);
    bench.routes(1, &[via(4)]);
    bench.routes(4, &[via(1)]);
    assert_eq!([1, 4].map(|r| bench.standings(r)), [[Standing::Followed], [Standing::Unapproved]]);
}

#[test]
fn a_route_into_another_routers_approved_null_route_is_not_followed() {
    let mut bench = Bench::meeting(Some(allowing(Some(4), host_routes())), &[]);
    bench.routes(4, &[null("10.0.0.3/32")]);
    bench.routes(1, &[via(4)]);
    assert_eq!(bench.standings(1), [Standing::Unapproved]);
}

#[test]
fn a_null_route_that_flaps_may_spread_only_if_it_does_so_at_another_router_too() {
    let (mut bench, route) = (Bench::meeting(None, &[]), [null("10.0.0.3/32")]);
    let may_spread = |bench: &Bench| bench.vetting.may_spread(bench.now, bench.disputes()[0]);
    for routes in [&route[..], &[], &route] {
        bench.wait(1);
        bench.routes(2, routes);
    }
    assert!(!may_spread(&bench));
    bench.routes(4, &route);
    assert!(may_spread(&bench));
}

#[test]
fn a_null_route_may_spread_for_a_moment_and_needs_no_entry_once_all_have_it() {
    let (mut bench, route) = (Bench::meeting(None, &[]), [null("10.0.0.3/32")]);
    let spread = |bench: &Bench| {
        let (vetting, dispute) = (&bench.vetting, bench.disputes()[0]);
        (vetting.may_spread(bench.now, dispute), vetting.is_spreading(bench.now, dispute, id(1)))
    };
    bench.routes(2, &route);
    assert_eq!(spread(&bench), (true, false));
    bench.wait(2);
    assert_eq!(spread(&bench), (false, false));
    bench.routes(4, &route);
    assert_eq!(spread(&bench), (true, false));
    [1, 3].into_iter().for_each(|router| bench.routes(router, &route));
    assert_eq!((spread(&bench), bench.standings(2)), ((true, true), vec![Standing::Dormant]));
    bench.wait(6);
    assert_eq!(spread(&bench), (false, false));
}

#[test]
fn filters_for_which_a_kernel_has_no_room_leave_the_plan_and_are_still_excused() {
    for (of_router_1, left_out) in [(2, 0), (3, 16)] {
        let mut bench = Bench::recalling(
            Kept::default(),
            database(&[(1, 4, 1), (2, 4, 1), (3, 4, 1), (1, 2, 1), (2, 3, 1)]),
        );
        for (router, count) in [(1, of_router_1), (2, 16), (3, 14)] {
            let filter = |n| {
                let port = 100 * u16::from(router) + n;
                Filter { ports: Some((port, port)), ..Filter::default() }
            };
            let filters = (0..count).map(filter).collect();
            let statement = Statement { filters, ..Statement::default() };
            bench.state(router, &statement, Some(Addendum::default()));
        }
        assert_eq!((bench.refused.len(), bench.disputes().len()), (left_out, left_out));
        assert!(left_out == 0 || bench.tolerated());
    }
}

#[test]
fn a_quote_names_only_what_was_stated_and_withholds_only_without_a_file() {
    let route = null("10.0.0.3/32");
    for (file, explained, withheld) in
        [(false, true, true), (false, false, false), (true, true, false)]
    {
        let mut bench = Bench::meeting(file.then(Policy::default), &[]);
        assert_eq!(bench.quote(Exemption::Route(route.clone()), explained), None);
        bench.routes(2, std::slice::from_ref(&route));
        let words = "r2 says that it has a route that drops traffic to 10.0.0.3/32 or takes it out of the IGP";
        let quote = Quote { words: words.into(), approvable: true, withheld };
        assert_eq!(bench.quote(Exemption::Route(route.clone()), explained), Some(quote));
    }
}

#[test]
fn a_links_capacity_is_its_speed_or_the_shaper_of_a_router_between() {
    let mut bench = Bench::meeting(None, &[]);
    let addendum = Addendum { speeds: vec![(id(2), 1000)], ..Addendum::default() };
    bench.state(1, &stating(&[]), Some(addendum));
    for (router, towards, capacity) in [(2, 1, 10), (3, 2, 1000), (2, 3, 1000)] {
        let policy =
            allowing(Some(router), Approval::Shaper(Shaper::new(id(towards), 100, Some(10))));
        assert_eq!(bench.vetting.capacity(&policy, &[path(&[3, 2, 1])]), Some(capacity));
    }
}

#[test]
fn a_wait_is_bounded_only_if_every_last_link_is_faster_than_its_approved_queue() {
    let mut bench = Bench::meeting(None, &[]);
    let addendum = Addendum { speeds: vec![(id(2), 1000)], ..Addendum::default() };
    bench.state(1, &stating(&[]), Some(addendum));
    let paths = [path(&[3, 2, 1]), path(&[3, 4, 1])];
    for (rate, wait, ways, longest) in [
        (100, Some(30), 1, Some(crate::types::ms(30))),
        (100, None, 1, None),
        (2000, Some(30), 1, None),
        (100, Some(30), 2, None),
    ] {
        let shaper = Shaper::new(id(1), rate, None).waiting(wait);
        let policy = allowing(Some(2), Approval::Shaper(shaper));
        assert_eq!(bench.vetting.longest_wait(&policy, &paths[..ways]), longest);
    }
}

#[test]
fn classes_count_if_they_are_stated_and_approved_or_if_only_one_of_those_can_be() {
    let shaper = Shaper::new(id(3), 100, Some(10));
    let approving = || Some(allowing(Some(2), Approval::Shaper(shaper)));
    for (file, stated, counts) in [
        (approving(), Some(vec![shaper]), true),
        (approving(), None, true),
        (approving(), Some(vec![]), false),
        (approving(), Some(vec![Shaper::new(id(3), 100, Some(9))]), false),
        (Some(Policy::default()), Some(vec![shaper]), false),
        (None, Some(vec![shaper]), true),
        (None, None, false),
    ] {
        let under_policy = file.is_some();
        let mut bench = Bench::meeting(file, &[]);
        let addendum = stated.map(|shapers| Addendum { shapers, ..Addendum::default() });
        bench.state(2, &stating(&[]), addendum);
        assert_eq!(bench.vetting.has_classes((id(2), id(3)), under_policy), counts);
    }
}

#[test]
fn a_distant_statement_is_not_honoured_while_the_objections_may_be_on_their_way() {
    let (mut bench, route) = (Bench::meeting(None, &[]), null("10.0.0.4/32"));
    let objections = vec![Exemption::Route(route.clone()).reference(id(3))];
    bench.routes(3, &[route]);
    assert_eq!(bench.refused.len(), 1);
    bench.wait(2);
    assert_eq!(bench.refused.len(), 0, "the plans must agree where no neighbour objects");
    bench.stance(2, Stance { objections, ..Stance::default() });
    bench.wait(10);
    bench.stance(2, Stance::default());
    assert_eq!(bench.refused.len(), 1, "its withdrawal may be on its way");
}

#[test]
fn a_router_stirs_by_stating_or_by_objecting_to_what_this_one_accepts() {
    let both = [null("10.0.0.3/32"), null("10.0.0.4/32")];
    let mut bench = Bench::meeting(None, &both[..1]);
    bench.wait(10);
    bench.routes(2, &both);
    for (router, route) in [(3, &both[1]), (4, &both[0])] {
        bench.stance(router, Stance { objections: vec![reference(route)], ..Stance::default() });
    }
    assert_eq!(Vec::from_iter(bench.vetting.stirring(at(5000))), path(&[2, 4]));
}
