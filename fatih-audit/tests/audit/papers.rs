//! The worked examples of the dissertation on fault-tolerant BGP and of the paper on route
//! trustworthiness. Those that need no routes are beside the code: trust values and filter periods.

use serde_json::json;

use crate::{
    hijacks::{BLOCK, everywhere, internet},
    support::{DAY, Folder, HOUR, T, audit, brief},
    wire::{Mrt, Peer, Route, route, withdrawal},
};

tests![
    multiple_origins_fall_into_three_classes,
    agreeing_moas_lists_make_two_origins_valid,
    an_intruder_who_adds_itself_to_the_moas_list_is_caught,
    a_stripped_moas_list_is_only_low,
    origin_changes_have_their_types,
    a_withdrawal_makes_paths_through_the_neighbour_infeasible,
    a_change_makes_the_old_path_through_the_neighbour_infeasible,
    the_assertions_leave_the_dissertations_exceptions_alone,
    the_f_root_filter_admits_its_two_paths_only,
    a_new_path_enters_the_filter_after_an_hour_but_a_hijack_never,
    an_empty_filter_denies_nothing,
    a_pair_that_missed_two_days_of_ten_has_trust_of_eight_tenths,
    a_disputed_origin_that_lasts_earns_trust,
    a_steady_path_that_gives_way_to_a_rare_link_is_low,
    the_less_reputable_of_two_origins_is_suspected,
    a_gap_in_the_data_admits_no_path_unless_a_table_shows_that_it_lasted,
    a_filter_made_without_a_table_comes_with_a_warning,
    the_filter_permits_an_internal_peers_empty_path,
];

const D: &str = "152.14.9.0/24";
const AROUND_D: &str = "152.14.0.0/16";

/// Section 3.1.3.
fn multiple_origins_fall_into_three_classes() {
    let classes = [
        (&[12, 1, 2][..], "orig-tran-as"),
        (&[12, 50, 2], "split-view"),
        (&[12, 60, 2], "distinct-paths"),
    ];
    for (path, class) in classes {
        let mrt = Mrt::default().table(T, [route(D, &[11, 50, 1]), route(D, path)]);
        let finding = audit(&mrt, "").only();
        assert_eq!([&finding["kind"], &finding["class"]], ["multiple-origins", class]);
    }
}

fn listing(list: &[u16], path: &[u32]) -> Route {
    Route { communities: list.iter().map(|&asn| (asn, 777)).collect(), ..route(D, path) }
}

/// Figure 3.5: AS 1 and AS 2 both originate the prefix, and both list both.
fn figure_3_5() -> Mrt {
    Mrt::default()
        .table(T, [listing(&[1, 2], &[11, 1])])
        .updates(T + 60, [listing(&[2, 1], &[12, 2])])
}

fn agreeing_moas_lists_make_two_origins_valid() {
    audit(&figure_3_5(), "--moas-community 777").assert_quiet(2);
    let other_value = audit(&figure_3_5(), "--moas-community 778");
    assert_eq!(other_value.briefs(), ["high origin-change 152.14.9.0/24 AS2"]);
}

fn an_intruder_who_adds_itself_to_the_moas_list_is_caught() {
    let z = listing(&[1, 2, 26], &[13, 26]);
    let finding = audit(&figure_3_5().updates(T + 600, [z.clone()]), "--moas-community 777").only();
    assert_eq!(brief(&finding), "high origin-change 152.14.9.0/24 AS26");
    assert_eq!(finding["checks"], json!(["origin-change", "moas-list", "multiple-origins"]));

    // In one table nothing came first, and the lists alone must tell.
    let honest = [listing(&[1, 2], &[11, 1]), listing(&[1, 2], &[12, 2])];
    for routes in [[&honest[..], std::slice::from_ref(&z)].concat(), [&[z][..], &honest].concat()] {
        let run = audit(&Mrt::default().table(T, routes), "--moas-community 777");
        assert_eq!(run.briefs(), ["medium moas-list 152.14.9.0/24 AS26"]);
    }
}

