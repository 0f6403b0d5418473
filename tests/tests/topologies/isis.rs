//! IS-IS: its levels, metrics and bits, and what a router can make of the way that FRR prints them.

use std::{fs, thread::sleep};

use fatih_lab::{Advertise, Fault, Igp, Ip, Lab, Result, Signal, Topology};
use fatih_tests::{
    BACK, FAST_LINKS, PATIENCE, Rounds, THERE, accurate, after_rounds, secs, suspected_within,
};

use crate::{caught, covered, never_logged, start, udp, validated};

const ROUND_ABOUT: [&str; 3] = ["r1", "r4", "r3"];

fn diamond() -> Topology {
    Topology::diamond().igp(Igp::Isis).ip(Ip::Both).config(FAST_LINKS)
}

/// Traffic from `from` to h2 must soon take this path, in both families, and then lose nothing.
fn moves_to(lab: &Lab, from: &str, path: &[&str]) -> Result<()> {
    let takes = |found: Result<Vec<String>>| found.is_ok_and(|found| found == path);
    Rounds::from_now(lab, "r1")?.until("the traffic to move", 10, || {
        Ok(takes(lab.path(from, "h2")) && takes(lab.path6(from, "h2")))
    })?;
    for flow in start(lab, [udp(from, "h2").count(500), udp(from, "h2").ipv6().count(500)])? {
        assert_eq!(flow.wait()?.lost(), 0);
    }
    Ok(())
}

/// Checks that no router has had to state a route, so that the database alone gave them all.
fn as_predicted(lab: &Lab) -> Result<()> {
    let stated = &lab.agent("r1").status()?.json["policy"]["exemptions"];
    assert_eq!(stated.as_array().map_or(0, Vec::len), 0, "{stated}");
    Ok(())
}

#[test]
fn a_drop_is_caught_across_levels_and_lans_and_a_wide_metric_is_raised_and_put_back() -> Result<()>
{
    // In their lowest 16 bits, the way round would be the shorter.
    let wide = diamond().change_link("r1", "r2", |link| link.wide_metric(100_000)).change_link(
        "r1",
        "r4",
        |link| link.wide_metric(131_073),
    );
    let area =
        wide.lan_with("lan", &["r1", "r5"], |lan| lan.area(1)).link_with("r5", "r6", |l| l.area(1));
    let lab = area.host("h6", "r6").config("response.mode = \"cost\"").start()?;
    lab.frr("r1").configure("interface to-r2\nisis metric level-1 10")?;
    let before = lab.frr("r1").running_config()?;
    let _traffic = start(&lab, [udp("h6", "h2"), udp("h2", "h6"), udp("h6", "h2").ipv6()])?;
    validated(
        &lab,
        &[&THERE, &BACK, &["r6", "r5", "r1"], &["r5", "r1", "r2"], &["r2", "r1", "r5"]],
    )?;
    covered(&lab)?;
    as_predicted(&lab)?;
    assert!(
        lab.agent("r1")
            .fatih(&["doctor"])?
            .contains("IS-IS has neighbours on to-lan, to-r2, to-r4")
    );

    let fault = lab.fault("r2", Fault::drop().to("h2").percent(2.0).at_random())?;
    suspected_within(&lab, "r1", &THERE, "loss", 10)?;
    moves_to(&lab, "h6", &["r6", "r5", "r1", "r4", "r3"])?;
    assert!(lab.agent("r1").fatih(&["status"])?.contains("raised the IS-IS metric towards r2"));
    validated_beside_a_suspicion(&lab, &ROUND_ABOUT)?;
    fault.heal()?;
    lab.agent("r1").fatih(&["clear", "--all"])?;
    lab.wait_until("the metric to be put back", PATIENCE, || {
        Ok(lab.frr("r1").running_config()? == before)
    })?;
    accurate(&lab, &["r2"])?;
    never_logged(&lab, "topology-conflict")
}

fn validated_beside_a_suspicion(lab: &Lab, path: &[&str]) -> Result<()> {
    let judged =
        |status: &fatih_lab::Status| status.segment(path).is_ok_and(|one| one.counts.sent > 1000);
    lab.agent(path[0]).wait_status("validated traffic", PATIENCE, judged).map(drop)
}

#[test]
fn a_changed_byte_is_caught_and_the_detour_spares_an_overloaded_router() -> Result<()> {
    let shorter =
        diamond().link_with("r1", "r5", |l| l.cost(5)).link_with("r5", "r3", |l| l.cost(5));
    let overloaded =
        shorter.router("r5", |r5| r5.frr("router isis lab\nset-overload-bit")).host("h5", "r5");
    let lab = overloaded.config("response.mode = \"segment\"").start()?;
    let _traffic = start(&lab, [udp("h1", "h2"), udp("h1", "h2").ipv6(), udp("h2", "h5")])?;
    validated(&lab, &[&THERE])?;
    covered(&lab)?;
    as_predicted(&lab)?;
    let _fault = lab.fault("r2", Fault::modify_with_valid_checksum(60).to("h2").percent(2.0))?;
    suspected_within(&lab, "r1", &THERE, "modification", 10)?;
    moves_to(&lab, "h1", &ROUND_ABOUT)?;
    accurate(&lab, &["r2"])
}

