//! Hijacks and forged paths, their innocent look-alikes, and how they become findings.

use serde_json::json;

use crate::{
    support::{DAY, Folder, HOUR, T, audit, brief},
    wire::{Mrt, Route, route, withdrawal},
};

tests![
    a_hijack_is_one_finding_with_its_peers_and_its_end,
    the_owner_who_answers_a_hijack_is_not_accused,
    a_second_attempt_is_found_again,
    ipv6_and_four_byte_numbers_are_checked_alike,
    a_customers_part_of_a_block_is_no_finding,
    ties_between_the_two_make_it_low,
    announcing_a_larger_block_first_is_no_excuse,
    a_default_route_holds_no_addresses,
    without_a_table_a_new_origin_must_spread_to_be_high,
    a_leak_of_many_prefixes_is_one_finding,
    a_forged_link_counts_against_the_forger,
    a_providers_new_link_is_medium,
    a_false_origin_behind_the_holder_does_not_hide_a_forged_link,
    a_link_staged_just_before_is_no_excuse,
    prepending_changes_nothing,
    an_as_set_neither_hides_a_hijack_nor_causes_one,
    an_added_path_is_checked_and_withdrawn_by_itself,
    a_later_table_shows_hijacks_and_their_end,
    history_older_than_the_window_accuses_nobody,
    a_link_staged_with_other_addresses_does_not_hide_a_forgery,
    a_staged_tie_excuses_a_hijack_only_once_it_is_trusted,
    a_new_customers_link_is_no_finding_and_hides_no_forgery,
    a_link_that_was_judged_harmless_is_not_judged_again,
    one_attack_by_several_means_is_one_finding,
    different_means_against_different_victims_stay_apart,
    a_peers_second_table_is_judged_however_soon_it_comes,
    another_collectors_table_of_the_same_hour_accuses_nobody,
];

pub const BLOCK: &str = "20.1.0.0/16";
pub const PART: &str = "20.1.7.0/24";
pub const PEERS: [u32; 4] = [11, 12, 13, 14];

/// The route as each of the peers announces it.
pub fn everywhere(prefix: &str, path: &[u32]) -> [Route; 4] {
    PEERS.map(|peer| route(prefix, &[&[peer], path].concat()))
}

/// AS100 holds the block behind AS50. AS666 has addresses of its own behind AS60.
fn routes() -> Vec<Route> {
    [everywhere(BLOCK, &[50, 100]), everywhere("30.0.0.0/16", &[60, 666])].concat()
}

pub fn internet() -> Mrt {
    Mrt::default().table(T, routes())
}

fn a_hijack_is_one_finding_with_its_peers_and_its_end() {
    let mrt = (internet().updates(T + 600, [route(PART, &[11, 60, 666])]))
        .updates(T + 630, [route(PART, &[12, 60, 666]), route(PART, &[13, 60, 666])])
        .updates(T + 900, [withdrawal(PART, 11), withdrawal(PART, 12)])
        .session_down(T + 1200, 13);
    let expected = json!({
        "v": 1, "id": "5128fdef", "time": "2020-01-01T00:10:00Z", "until": "2020-01-01T00:20:00Z",
        "kind": "more-specific", "severity": "high",
        "reason": "AS666 announced 20.1.7.0/24, which draws traffic from 20.1.0.0/16, held by \
                   AS100. No known link or shared prefix ties them.",
        "prefix": PART, "origin": 666, "path": [11, 60, 666], "suspect": 666, "victim": 100,
        "prefixes": [PART], "peers": 3, "checks": ["more-specific"], "change": "H",
        "trust": {"origin": 0.1, "link": 0.1, "path": 0.1}, "reputation": 0.5,
    });
    assert_eq!(audit(&mrt, "").only(), expected);
}

fn the_owner_who_answers_a_hijack_is_not_accused() {
    let mrt = (internet().updates(T + 600, everywhere(PART, &[60, 666])))
        .updates(T + 2 * HOUR / 3, [route(PART, &[11, 50, 100])])
        .updates(T + HOUR, everywhere("20.1.7.0/25", &[50, 100]));
    let finding = audit(&mrt, "").only();
    assert_eq!(brief(&finding), "high more-specific 20.1.7.0/24 AS666");
    assert_eq!(finding["checks"], json!(["more-specific", "multiple-origins"]));
}

