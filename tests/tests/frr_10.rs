//! FRR 10's answers, from the folder that `FATIH_DATA` names.

use std::{env, fs, path::Path, process::ExitCode, sync::Arc};

use anyhow::Result;
use fatih_agent::frr::{Adverts, ospf2};
use fatih_core::{
    identity::RouterId,
    routing::{Routing, World},
    segment::Plan,
    topology::{Area, Family, Scope},
};
use libtest_mimic::{Arguments, Trial};

fn two_areas_and_a_lan_give_their_links() -> Result<()> {
    let (folder, mut adverts) =
        (Path::new(&env::var("FATIH_DATA")?).join("frr-10.6.1"), Adverts::new());
    for kind in ["router", "network"] {
        let answer = fs::read_to_string(folder.join(format!("ospf_database_{kind}.json")))?;
        ospf2::database(&answer, &mut adverts)?;
    }
    let scoped =
        |(area, all)| (Scope { family: Family::Ipv4, area }, Arc::new(Area::new(false, all)));
    let all @ [a, border, c, d] = [1, 2, 3, 4].map(|n| RouterId([n; 4].into()));
    let database = adverts.into_iter().map(scoped).collect();
    let routing =
        Arc::new(Routing::new(World { database, agents: all.into(), ..World::default() })?);
    assert_eq!(routing.routers(), all);
    assert_eq!(routing.neighbours(a), [border, c].into());
    assert_eq!(routing.neighbours(border), [a, c, d].into());
    assert_eq!(routing.neighbours(d), [border].into());
    // The answers hold no summaries, so no route crosses the border and no segment does.
    assert!(Plan::new(routing, a, 1)?.duties.is_empty());
    Ok(())
}

fn main() -> ExitCode {
    let test = Trial::test("two_areas_and_a_lan_give_their_links", || {
        two_areas_and_a_lan_give_their_links().map_err(|error| format!("{error:#}").into())
    });
    let test = test.with_ignored_flag(env::var_os("FATIH_DATA").is_none());
    libtest_mimic::run(&Arguments::from_args(), vec![test]).exit_code()
}
