//! A shaper's classes, which other traffic passes, and which may hold packets for seconds.

use std::thread::sleep;

use fatih_lab::{Advertise, Fault, Flow, Ip, Lab, Packet, Result, Segment, Topology, Traffic};
use fatih_tests::{PATIENCE, Rounds, THERE, after_rounds, quiet, secs};

use crate::shapers::{customer, excused, under_a_policy, victim, victim_is_seen};

/// Gives the ports 7000 and 7001 a class of 2 Mb/s, with room for so many packets.
fn htb(lab: &Lab, (from, to): (&str, &str), room: u32) -> Result<String> {
    lab.node(from).sh(&format!(
        "tc qdisc add dev to-{to} root handle 1: htb default 1
        tc class add dev to-{to} parent 1: classid 1:1 htb rate 100mbit quantum 1514
        tc class add dev to-{to} parent 1: classid 1:2 htb rate 2mbit quantum 1514
        tc qdisc add dev to-{to} parent 1:2 pfifo limit {room}
        tc filter add dev to-{to} parent 1: protocol ip u32 match ip dport 7000 0xfffe flowid 1:2
        tc filter add dev to-{to} parent 1: protocol ipv6 u32 match ip6 dport 7000 0xfffe flowid 1:2"
    ))
}

/// Whether that class on r2 holds nothing.
fn is_empty(lab: &Lab) -> Result<bool> {
    Ok(lab.node("r2").sh("tc -s qdisc show dev to-r3 parent 1:2")?.contains("backlog 0b"))
}

/// Other traffic is validated beside the `customer`'s, and r2 is caught when it drops a flow of it.
fn only_the_class_is_excused(lab: &Lab, customer: Traffic) -> Result<()> {
    let _others = lab.traffic(Traffic::udp("h1", "h2").size(1000).rate(500).duration(secs(120)))?;
    let _victim = lab.traffic(victim())?;
    quiet(lab, &THERE, 500)?;
    let _customer = lab.traffic(customer)?;
    excused(lab, 1200)?;
    victim_is_seen(lab)
}

#[test]
fn a_class_that_a_flow_outside_the_sample_overfills_raises_nothing() -> Result<()> {
    let lab = Topology::line(3).config("[detect]\nbudget = 1000\nkey-lifetime = '3s'").start()?;
    htb(&lab, ("r2", "r3"), 20)?;
    let _others = lab.traffic(Traffic::udp("h1", "h2").rate(5000).flows(16).duration(secs(90)))?;
    quiet(&lab, &THERE, 5000)?;
    let _customer = lab.traffic(customer().identical())?;
    lab.wait_until("the class to overflow for long", PATIENCE, || {
        Ok(lab.link("r2", "r3").queue_drops()? > 2000)
    })?;
    quiet(&lab, &THERE, 50_000)?;
    let _victim = lab.traffic(victim().rate(400))?;
    victim_is_seen(&lab)
}

#[test]
fn identical_packets_that_overfill_a_class_raise_nothing() -> Result<()> {
    let lab = Topology::line(3).start()?;
    htb(&lab, ("r2", "r3"), 1000)?;
    only_the_class_is_excused(&lab, customer().identical())
}

#[test]
fn a_long_class_at_the_first_router_raises_nothing() -> Result<()> {
    let lab = under_a_policy("mbit = 1000")?;
    htb(&lab, ("r1", "r2"), 1000)?;
    only_the_class_is_excused(&lab, customer())
}

#[test]
fn a_long_class_that_was_full_before_the_agents_started_raises_nothing_as_keys_change() -> Result<()>
{
    let config = "detect.key-lifetime = '5s'";
    let lab = Topology::line(3).ip(Ip::V6).config(config).agents_stopped().start()?;
    htb(&lab, ("r2", "r3"), 1000)?;
    let _customer = lab.traffic(customer().ipv6().rate(1000))?;
    lab.wait_until("the class to overflow", PATIENCE, || {
        Ok(lab.link("r2", "r3").queue_drops()? > 500)
    })?;
    lab.agents().try_for_each(|agent| agent.start())?;
    excused(&lab, 15_000)?;
    let _others =
        lab.traffic(Traffic::udp("h1", "h2").ipv6().size(1000).rate(500).duration(secs(120)))?;
    let _victim = lab.traffic(victim().ipv6())?;
    victim_is_seen(&lab)
}

