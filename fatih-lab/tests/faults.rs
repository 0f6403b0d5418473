//! Each fault does what it says, exactly as often as it says. No agents run here.

use std::time::{Duration, Instant};

use fatih_lab::{Delivery, Fault, Ip, Lab, Packet, Protocol, Result, Scope, Topology, Traffic};

fn diamond() -> Result<Lab> {
    Topology::diamond()
        .link_with("r2", "r4", |link| link.cost(50))
        .ip(Ip::Both)
        .without_agents()
        .start()
}

/// Sends traffic through a fault at r2, and returns the fault's count and what arrived.
fn suffer(lab: &Lab, fault: Fault, traffic: Traffic) -> Result<(u64, Delivery)> {
    let fault = lab.fault("r2", fault)?;
    let delivery = lab.traffic(traffic)?.wait()?;
    Ok((fault.heal()?, delivery))
}

/// Counts the wire packets between the hosts that match `condition` as they reach a node.
fn watch(lab: &Lab, node: &str, condition: &str) -> Result<impl Fn() -> Result<u64> + use<>> {
    let node = lab.node(node).clone();
    node.sh(&format!(
        "nft 'add table inet watch; delete table inet watch; table inet watch {{ counter seen {{}}
         chain c {{ type filter hook prerouting priority 0; {condition} counter name seen; }}; }}'"
    ))?;
    Ok(move || {
        let listing: serde_json::Value =
            serde_json::from_str(&node.sh("nft -j list counter inet watch seen")?)?;
        Ok(serde_json::from_value(listing["nftables"][1]["counter"]["packets"].clone())?)
    })
}

#[test]
fn receivers_see_each_fault_as_often_as_it_is_counted() -> Result<()> {
    let lab = diamond()?;
    let udp = Traffic::udp("h1", "h2").rate(5_000).count(1_000);
    for traffic in [udp.clone(), udp.ipv6()] {
        // What arrives intact, twice, and corrupted.
        for (fault, expected) in [
            (Fault::drop(), (990, 0, 0)),
            (Fault::modify(0), (990, 0, 0)),
            (Fault::modify_with_valid_checksum(199), (990, 0, 10)),
            (Fault::modify_in_kernel(101), (990, 0, 10)),
            (Fault::replay(), (1_000, 10, 0)),
            (Fault::fabricate(), (1_000, 0, 10)),
            (Fault::substitute(), (990, 0, 10)),
        ] {
            let (count, got) = suffer(&lab, fault.clone().percent(1.0), traffic.clone())?;
            assert_eq!(
                (count, (got.received, got.duplicated, got.corrupted)),
                (10, expected),
                "{fault:?}"
            );
        }
    }
    Ok(())
}

#[test]
fn held_packets_are_late_and_none_is_lost() -> Result<()> {
    let lab = diamond()?;
    let traffic = Traffic::udp("h1", "h2").count(500);
    let fault = Fault::delay(Duration::from_millis(200)).percent(10.0);
    let (count, got) = suffer(&lab, fault, traffic.clone())?;
    assert_eq!((count, got.received, got.reordered), (50, 500, 50));

    let fault = lab.fault("r2", Fault::delay(Duration::from_millis(300)))?;
    let (began, flow) = (Instant::now(), lab.traffic(traffic)?);
    lab.wait_until("the first packet", Duration::from_secs(10), || Ok(flow.so_far().received > 0))?;
    assert!(began.elapsed() >= Duration::from_millis(300));
    assert!(fault.heal()? > 0);
    assert_eq!(flow.wait()?.received, 500);
    Ok(())
}