/// Section 3.2.3.
fn a_stripped_moas_list_is_only_low() {
    let run = audit(&figure_3_5().updates(T + 70, [route(D, &[12, 2])]), "--moas-community 777");
    assert_eq!(run.briefs(), ["low moas-list 152.14.9.0/24 AS2"]);
}

/// Section 2.4.2, from one day's table to the next.
fn origin_changes_have_their_types() {
    type Origins = &'static [u32];
    let types: [(Origins, Origins, Origins, &str); 11] = [
        (&[], &[1], &[2], "CSS"),
        (&[], &[1], &[1, 2], "CSM"),
        (&[], &[1, 2], &[1], "CMS"),
        (&[], &[1, 2], &[1, 3], "CMM"),
        (&[1], &[], &[2], "H"),
        (&[1], &[], &[1], "B"),
        (&[], &[], &[1], "OS"),
        (&[], &[], &[1, 2], "OM"),
        (&[1], &[2], &[], "H'"),
        (&[1], &[1], &[], "B'"),
        (&[], &[1], &[], "O'"),
    ];
    for (around, before, after, name) in types {
        let table = |origins: Origins| {
            let of = |prefix, origins: Origins| {
                (11..).zip(origins).map(move |(peer, &origin)| route(prefix, &[peer, origin]))
            };
            of(AROUND_D, around).chain(of(D, origins)).chain(everywhere(BLOCK, &[100]))
        };
        let run = audit(&Mrt::default().table(T, table(before)).table(T + DAY, table(after)), "");
        assert!(run.err.contains(&format!("Origin changes: {name} 1.")), "{name}: {}", run.err);
    }
}

const N1: u32 = 1;
const N2: u32 = 2;
const X: u32 = 24;
const Y: u32 = 25;
const ORIGIN: u32 = 4;

/// Figure 4.1(a): N1 reaches the destination directly, and N2 through N1.
fn figure_4_1a() -> Mrt {
    let backup = route(BLOCK, &[N1, X, Y, ORIGIN]);
    Mrt::default().table(T, [route(D, &[N1, ORIGIN]), route(D, &[N2, N1, ORIGIN]), backup])
}

/// Lets ten minutes pass.
fn later(mrt: Mrt) -> Mrt {
    mrt.updates(T + 660, [withdrawal("1.0.0.0/8", N2)])
}

fn a_withdrawal_makes_paths_through_the_neighbour_infeasible() {
    let mrt = figure_4_1a().updates(T + 60, [withdrawal(D, N1)]);
    let finding = audit(&mrt.updates(T + 600, [withdrawal(D, N2)]), "").only();
    assert_eq!(brief(&finding), "low withdrawal-assertion 152.14.9.0/24 AS1");
    assert_eq!(finding["path"], json!([N2, N1, ORIGIN]));
    assert_eq!(
        [&finding["time"], &finding["until"]],
        ["2020-01-01T00:01:00Z", "2020-01-01T00:10:00Z"]
    );
}

fn a_change_makes_the_old_path_through_the_neighbour_infeasible() {
    // Either neighbour may be the one who changes.
    for new in [&[N1, X, Y, ORIGIN][..], &[N2, N1, X, Y, ORIGIN]] {
        let run = audit(&later(figure_4_1a().updates(T + 60, [route(D, new)])), "");
        assert_eq!(run.briefs(), ["low change-assertion 152.14.9.0/24 AS1"]);
    }
}