#[test]
fn a_null_route_is_caught_where_ipv6_has_a_topology_of_its_own() -> Result<()> {
    let separate = |network: Topology, name| {
        network.router(name, |router| router.frr("router isis lab\ntopology ipv6-unicast"))
    };
    let network = ["r1", "r2", "r3", "r4"].into_iter().fold(diamond(), separate);
    let network = network.host_with("up", "r3", |host| host.advertise(Advertise::Default));
    let lab = network.config("response.mode = \"cost\"").start()?;
    let _traffic = start(&lab, [udp("h1", "h2").ipv6(), udp("up", "h1").ipv6(), udp("h1", "up")])?;
    validated(&lab, &[&THERE, &BACK])?;
    as_predicted(&lab)?;
    // Only a policy file lets a stated route change any others.
    let policy = lab.agent("r1").fatih(&["policy"])?;
    fs::write(lab.folder().join("policy.toml"), policy)?;
    lab.agents().try_for_each(|agent| agent.reload())?;
    after_rounds(&lab, &THERE, 3)?;
    lab.node("r2").sh(&format!("ip route add blackhole {}", lab.address6("h2")))?;
    let suspicion = suspected_within(&lab, "r1", &THERE, "loss", 10)?;
    assert!(suspicion.json["stated"].to_string().contains("r2"), "{}", suspicion.json);
    moves_to(&lab, "h1", &ROUND_ABOUT)?;
    accurate(&lab, &["r2"])
}

#[test]
fn a_router_cannot_pass_for_another_by_its_name_or_its_router_id() -> Result<()> {
    let lab = diamond().start()?;
    // FRR lists only the first 14 characters.
    for (router, name) in
        [("r1", "core-amsterdam-1"), ("r2", "core-amsterdam-2"), ("r4", "0000.0000.0003")]
    {
        let file = lab.frr(router).vty_dir().join("isisd.conf");
        let renamed = fs::read_to_string(&file)?
            .replace(&format!("hostname {router}"), &format!("hostname {name}"));
        fs::write(file, renamed)?;
        lab.frr(router).stop_daemon("isisd", Signal::SIGTERM)?;
        lab.frr(router).start()?;
    }
    lab.wait_converged()?;
    let _traffic = start(&lab, [udp("h1", "h2")])?;
    lab.wait_until("the names to spread", PATIENCE, || {
        let listed = lab.frr("r3").vtysh("show isis database")?;
        Ok(listed.matches("core-amsterdam.00-00").count() == 2
            && listed.contains("0000.0000.0003.00-00"))
    })?;
    validated(&lab, &[&THERE])?;
    as_predicted(&lab)?;

    lab.frr("r2").configure(&format!("ip router-id {}", lab.router_id("r4")))?;
    let problem = "system 0000.0000.0002 advertises the router ID 10.0.0.4";
    lab.agent("r1").wait_status("the problem", PATIENCE, |status| {
        status.json["problems"].to_string().contains(problem)
    })?;
    let nameless = ["r1", "0.0.0.2", "r3"];
    validated(&lab, &[&nameless])?;
    let _fault = lab.fault("r2", Fault::drop().percent(2.0).at_random())?;
    suspected_within(&lab, "r1", &nameless, "loss", 20)?;
    accurate(&lab, &[nameless[1]])
}

#[test]
fn a_router_that_keeps_lsps_from_another_causes_a_conflict() -> Result<()> {
    let lab = Topology::line(3).igp(Igp::Isis).start()?;
    let _traffic = start(&lab, [udp("h1", "h2")])?;
    validated(&lab, &[&THERE])?;
    // After the Ethernet and LLC headers, a level-2 LSP has 20 in its fifth byte.
    lab.node("r2").sh("nft 'add table netdev mute
        add chain netdev mute out { type filter hook egress device \"to-r3\" priority 0; }
        add rule netdev mute out @ll,112,32 0xfefe0383 @ll,168,8 20 drop'")?;
    lab.node("r1").sh("ip address add 10.88.0.1/24 dev lo")?;
    let conflict = lab.agent("r1").wait_event("topology-conflict", PATIENCE)?.json;
    assert_eq!(conflict["scope"], "IS-IS level 2 (IPv4)");
    assert_eq!(conflict["advertisement"], "LSP: prefix 10.88.0.0/24, metric 10");
    lab.node("r2").sh("nft delete table netdev mute")?;
    lab.wait_converged()?;
    accurate(&lab, &["r2"])
}

/// With FRR's own timers, a router sends at most one LSP in 30 s, whatever happens to its links.
#[test]
fn a_link_fails_and_frr_restarts_while_lsps_are_held_back() -> Result<()> {
    let lab = diamond().start()?;
    let _traffic =
        start(&lab, [udp("h1", "h2").duration(secs(200)), udp("h2", "h1").duration(secs(200))])?;
    validated(&lab, &[&THERE, &BACK])?;
    assert!(!lab.agent("r1").fatih(&["doctor"])?.contains("may take"));
    for router in lab.routers() {
        lab.frr(router).configure("router isis lab\nno lsp-gen-interval\nno spf-delay-ietf")?;
    }
    assert!(lab.agent("r1").fatih(&["doctor"])?.contains("may take 30 s"));
    // Once r2 has sent this, it must wait to say that its link is down, while r3 need not.
    lab.link("r2", "r1").set_cost(9)?;
    lab.wait_until("r2's LSP", PATIENCE, || {
        Ok(lab.frr("r1").vtysh("show isis database detail")?.contains("(Metric: 9)"))
    })?;
    lab.link("r2", "r3").down()?;
    // It is back before r2 has said that it was down, after more than half a minute of no judging.
    sleep(secs(26));
    lab.link("r2", "r3").up()?;
    validated(&lab, &[&THERE])?;

    // Its first LSP is empty, and the next comes 30 s later.
    let file = lab.frr("r4").vty_dir().join("isisd.conf");
    fs::write(&file, fs::read_to_string(&file)?.replace(" lsp-gen-interval 1\n", ""))?;
    lab.frr("r4").restart(Signal::SIGKILL)?;
    lab.wait_converged()?;
    validated(&lab, &[&THERE])?;
    caught(&lab, &THERE, Fault::drop())?;
    never_logged(&lab, "topology-conflict")
}
