//! `fatih plan`, from its arguments to its output.

mod common;

use std::collections::BTreeSet;

use common::{json, plan};
use fatih_core::{
    routing::{Routing, World},
    topology::Database,
};
use fatih_plan::Network;
use serde_json::json;
use tempfile::NamedTempFile;

const LINE: &str = "a b 1\nb c 1\nc d 1\n";

fn with_file<T>(text: &str, run: impl FnOnce(&str) -> T) -> T {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    run(file.path().to_str().unwrap())
}

#[test]
fn a_line_of_four_costs_what_can_be_counted_by_hand() {
    let words = ["-k", "2", "--rate", "100", "--round", "500ms", "--router", "b"];
    let report = with_file(LINE, |file| json(&[&[file], &words[..]].concat(), None));
    assert_eq!(report["peers"], json!({"mean": 1.5, "median": 1.5, "max": 2, "busiest": "a"}));
    let a = json!({
        "name": "a", "neighbours": 1, "peers": 2, "segments": 4, "pi2_segments": 4,
        "memory_bytes": 4 * 2048 + 4 * 50 * 4 * 72, "exchange_bytes_per_second": 4 * 2048,
        "watchers_counters": 28,
    });
    assert_eq!(report["per_router"][0], a);
    assert_eq!(report["per_router"][1]["pi2_segments"], 6);
    assert_eq!(report["router"]["bundles"], 2);
    let unavoidable = json!([{"name": "b", "cuts_off": 1}, {"name": "c", "cuts_off": 1}]);
    assert_eq!(report["no_way_round"], unavoidable);
}

#[test]
fn the_counts_equal_those_of_listing_the_agents_paths() {
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (routers, k) = (12, random.usize(1..=7));
        let mut text = String::new();
        for b in (1..routers).chain(6..routers) {
            let a = random.usize(..b);
            text += &format!("{a} {b} {}\n{b} {a} {}\n", random.u8(1..4), random.u8(1..4));
        }
        let database = Network::parse(&text).unwrap().database();
        let routing = Routing::new(World { database, ..World::default() }).unwrap();
        let host = |router| Network::hosts(router).addr().into();
        let pairs = (0..routers).flat_map(|a| (0..routers).map(move |b| (a, b)));
        let paths = pairs.flat_map(|(a, b)| routing.paths(host(a), host(b), 999).unwrap());
        let segments: Vec<_> = paths.filter(|path| (3..=k + 2).contains(&path.len())).collect();
        let report = with_file(&text, |file| json(&[file, "-k", &k.to_string()], None));
        for router in 0..routers {
            let (id, counts) = (Network::id(router), &report["per_router"][router]);
            let ends = segments.iter().map(|path| [path[0], path[path.len() - 1]]);
            let ended = ends.filter(|ends| ends.contains(&id));
            assert_eq!(counts["segments"], ended.clone().count(), "seed {seed}");
            assert_eq!(counts["peers"], BTreeSet::from_iter(ended.flatten().chain([id])).len() - 1);
            assert_eq!(counts["pi2_segments"], segments.iter().filter(|p| p.contains(&id)).count());
        }
    }
}

#[test]
fn the_running_database_gives_the_same_figures_as_its_map() {
    let text = "a b 1\nb c 1\na c 5\nc d 1\n";
    let database = Network::parse(text).unwrap().database();
    for (words, most) in [(&[][..], 2), (&["--hop-count"], 4)] {
        let live = json(words, Some(database.clone()));
        let filed = with_file(text, |file| json(&[words, &[file]].concat(), None));
        assert_eq!([&live["segments"]["max"], &filed["segments"]["max"]], [most, most]);
        assert_eq!(live["no_way_round"], json!([{"name": "10.0.0.3", "cuts_off": 1}]));
    }
}

#[test]
fn people_get_a_table_and_are_told_of_a_divided_network() {
    let text = with_file("a b 1\nb c 1\nx y 1\n", |file| plan(&[file], None)).unwrap();
    let row = text.lines().find(|line| line.starts_with("peers")).unwrap();
    assert_eq!(Vec::from_iter(row.split_whitespace()), ["peers", "0.4", "0", "1", "a"]);
    assert!(text.contains("b cuts off 1") && text.contains("in 2 parts"), "{text}");
}

#[test]
fn bad_input_exits_with_2_and_a_failure_with_1() {
    let on = |text, words: &[&str]| with_file(text, |file| plan(&[&[file], words].concat(), None));
    let cases = [
        (on("a b 1\nb c\n", &[]), 2, ", line 2: expected"),
        (on(LINE, &["-k", "8"]), 2, "1..=7"),
        (on(LINE, &["--round", "0s"]), 2, "--round"),
        (on(LINE, &["--router", "elsewhere"]), 2, "no router is named"),
        (plan(&["no-such-map.gml"], None), 2, "cannot read no-such-map.gml"),
        (plan(&[], None), 1, "ospfd is not running"),
        (plan(&[], Some(Database::new())), 1, "no links"),
    ];
    for (result, status, cause) in cases {
        let error = result.unwrap_err();
        assert!(error.0 == status && error.1.contains(cause), "{cause}: {error:?}");
    }
}

#[test]
fn a_network_too_large_for_an_agent_is_still_counted_and_said_to_be() {
    let star: String = (0..1300).map(|leaf| format!("hub {leaf} 1\n")).collect();
    let report = with_file(&star, |file| json(&[file], None));
    assert_eq!(report["peers"]["max"], 1299);
    assert!(report["notes"][0].as_str().unwrap().contains("pairs of address classes"));
}