fn the_assertions_leave_the_dissertations_exceptions_alone() {
    // Figure 4.1(b): N1 is not on N2's path.
    let mrt = Mrt::default().table(T, [route(D, &[N1, X, ORIGIN]), route(D, &[N2, X, ORIGIN])]);
    audit(&later(mrt.updates(T + 60, [withdrawal(D, N1)])), "").assert_quiet(4);
    // A failed link is no withdrawal.
    audit(&later(figure_4_1a().session_down(T + 60, N1)), "").assert_quiet(4);
    // Ordinary convergence.
    let mrt = figure_4_1a().updates(T + 60, [withdrawal(D, N1)]);
    audit(&later(mrt.updates(T + 90, [withdrawal(D, N2)])), "").assert_quiet(6);
    // Traffic engineering: AS 701 is two logical ASes, and AS 1740 agrees with one of them.
    let prefix = "169.131.0.0/16";
    let second = Peer { address: [10, 9, 9, 9].into(), asn: 701 };
    let routes = [
        route(prefix, &[701, 6079, 4527]),
        Route { peer: second, ..route(prefix, &[701, 6347, 4527]) },
        route(prefix, &[1740, 701, 6347, 4527]),
    ];
    audit(&later(Mrt::default().updates(T, routes)), "").assert_quiet(4);
}

const F_ROOT: &str = "192.5.4.0/23";
const PROTECT: &str = "--protect 192.5.4.0/23 --frr filter.conf";

/// Section 5.2.
fn f_root() -> Mrt {
    let elsewhere = route(BLOCK, &[2914, 701, 3557]);
    Mrt::default().table(
        T,
        [route(F_ROOT, &[2914, 6461, 3557]), route(F_ROOT, &[7018, 701, 3557]), elsewhere],
    )
}

fn allowed(folder: &Folder) -> Vec<String> {
    let configuration = folder.read("filter.conf");
    let lines = configuration.lines().filter(|line| line.starts_with("bgp as-path"));
    lines.map(|line| line.split_once("permit ").unwrap().1.to_owned()).collect()
}

fn the_f_root_filter_admits_its_two_paths_only() {
    let folder = Folder::new();
    let mrt = f_root().updates(T + 60, [route(F_ROOT, &[2914, 701, 3557])]);
    assert_eq!(folder.audit(&mrt, PROTECT).briefs(), ["low path-filter 192.5.4.0/23 AS2914"]);
    let two =
        ["^2914( 2914)* 6461( 6461)* 3557( 3557)*$", "^7018( 7018)* 701( 701)* 3557( 3557)*$"];
    assert_eq!(allowed(&folder), two);
    let printed = folder.run("data.mrt --protect 192.5.4.0/23 --frr -");
    assert_eq!(printed.out, folder.read("filter.conf"));
}

fn a_new_path_enters_the_filter_after_an_hour_but_a_hijack_never() {
    let new = [route(F_ROOT, &[2914, 701, 3557]), route(F_ROOT, &[11, 666])];
    for (wait, kind, paths) in
        [(HOUR - 1, "adaptive", 2), (HOUR, "adaptive", 3), (HOUR, "simple", 2)]
    {
        let mrt = f_root().updates(T + 60, new.clone());
        let mrt = mrt.updates(T + 60 + wait, [withdrawal("1.0.0.0/8", 11)]);
        let folder = Folder::new();
        let run = folder.audit(&mrt, &format!("{PROTECT} --filter {kind} --severity high"));
        assert_eq!(
            run.only()["checks"],
            json!(["origin-change", "path-filter", "multiple-origins"])
        );
        assert_eq!(allowed(&folder).len(), paths, "{kind} after {wait}");
    }
}

fn an_empty_filter_denies_nothing() {
    let folder = Folder::new();
    assert!(folder.audit(&internet(), PROTECT).err.contains("protects nothing"));
    assert!(!folder.read("filter.conf").contains("deny"));
}

/// The paper's 207.67.209.0/24 of AS 174, with the active sequence 10111 01111.
fn a_pair_that_missed_two_days_of_ten_has_trust_of_eight_tenths() {
    let (prefix, mut mrt) = ("207.67.209.0/24", Mrt::default());
    for (day, active) in (0..).zip("1011101111".chars()) {
        let pair = (active == '1').then(|| route(prefix, &[11, 174]));
        mrt = mrt.table(T + day * DAY, pair.into_iter().chain([route(BLOCK, &[11, 100])]));
    }
    let mrt = mrt.updates(T + 9 * DAY + 60, [route(prefix, &[11, 666, 174])]);
    assert_eq!(audit(&mrt, "").only()["trust"], json!({"origin": 0.8, "link": 0.1, "path": 0.1}));
}