fn a_second_attempt_is_found_again() {
    let attempt = |mrt: Mrt, time| {
        mrt.updates(time, [route(PART, &[11, 60, 666])]).updates(time + 900, [withdrawal(PART, 11)])
    };
    let run = audit(&attempt(attempt(internet(), T + 600), T + DAY), "");
    assert_eq!(run.briefs(), ["high more-specific 20.1.7.0/24 AS666"; 2]);
    assert_eq!(run.findings()[1]["reputation"], 0.336);
}

fn ipv6_and_four_byte_numbers_are_checked_alike() {
    let mrt = Mrt::default().table(T, everywhere("2a00:100::/32", &[50, 200_100]));
    let mrt = mrt.narrow_update(T + 60, route("2a00:100:7::/48", &[11, 60, 200_666]));
    let finding = audit(&mrt.updates(T + 90, [withdrawal("2a00:100:7::/48", 11)]), "").only();
    assert_eq!(brief(&finding), "high more-specific 2a00:100:7::/48 AS200666");
    assert_eq!(finding["until"], "2020-01-01T00:01:30Z");
}

fn a_customers_part_of_a_block_is_no_finding() {
    audit(&internet().updates(T + 600, everywhere(PART, &[50, 100, 101])), "").assert_quiet(12);
}

fn ties_between_the_two_make_it_low() {
    let shared = [route("40.0.0.0/16", &[11, 50, 100]), route("40.0.0.0/16", &[12, 60, 666])];
    let ties: [(&[Route], &str); 4] = [
        (&[route("40.0.0.0/16", &[11, 60, 666, 100])], "is a neighbour of AS100"),
        (&[route(BLOCK, &[15, 666, 50, 100])], "carries the routes of AS100"),
        (&[route("20.0.0.0/12", &[11, 60, 666])], "holds the block around it"),
        (&shared, "have shared addresses before"),
    ];
    for (tie, words) in ties {
        let mrt = Mrt::default().table(T, [&routes(), tie].concat());
        let findings = audit(&mrt.updates(T + 600, everywhere(BLOCK, &[60, 666])), "").findings();
        let finding = findings.iter().find(|it| it["kind"] == "origin-change").expect(words);
        assert!(finding["reason"].as_str().unwrap().contains(words), "{finding}");
        assert!(findings.iter().all(|it| it["severity"] == "low"), "{findings:?}");
    }
}

fn announcing_a_larger_block_first_is_no_excuse() {
    let mrt = (internet().updates(T + 600, everywhere("20.0.0.0/12", &[60, 666])))
        .updates(T + 900, everywhere(PART, &[60, 666]));
    let expected = ["low new-prefix 20.0.0.0/12 AS666", "high more-specific 20.1.7.0/24 AS666"];
    assert_eq!(audit(&mrt, "").briefs(), expected);
}

fn a_default_route_holds_no_addresses() {
    let mrt = Mrt::default().table(T, [route("0.0.0.0/0", &[11]), route("0.0.0.0/0", &[12])]);
    let run = audit(&mrt.updates(T + 600, [route(PART, &[11, 60, 666])]), "");
    assert_eq!(run.briefs(), ["low new-prefix 20.1.7.0/24 AS666"]);
}

fn without_a_table_a_new_origin_must_spread_to_be_high() {
    let severity = |delay, peers| {
        let hijack = everywhere(PART, &[60, 666]).into_iter().take(peers);
        let mrt = Mrt::default().updates(T, routes()).updates(T + delay, hijack);
        audit(&mrt, "").only()["severity"].clone()
    };
    assert_eq!([severity(600, 4), severity(600, 1), severity(5, 4)], ["high", "medium", "low"]);
}

fn a_leak_of_many_prefixes_is_one_finding() {
    let parts = (0..200).map(|part| route(&format!("20.1.{part}.0/24"), &[11, 60, 666]));
    let finding = audit(&internet().updates(T + 600, parts), "").only();
    assert_eq!(finding["prefixes"].as_array().unwrap().len(), 200);
}

