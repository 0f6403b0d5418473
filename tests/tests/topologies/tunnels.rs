//! Overlays, whose packets are watched like any others.

use fatih_lab::{Advertise, Fault, Lab, Offload, Protocol, Result, Scope, Topology, Traffic};
use fatih_tests::{FAST_LINKS, THERE, accurate, secs, segment, suspected_within};

use crate::{caught, covered, validated};

/// Has r1 and r3 carry the hosts' TCP in VXLAN between their loopbacks.
fn overlay(offloads: [&[Offload]; 3]) -> Result<Lab> {
    let routers = THERE.into_iter().zip(offloads);
    let line =
        routers.fold(Topology::line(3), |line, (name, on)| line.router(name, |r| r.offloads(on)));
    let narrow = line.host_with("h3", "r1", |host| {
        host.mtu(1400).offloads(&Offload::ALL).advertise(Advertise::None)
    });
    let lab = narrow
        .host_with("h4", "r3", |host| host.advertise(Advertise::None))
        .config(FAST_LINKS)
        .start()?;
    for (router, far, host) in [("r1", "r3", "h4"), ("r3", "r1", "h3")] {
        let [own, far, host] = [router, far, host].map(|node| lab.address(node));
        lab.node(router).sh(&format!(
            "ip link add vx up mtu 1450 type vxlan id 5 local {own} remote {far} dstport 4789 udpcsum
            ip route add {host} via {far} dev vx onlink"
        ))?;
    }
    Ok(lab)
}

fn in_tunnel(fault: Fault) -> Fault {
    fault.scope(Scope::Everything).protocol(Protocol::Udp).port(4789)
}

fn transfer() -> Traffic {
    Traffic::tcp("h3", "h4").mbit(20).duration(secs(90))
}

fn nothing_was_put_down_to_offloads(lab: &Lab) -> Result<()> {
    let there = segment(lab, &THERE)?.json;
    assert!(there["unjudged"]["offload"].is_null(), "{there}");
    Ok(())
}

#[test]
fn a_drop_in_an_offloaded_vxlan_transfer_is_caught() -> Result<()> {
    let lab = overlay([&Offload::ALL; 3])?;
    let _traffic = lab.traffic(transfer())?;
    validated(&lab, &[&THERE])?;
    covered(&lab)?;
    nothing_was_put_down_to_offloads(&lab)?;
    caught(&lab, &THERE, in_tunnel(Fault::drop()))
}

#[test]
fn a_change_inside_vxlan_is_caught_where_its_buffers_are_split_on_the_way() -> Result<()> {
    let lab = overlay([&Offload::ALL, &[], &Offload::ALL])?;
    let _traffic = lab.traffic(transfer())?;
    validated(&lab, &[&THERE])?;
    nothing_was_put_down_to_offloads(&lab)?;
    let _fault = lab.fault("r2", in_tunnel(Fault::modify_with_valid_checksum(200)).percent(2.0))?;
    suspected_within(&lab, "r1", &THERE, "modification", 10)?;
    accurate(&lab, &["r2"])
}
