//! A quick share of the campaign on real maps, from the folder that `FATIH_DATA` names.

use std::{env, path::Path, process::ExitCode};

use fatih_plan::Network;
use fatih_sim::{Scenario, run};
use libtest_mimic::{Arguments, Failed, Trial};

fn accurate_and_complete(map: &str, runs: &[(u8, u64)]) -> Result<(), Failed> {
    let network = Network::read(Path::new(&env::var("FATIH_DATA")?).join("topologies").join(map))?;
    let mut caught = 0;
    for &(k, seed) in runs {
        let report = run(&network, &Scenario::random(&network, k, seed));
        assert_eq!(report.false_suspicions, [], "seed {seed}");
        assert!(report.missed.is_empty() && report.flood_ms <= 2000, "seed {seed}");
        caught += report.caught.len();
    }
    assert!(caught > 0, "no router harmed traffic");
    Ok(())
}

fn main() -> ExitCode {
    let maps: [(_, &[_]); 2] =
        [("Geant2012.gml", &[(1, 1), (2, 2), (3, 3)]), ("ebone.intra", &[(1, 1), (2, 2)])];
    let trials = maps.map(|(map, runs)| {
        Trial::test(format!("accurate_and_complete_on_{map}"), move || {
            accurate_and_complete(map, runs)
        })
        .with_ignored_flag(env::var_os("FATIH_DATA").is_none())
    });
    libtest_mimic::run(&Arguments::from_args(), trials.into()).exit_code()
}
