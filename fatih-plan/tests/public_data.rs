//! Real maps, from the folder that `FATIH_DATA` names.

mod common;

use std::{env, path::PathBuf, process::ExitCode};

use fatih_plan::Network;
use libtest_mimic::{Arguments, Trial};

fn main() -> ExitCode {
    let tests: [(_, fn()); 2] = [
        ("sprintlink_gives_the_papers_figures", sprintlink_gives_the_papers_figures),
        ("maps_have_their_published_sizes", maps_have_their_published_sizes),
    ];
    let trials = tests.map(|(name, test)| {
        let run = move || {
            test();
            Ok(())
        };
        Trial::test(name, run).with_ignored_flag(env::var_os("FATIH_DATA").is_none())
    });
    libtest_mimic::run(&Arguments::from_args(), trials.into()).exit_code()
}

/// A relative `FATIH_DATA` starts at the workspace.
fn map(name: &str) -> PathBuf {
    let folder = env::var_os("FATIH_DATA").expect("FATIH_DATA names the folder of public data");
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).join("topologies").join(name)
}

fn sprintlink_gives_the_papers_figures() {
    let file = map("sprintlink.intra");
    let report = |k| common::json(&[file.to_str().unwrap(), "-k", k, "--hop-count"], None);
    let two = report("2");
    assert_eq!(format!("{:.1}", two["peers"]["mean"].as_f64().unwrap()), "116.4");
    assert_eq!(two["peers"]["max"], 248);
    assert_eq!(two["watchers_counters"]["mean"], 13_608.0);
    assert_eq!(report("7")["peers"]["max"], 313);
}

fn maps_have_their_published_sizes() {
    let read = |name| Network::read(map(name)).unwrap();
    let sizes = [
        ("sprintlink.intra", 315, 972),
        ("ebone.intra", 87, 161),
        ("Abilene.gml", 11, 14),
        ("Geant2012.gml", 40, 61),
        // Two of its 245 edges run beside others.
        ("Cogentco.graphml", 197, 243),
    ];
    for (name, routers, links) in sizes {
        let network = read(name);
        assert_eq!((network.names().len(), network.pairs().count()), (routers, links), "{name}");
    }
    assert_eq!(read("Abilene.gml"), read("Abilene.graphml"));
    assert_eq!(read("Geant2012.gml"), read("Geant2012.graphml"));
}
