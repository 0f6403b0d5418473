use fatih_lab::{Fault, Lab, Protocol, Result, Topology, Traffic};
use fatih_tests::{THERE, secs};

use crate::{caught, start, udp, validated};

const ASIDE: [&str; 3] = ["r1", "r2", "r4"];

/// With traffic running, r2 is told to send h2's packets by way of r4.
fn overridden(commands: impl Fn(&Lab, String) -> String) -> Result<()> {
    let lab = Topology::line(3).link("r2", "r4").link("r4", "r3").start()?;
    let _traffic = start(&lab, [udp("h1", "h2")])?;
    validated(&lab, &[&THERE])?;
    let route =
        format!("ip route add {} via {}", lab.address("h2"), lab.link("r4", "r2").addresses()[0]);
    lab.node("r2").sh(&commands(&lab, route))?;
    let declared = |event: &fatih_lab::Event| event.json["reason"] == "declared";
    assert_eq!(lab.agent("r1").wait_event_where("blind", secs(5), declared)?.json["router"], "r2");
    validated(&lab, &[&["r2", "r4", "r3"], &ASIDE])?;
    caught(&lab, &ASIDE, Fault::drop())
}

#[test]
fn a_route_from_another_protocol_is_followed() -> Result<()> {
    overridden(|_, route| format!("{route} proto bgp"))
}

#[test]
fn a_policy_route_is_followed() -> Result<()> {
    overridden(|lab, route| {
        format!("{route} table 7 && ip rule add from {} lookup 7", lab.address("h1"))
    })
}

#[test]
fn rewritten_headers_and_declared_filters_and_nat() -> Result<()> {
    let declared =
        "[[filter]]\nprotocol = \"udp\"\nport = 4444\n[[nat]]\nprefixes = [\"10.88.0.0/24\"]";
    let line = Topology::line(3).router("r2", |r2| r2.config(declared));
    let lab = line.host_with("inside", "r1", |host| host.subnet("10.88.0.0/24")).start()?;
    lab.node("r2").sh("nft 'add table ip edge
        add chain ip edge pass { type filter hook forward priority 0; }
        add rule ip edge pass udp dport 4444 drop
        add rule ip edge pass tcp flags syn tcp option maxseg size set 1000
        add rule ip edge pass ip dscp set af21 ip ecn set ect0
        add chain ip edge out { type nat hook postrouting priority 100; }
        add rule ip edge out ip saddr 10.88.0.0/24 masquerade'")?;
    let tcp = |from| Traffic::tcp(from, "h2").mbit(5).flows(4).duration(secs(60));
    let refused = udp("h1", "h2").flows(1).port(4444).rate(200);
    let _traffic = start(
        &lab,
        [udp("h1", "h2"), refused, tcp("h1"), tcp("inside"), Traffic::syn("h1", "h2").rate(50)],
    )?;
    validated(&lab, &[&THERE])?;
    assert!(lab.agent("r1").status()?.json["uncovered"]["declared"].as_u64() > Some(500));
    caught(&lab, &THERE, Fault::drop().protocol(Protocol::Udp))
}