#[test]
fn a_long_class_raises_nothing_once_it_loses_more_packets_than_the_judge_remembers() -> Result<()> {
    let lab = Topology::line(3).start()?;
    htb(&lab, ("r2", "r3"), 1000)?;
    let _others = lab.traffic(Traffic::udp("h1", "h2").size(1000).rate(500).duration(secs(120)))?;
    let _victim = lab.traffic(victim())?;
    quiet(&lab, &THERE, 500)?;
    let _customer = lab.traffic(customer().rate(900))?;
    excused(&lab, 24_000)?;
    victim_is_seen(&lab)
}

/// For four seconds nothing of a customer's arrives, and all that went before was prompt.
fn burst_in_a_class(lab: &Lab) -> Result<[Flow; 3]> {
    htb(lab, ("r2", "r3"), 1000)?;
    let others = lab.traffic(Traffic::udp("h1", "h2").size(1000).rate(500).duration(secs(120)))?;
    let customer = lab.traffic(customer().size(100).rate(50))?;
    quiet(lab, &THERE, 500)?;
    let burst = lab.traffic(Traffic::udp("h3", "h2").port(7001).size(1200).unpaced().count(800))?;
    lab.wait_until("the burst to be sent", PATIENCE, || Ok(burst.is_finished()))?;
    Ok([others, customer, burst])
}

#[test]
fn a_class_that_another_segments_burst_fills_at_once_raises_nothing() -> Result<()> {
    let lab = Topology::line(3).host("h3", "r2").start()?;
    let _traffic = burst_in_a_class(&lab)?;
    lab.wait_until("the class to be empty", PATIENCE, || is_empty(&lab))?;
    assert_eq!(lab.link("r2", "r3").queue_drops()?, 0);
    quiet(&lab, &THERE, 3000)?;
    let _victim = lab.traffic(victim())?;
    victim_is_seen(&lab)
}

#[test]
fn loss_that_one_late_packet_excuses_is_counted_as_congestion_and_logged() -> Result<()> {
    let lab = Topology::line(3).start()?;
    htb(&lab, ("r2", "r3"), 1000)?;
    let _others = lab.traffic(Traffic::udp("h1", "h2").rate(1000).duration(secs(120)))?;
    quiet(&lab, &THERE, 500)?;
    let _late = lab.fault("r2", Fault::delay(secs(4)).port(9000))?;
    let _lost = lab.fault("r2", Fault::drop().port(9001))?;
    let _decoy = lab.traffic(Traffic::udp("h1", "h2").port(9000).count(1))?;
    assert_eq!(lab.traffic(victim().rate(500).count(1500))?.wait()?.lost(), 1500);
    Rounds::from_now(&lab, "r1")?.logs("congestion", 10, |_| true)?;
    assert_eq!(excused(&lab, 1500)?.lost, 1500);
    Ok(())
}

#[test]
fn a_restart_of_the_last_agent_while_a_burst_is_in_a_class_raises_nothing() -> Result<()> {
    let lab = Topology::line(3).host("h3", "r2").start()?;
    let _traffic = burst_in_a_class(&lab)?;
    sleep(secs(3) + secs(1) / 4);
    lab.agent("r3").stop()?;
    lab.wait_until("the class to be empty", PATIENCE, || is_empty(&lab))?;
    lab.agent("r3").start()?;
    lab.wait_ready()?;
    quiet(&lab, &THERE, 3000)?;
    let _victim = lab.traffic(victim())?;
    victim_is_seen(&lab)
}

/// h1 and h3 keep a class full for 8 s, and then `change` brings h3's packets into [`THERE`].
fn packets_outlast_their_path(
    topology: Topology,
    change: impl Fn(&Lab) -> Result<()>,
) -> Result<()> {
    let lab = topology.start()?;
    htb(&lab, ("r2", "r3"), 2000)?;
    let udp = |from, rate| Traffic::udp(from, "h2").size(1000).rate(rate).duration(secs(120));
    let _others = [lab.traffic(udp("h1", 300))?, lab.traffic(udp("h3", 311))?];
    quiet(&lab, &THERE, 500)?;
    let _customers =
        [lab.traffic(udp("h1", 300).port(7000))?, lab.traffic(udp("h3", 173).port(7001))?];
    lab.wait_until("the class to overflow", PATIENCE, || {
        Ok(lab.link("r2", "r3").queue_drops()? > 500)
    })?;
    change(&lab)?;
    quiet(&lab, &THERE, 500)?;
    // By then the class has given out all that it held.
    after_rounds(&lab, &THERE, 12)?;
    quiet(&lab, &THERE, 10_000)?;
    let _victim = lab.traffic(victim())?;
    victim_is_seen(&lab)
}