fn a_forged_link_counts_against_the_forger() {
    for (prefix, path) in [(BLOCK, &[60, 666, 100][..]), (PART, &[60, 666, 50, 100])] {
        let finding = audit(&internet().updates(T + 600, everywhere(prefix, path)), "").only();
        assert_eq!(brief(&finding), format!("high new-link {prefix} AS666"));
        assert_eq!((&finding["origin"], &finding["peers"]), (&json!(100), &json!(4)));
    }
}

fn a_providers_new_link_is_medium() {
    let run = audit(&internet().updates(T + 600, everywhere(BLOCK, &[60, 100])), "");
    assert_eq!(run.briefs(), ["medium new-link 20.1.0.0/16 AS60"]);
}

fn a_false_origin_behind_the_holder_does_not_hide_a_forged_link() {
    let run = audit(&internet().updates(T + 600, everywhere(PART, &[60, 666, 100, 777])), "");
    assert_eq!(run.briefs(), ["high new-link 20.1.7.0/24 AS666"]);
}

fn a_link_staged_just_before_is_no_excuse() {
    let mrt = (internet().updates(T + 300, everywhere("30.0.1.0/24", &[60, 666, 100])))
        .updates(T + 600, everywhere(PART, &[60, 666]));
    assert_eq!(audit(&mrt, "").briefs(), ["high more-specific 20.1.7.0/24 AS666"]);
}

fn prepending_changes_nothing() {
    let mrt = internet().updates(T + 600, everywhere(BLOCK, &[50, 50, 100, 100, 100]));
    audit(&mrt, "").assert_quiet(12);
}

fn an_as_set_neither_hides_a_hijack_nor_causes_one() {
    let with_set = |path, set: &[u32]| {
        internet().updates(T + 600, [Route { set: set.to_vec(), ..route(PART, path) }])
    };
    audit(&with_set(&[11, 50, 100], &[101, 102]), "").assert_quiet(9);
    for set in [[101, 102], [100, 102]] {
        let finding = audit(&with_set(&[11, 60, 666], &set), "").only();
        assert_eq!(brief(&finding), "high more-specific 20.1.7.0/24 AS666");
        assert_eq!(finding["as_set"], json!(set));
    }
}

fn an_added_path_is_checked_and_withdrawn_by_itself() {
    let numbered = |id, route| Route { path_id: Some(id), ..route };
    let mrt = (Mrt::default().table(T, [numbered(1, route(BLOCK, &[11, 50, 100]))]))
        .updates(T + 600, [numbered(2, route(BLOCK, &[11, 60, 666]))])
        .updates(T + 900, [numbered(1, withdrawal(BLOCK, 11))])
        .updates(T + 1200, [numbered(2, withdrawal(BLOCK, 11))]);
    let finding = audit(&mrt, "").only();
    assert_eq!(brief(&finding), "high origin-change 20.1.0.0/16 AS666");
    assert_eq!(
        (&finding["change"], &finding["until"]),
        (&json!("CSM"), &json!("2020-01-01T00:20:00Z"))
    );
}

fn a_later_table_shows_hijacks_and_their_end() {
    let hijacked = [routes(), everywhere(PART, &[60, 666]).into()].concat();
    let finding =
        audit(&internet().table(T + DAY, hijacked).table(T + 2 * DAY, routes()), "").only();
    assert_eq!(brief(&finding), "high more-specific 20.1.7.0/24 AS666");
    assert_eq!(
        [&finding["time"], &finding["until"]],
        ["2020-01-02T00:00:00Z", "2020-01-03T00:00:00Z"]
    );
}

fn history_older_than_the_window_accuses_nobody() {
    let after = |days| internet().updates(T + days * DAY, everywhere(BLOCK, &[60, 666]));
    let folder = Folder::new();
    assert_eq!(folder.audit(&after(9), "").briefs(), ["high origin-change 20.1.0.0/16 AS666"]);
    folder.audit(&after(10), "").assert_quiet(12);
}