fn a_disputed_origin_that_lasts_earns_trust() {
    for (days, findings) in [(4, 2), (6, 1)] {
        let mrt = (internet().updates(T + 60, [route(BLOCK, &[11, 60, 666])]))
            .updates(T + 60, [route("30.0.0.0/16", &[12, 60, 666])]);
        let mrt = (1..days).fold(mrt, |mrt, day| mrt.updates(T + day * DAY, [withdrawal(D, 11)]));
        let mrt = (mrt.updates(T + (days - 1) * DAY + 60, [withdrawal(BLOCK, 11)]))
            .updates(T + days * DAY, [route(BLOCK, &[11, 60, 666])]);
        assert_eq!(audit(&mrt, "--severity high").findings().len(), findings, "{days} days");
    }
}

fn a_steady_path_that_gives_way_to_a_rare_link_is_low() {
    let (steady, rare) = (route(D, &[11, 50, 1]), route(D, &[11, 60, 1]));
    let mrt = Mrt::default().table(T, [rare.clone()]).updates(T + 60, [route(BLOCK, &[11, 50, 1])]);
    let mrt = (1..8).fold(mrt, |mrt, day| mrt.table(T + day * DAY, [steady.clone()]));
    let briefs = audit(&mrt.updates(T + 7 * DAY + 60, [rare]), "").briefs();
    assert_eq!(briefs.last().unwrap(), "low unstable-path 152.14.9.0/24 AS60");
}

/// Section 3.5 of the paper: reputation decides where the other methods cannot.
fn the_less_reputable_of_two_origins_is_suspected() {
    for (offender, other) in [(666, 667), (667, 666)] {
        let folder = Folder::new();
        folder.audit(&internet().updates(T + 60, [route(BLOCK, &[11, 60, offender])]), "--state s");
        let both = [route(D, &[11, offender]), route(D, &[12, other])];
        let run = folder.audit(&Mrt::default().table(T + 20 * DAY, both), "--state s");
        assert_eq!(run.briefs(), [format!("low multiple-origins {D} AS{offender}")]);
    }
}

fn a_gap_in_the_data_admits_no_path_unless_a_table_shows_that_it_lasted() {
    let new = route(F_ROOT, &[2914, 701, 3557]);
    let broken_off = f_root().updates(T + 60, [new.clone()]);
    // Two hours of other news after the gap.
    let resumed = (0..5)
        .fold(broken_off.clone(), |mrt, step| mrt.session_down(T + DAY + step * HOUR / 2, 11));
    let repeated = broken_off.clone().updates(T + DAY, [new.clone()]);
    let held = repeated.clone().session_down(T + DAY + HOUR, 11);
    let tabled = broken_off.table(T + DAY, [new]);
    for (case, (mrt, paths)) in
        [(resumed, 2), (repeated, 2), (held, 3), (tabled, 3)].iter().enumerate()
    {
        let folder = Folder::new();
        folder.audit(mrt, PROTECT);
        assert_eq!(allowed(&folder).len(), *paths, "case {case}");
    }
}

fn a_filter_made_without_a_table_comes_with_a_warning() {
    let updates = Mrt::default().updates(T, [route(F_ROOT, &[2914, 701, 3557])]);
    let warns = |mrt| audit(&mrt, PROTECT).err.contains("warning: there was no table");
    assert_eq!([warns(updates), warns(f_root())], [true, false]);
}

fn the_filter_permits_an_internal_peers_empty_path() {
    let folder = Folder::new();
    let own = Route { path: Vec::new(), ..route(F_ROOT, &[3557]) };
    folder.audit(&Mrt::default().table(T, [own]), &format!("{PROTECT} --state state"));
    assert_eq!(allowed(&folder), ["^$", "^3557( 3557)*$"]);
    let remembered = folder.run("--state state --protect 192.5.4.0/23 --frr -");
    assert_eq!(remembered.out, folder.read("filter.conf"));
}
