//! Upgrading a running network, one router at a time.

use anyhow::{Context, Result};
use fatih_lab::{Advertise, AreaKind, Ip, Status, Topology, Traffic};
use fatih_tests::{THERE, segment};

use crate::{
    PATIENCE,
    traffic::Watch,
    version::{
        Version::{Released, Today},
        wait_joined,
    },
};

/// A segment's first router is its judge. While r1 is upgraded and r3 is not, today's judge has a
/// released other end on the way there, and a released judge has today's on the way back.
#[test]
fn every_step_of_an_upgrade_validates_traffic_and_catches_a_fault() -> Result<()> {
    let lab = Released.start(Topology::diamond())?;
    let mut watch = Watch::start(&lab)?;
    watch.validates()?;
    watch.catches_a_fault().context("before the upgrade")?;
    for router in lab.routers() {
        Today.switch(&lab, router).with_context(|| format!("upgrading {router}"))?;
        let step = || format!("after upgrading {router}");
        watch.validates().with_context(step)?;
        watch.catches_a_fault().with_context(step)?;
    }
    watch.validates()?;
    watch.finish()
}

/// The release misreads a stub area and OSPFv3's default route. Were today's agents to read them
/// rightly beside it, their databases would differ from its own.
#[test]
fn todays_agents_read_ospf_as_the_release_does_until_it_has_gone() -> Result<()> {
    let line = Topology::line(3).ip(Ip::Both).link_with("r3", "r4", |link| link.area(1));
    let default = "router ospf6\ndefault-information originate always";
    let network = line.area(1, AreaKind::Stub).router("r3", |r3| r3.frr(default));
    let lab =
        Released.start(network.host_with("far", "r3", |far| far.advertise(Advertise::None)))?;
    // ospf6d 8.4 overlooks that a border router has become a boundary router, until it meets it anew.
    if lab.node("r1").sh("ip -6 route show default")?.is_empty() {
        lab.link("r2", "r3").down()?;
        lab.wait_converged()?;
        lab.link("r2", "r3").up()?;
        lab.wait_converged()?;
        wait_joined(&lab)?;
    }
    let mut watch = Watch::start(&lab)?;
    for router in ["r3", "r1"] {
        Today.switch(&lab, router).with_context(|| format!("upgrading {router}"))?;
    }
    watch.validates()?;
    watch.catches_a_fault()?;
    wait_joined(&lab)?;
    for router in ["r4", "r2"] {
        Today.switch(&lab, router).with_context(|| format!("upgrading {router}"))?;
    }
    watch.validates()?;
    watch.finish()?;

    let before = segment(&lab, &THERE)?.counts.sent;
    let _outward = lab.traffic(Traffic::udp("h1", "far").ipv6().rate(1000).duration(PATIENCE))?;
    let judged =
        |status: &Status| status.segment(&THERE).is_ok_and(|s| s.counts.sent > before + 5000);
    lab.agent("r1")
        .wait_status("traffic to the default route to be judged", PATIENCE, judged)
        .map(drop)
}