fn a_link_staged_with_other_addresses_does_not_hide_a_forgery() {
    for decoy in ["30.0.0.0/16", "30.0.1.0/24", "40.0.0.0/24"] {
        for wait in [200, 2 * DAY] {
            let mrt = (internet().updates(T + 400, everywhere(decoy, &[60, 666, 100])))
                .updates(T + 410, PEERS.map(|peer| withdrawal(decoy, peer)))
                .updates(T + 400 + wait, everywhere(BLOCK, &[60, 666, 100]));
            let run = audit(&mrt, "--severity medium");
            assert_eq!(run.briefs(), ["high new-link 20.1.0.0/16 AS666"], "{decoy}, {wait}");
        }
    }
}

fn a_staged_tie_excuses_a_hijack_only_once_it_is_trusted() {
    for staged in [route("30.0.1.0/24", &[11, 60, 666, 100]), route("20.0.0.0/12", &[11, 60, 666])]
    {
        for (days, high) in [(1, 1), (6, 0)] {
            let mrt = internet().updates(T + 300, [staged.clone()]);
            let mrt = (1..=days).fold(mrt, |mrt, day| mrt.session_down(T + day * DAY, 15));
            let mrt = mrt.updates(T + days * DAY, everywhere(PART, &[60, 666]));
            assert_eq!(audit(&mrt, "--severity high").findings().len(), high, "{staged:?}, {days}");
        }
    }
}

fn a_new_customers_link_is_no_finding_and_hides_no_forgery() {
    let new = "40.0.0.0/16";
    let mrt = (internet().updates(T + 300, [route(new, &[11, 50, 101])]))
        .updates(T + 900, everywhere(new, &[50, 101]));
    audit(&mrt, "--severity medium").assert_quiet(13);
    let run =
        audit(&mrt.updates(T + 1500, everywhere(new, &[60, 666, 50, 101])), "--severity medium");
    assert_eq!(run.briefs(), ["high new-link 40.0.0.0/16 AS666"]);
}

fn a_link_that_was_judged_harmless_is_not_judged_again() {
    // A peer without a table introduces itself, along with its own link.
    let known = internet().updates(T + 60, [route("40.0.0.0/16", &[15, 60, 666])]);
    let folder = Folder::new();
    let first = folder.audit(&known.updates(T + 70, [route(BLOCK, &[15, 50, 100])]), "--state s");
    assert_eq!(first.briefs().last().unwrap(), "low new-link 20.1.0.0/16 AS15");
    let again = Mrt::default().updates(T + DAY, [route(PART, &[15, 50, 100])]);
    folder.audit(&again, "--state s").assert_quiet(1);
}

fn one_attack_by_several_means_is_one_finding() {
    let mrt = (internet().updates(T + 600, everywhere(BLOCK, &[60, 666])))
        .updates(T + 700, everywhere(PART, &[60, 666]))
        .updates(T + 700, everywhere("20.1.8.0/24", &[60, 666, 100]));
    let finding = audit(&mrt, "").only();
    assert_eq!(brief(&finding), "high origin-change 20.1.0.0/16 AS666");
    assert_eq!(finding["prefixes"], json!([BLOCK, PART, "20.1.8.0/24"]));
    assert_eq!(finding["checks"], json!(["origin-change", "more-specific", "new-link"]));
    assert!(finding["reason"].as_str().unwrap().contains("over a link to AS100"), "{finding}");
}

fn different_means_against_different_victims_stay_apart() {
    let mrt = (internet().updates(T + 600, everywhere(PART, &[60, 777])))
        .updates(T + 700, everywhere("30.0.0.0/16", &[60, 777]));
    let expected = ["high more-specific 20.1.7.0/24 AS777", "high origin-change 30.0.0.0/16 AS777"];
    assert_eq!(audit(&mrt, "").briefs(), expected);
}

fn a_peers_second_table_is_judged_however_soon_it_comes() {
    let hijacked = [routes(), everywhere(PART, &[60, 666]).into()].concat();
    let finding = audit(&internet().table(T + 1800, hijacked), "").only();
    assert_eq!(brief(&finding), "high more-specific 20.1.7.0/24 AS666");
    assert_eq!(finding["time"], "2020-01-01T00:30:00Z");
}

fn another_collectors_table_of_the_same_hour_accuses_nobody() {
    let other = [route(PART, &[21, 60, 666]), route(PART, &[22, 60, 666])];
    audit(&internet().table(T + 1800, other), "").assert_quiet(10);
}