#[test]
fn packets_that_were_unwatched_when_they_went_into_a_long_class_raise_nothing() -> Result<()> {
    let line = Topology::line(3).host_with("h3", "r1", |host| host.advertise(Advertise::None));
    let advertise = |lab: &Lab| lab.frr("r1").configure("interface to-h3\nip ospf area 0");
    packets_outlast_their_path(line, advertise)
}

#[test]
fn packets_that_went_into_a_long_class_by_another_way_raise_nothing() -> Result<()> {
    let ways = Topology::line(3).link("r4", "r2").link_with("r4", "r1", |link| link.cost(20));
    let reroute = |lab: &Lab| lab.link("r4", "r2").set_cost(100);
    packets_outlast_their_path(ways.host("h3", "r4"), reroute)
}

#[test]
fn a_hosts_forged_packets_raise_nothing_when_they_leave_a_class_long_after_they_were_reported()
-> Result<()> {
    let lab = Topology::line(3).host("h3", "r2").start()?;
    lab.node("r2")
        .sh("for filter in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $filter; done")?;
    htb(&lab, ("r2", "r3"), 5000)?;
    let _others = lab.traffic(Traffic::udp("h1", "h2").size(1000).rate(500).duration(secs(120)))?;
    quiet(&lab, &THERE, 500)?;
    // That leaves 17 s of packets in the class.
    let customer = lab.traffic(customer().rate(600).count(7000))?;
    lab.wait_until("the class to fill", PATIENCE, || Ok(customer.so_far().sent >= 6900))?;
    for burst in 0..12 {
        let forged =
            |n| Packet::udp((lab.address("h1"), 5), (lab.address("h2"), 7000), &[burst, n]);
        lab.inject("h3", "r2", (0..5).map(|n| forged(n).bytes()))?;
        sleep(secs(1) / 20);
    }
    lab.agent("r1").wait_status("the forged packets to be judged", PATIENCE, |status| {
        let strays = |there: &Segment| there.json["unjudged"]["strays"]["packets"].as_u64();
        !status.suspicions.is_empty()
            || status.segment(&THERE).is_ok_and(|there| strays(there) > Some(0))
    })?;
    quiet(&lab, &THERE, 10_000)?;
    let _victim = lab.traffic(victim())?;
    victim_is_seen(&lab)
}

#[test]
fn a_tunnels_buffers_raise_nothing_when_their_pieces_leave_a_class_much_later() -> Result<()> {
    let lab = Topology::line(3).router("r2", |r2| r2.offloads(&[])).start()?;
    htb(&lab, ("r2", "r3"), 5000)?;
    lab.node("r2").sh(
        "tc filter add dev to-r3 parent 1: protocol ip u32 match ip dport 4789 0xffff flowid 1:2",
    )?;
    for (host, far) in [("h1", "h2"), ("h2", "h1")] {
        let (own, far) = (lab.address(host), lab.address(far));
        lab.node(host).sh(&format!(
            "ip link add vx up type vxlan id 5 remote {far} dstport 4789
            for filter in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $filter; done
            ip route add {far} dev vx src {own} table 7 congctl cubic initcwnd 300 initrwnd 300
            ip rule add ipproto tcp lookup 7"
        ))?;
    }
    let _others = lab.traffic(Traffic::udp("h1", "h2").size(1000).rate(500).duration(secs(120)))?;
    quiet(&lab, &THERE, 500)?;
    lab.traffic(Traffic::tcp("h1", "h2").flows(8).unpaced().size(60_000).count(64))?.wait()?;
    lab.wait_until("the class to be empty", PATIENCE, || is_empty(&lab))?;
    let there = quiet(&lab, &THERE, 5000)?.json;
    assert!(there["unjudged"]["offload"].is_null(), "{there}");
    let _victim = lab.traffic(victim())?;
    victim_is_seen(&lab)
}