#[test]
fn diverted_packets_go_the_wrong_way_with_the_routes_unchanged() -> Result<()> {
    let lab = diamond()?;
    let udp = Traffic::udp("h1", "h2").rate(5_000).count(100);
    for (traffic, ttl) in [(udp.clone(), "ip ttl"), (udp.ipv6(), "ip6 hoplimit")] {
        for (fault, arrives_with) in [(Fault::misroute("r4"), 60), (Fault::detour(), 59)] {
            let seen = watch(&lab, "h2", &format!("meta l4proto udp {ttl} {arrives_with}"))?;
            let (count, got) = suffer(&lab, fault.every(4), traffic.clone())?;
            assert_eq!((count, seen()?, got.received), (25, 25, 100));
        }
    }
    assert_eq!(lab.path("h1", "h2")?, ["r1", "r2", "r3"]);
    Ok(())
}

#[test]
fn faults_touch_only_what_they_select() -> Result<()> {
    let lab = diamond()?;
    let udp = |from, to| Traffic::udp(from, to).rate(5_000).count(20).port(7);
    let syn = |from, to| Traffic::syn(from, to).rate(200).count(20);
    for (fault, traffic, hit) in [
        (Fault::drop().to("h2"), udp("h1", "h2"), 20),
        (Fault::drop().to("h2"), udp("h2", "h1"), 0),
        (Fault::drop().from("10.3.2.0/24"), udp("h2", "h1"), 20),
        (Fault::drop().port(7).limit(3), udp("h1", "h2"), 3),
        (Fault::substitute().limit(3), udp("h1", "h2"), 3),
        (Fault::drop().port(8), udp("h1", "h2"), 0),
        (Fault::drop().protocol(Protocol::Tcp), udp("h1", "h2"), 0),
        (Fault::modify(200), udp("h1", "h2"), 0),
        (Fault::drop().syn().every(2), syn("h1", "h2"), 10),
        (Fault::drop(), udp("r1", "r3"), 0),
        (Fault::drop().scope(Scope::Everything), udp("r1", "r3"), 20),
        (Fault::drop().scope(Scope::Exchange), syn("r1", "r3"), 0),
        (Fault::drop().scope(Scope::Exchange), syn("r1", "r3").port(9476), 20),
    ] {
        let (count, got) = suffer(&lab, fault.clone(), traffic)?;
        assert_eq!((count, got.sent, got.lost()), (hit, 20, hit), "{fault:?}");
    }
    assert!(lab.fault("r2", Fault::drop().percent(0.0)).is_err());
    assert!(lab.fault("r2", Fault::drop().to("h9")).is_err());

    let fault = lab.fault("r2", Fault::drop().protocol(Protocol::Icmp).to("h2"))?;
    let echo = Packet::new(lab.address("h1"), lab.address("h2"), 1, &[8, 0, 0, 0, 0, 0, 0, 0]);
    lab.inject("h1", "r1", [echo.bytes()])?;
    lab.wait_until("the echo's drop", Duration::from_secs(10), || Ok(fault.count()? == 1))
}

#[test]
fn dropped_tcp_buffers_are_counted_in_wire_packets() -> Result<()> {
    // Without offloads, r1 and r2 send wire packets, which r2 merges again on arrival.
    let topology = Topology::line(3).router("r1", |r1| r1.offloads(&[]));
    let lab = topology
        .router("r2", |r2| r2.offloads(&[fatih_lab::Offload::Gro]))
        .without_agents()
        .start()?;
    let fault = lab.fault("r2", Fault::drop().every(20).to("h2"))?;
    let tcp_packets = |node: &str, field: &str| -> Result<u64> {
        let line = lab.node(node).sh(&format!("nstat -asz {field} | tail -1"))?;
        Ok(line.split_whitespace().nth(1).unwrap_or_default().parse()?)
    };
    let arrived = watch(&lab, "r3", "ip daddr 10.3.2.2 meta l4proto tcp")?;
    let delivery = lab.traffic(Traffic::tcp("h1", "h2").count(200))?.wait()?;
    assert_eq!(delivery.received, 200 * 16_384);
    let dropped = fault.heal()?;
    assert!(dropped > 0);
    lab.wait_until("the counts to add up", Duration::from_secs(10), || {
        Ok(tcp_packets("h1", "TcpOutSegs")? + tcp_packets("h1", "TcpRetransSegs")?
            == arrived()? + dropped)
    })
}
