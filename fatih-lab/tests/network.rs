//! The lab builds the networks that it is asked for. No agents run here.

use std::time::Duration;

use fatih_lab::{
    Advertise, AreaKind, Ip, Lab, Offload, Packet, Result, Signal, Timers, Topology, Traffic,
};

/// Sends datagrams over many flows in each of the lab's families, and demands them all.
fn assert_delivers(lab: &Lab, from: &str, to: &str) -> Result<()> {
    for address in lab.addresses(to) {
        let traffic = Traffic::udp(from, to).rate(10_000).flows(64).count(640);
        let traffic = if address.is_ipv6() { traffic.ipv6() } else { traffic };
        assert_eq!(lab.traffic(traffic)?.wait()?.received, 640, "from {from} to {address}");
    }
    Ok(())
}

#[test]
fn routes_follow_costs_links_and_restarts() -> Result<()> {
    let lab = Topology::diamond().ip(Ip::Both).without_agents().start()?;
    let assert_via = |middle| -> Result<()> {
        assert_eq!(lab.path("h1", "h2")?, ["r1", middle, "r3"]);
        assert_eq!(lab.path6("h1", "h2")?, ["r1", middle, "r3"]);
        assert_delivers(&lab, "h1", "h2")
    };
    let link = lab.link("r1", "r2");
    assert_via("r2")?;
    link.set_cost(100)?;
    lab.wait_converged()?;
    assert_via("r4")?;
    assert_eq!(lab.path("h2", "h1")?, ["r3", "r2", "r1"]);

    lab.frr("r1").restart(Signal::SIGTERM)?;
    lab.wait_converged()?;
    assert_via("r2")?;

    link.down()?;
    lab.wait_converged()?;
    assert_via("r4")?;
    link.remove()?;
    link.create()?;
    lab.frr("r2").restart(Signal::SIGKILL)?;
    lab.wait_converged()?;
    assert_via("r2")
}

#[test]
fn flows_spread_over_parallel_and_unnumbered_links() -> Result<()> {
    let topology = Topology::line(2).link_with("r1", "r2", |link| link.unnumbered());
    let lab = topology.ip(Ip::Both).without_agents().start()?;
    assert_delivers(&lab, "h1", "h2")?;
    let links = lab.links("r1", "r2");
    assert_eq!(links.len(), 2);
    for link in links {
        assert!(link.packets_sent()? > 200, "{} carried little", link.interface());
    }
    Ok(())
}

#[test]
fn lans_areas_and_external_routes_connect_their_hosts() -> Result<()> {
    let lab = Topology::new()
        .ip(Ip::Both)
        .lan("core", &["r1", "r2", "r3", "r4"])
        .link_with("r1", "r5", |link| link.area(1))
        .link_with("r2", "r6", |link| link.area(2))
        .area(1, AreaKind::TotallyStub)
        .area(2, AreaKind::Nssa)
        .host("on-lan", "core")
        .host("in-stub", "r5")
        .host_with("in-nssa", "r6", |host| host.advertise(Advertise::External))
        .host_with("outside", "r3", |host| host.advertise(Advertise::External1))
        .host_with("internet", "r4", |host| host.advertise(Advertise::Default))
        .without_agents()
        .start()?;
    for host in ["on-lan", "in-nssa", "outside", "internet"] {
        assert_delivers(&lab, "in-stub", host)?;
    }
    assert_eq!(lab.path("in-stub", "in-nssa")?, ["r5", "r1", "r2", "r6"]);
    let routes = lab.frr("r1").vtysh("show ip ospf route")?;
    for kind in ["N E1 10.3.4.0/24", "N E2 10.3.3.0/24", "N E2 0.0.0.0/0"] {
        assert!(routes.contains(kind), "{routes}");
    }
    Ok(())
}

#[test]
fn anycast_reaches_the_nearest_host_over_ipv6_alone_with_stock_timers() -> Result<()> {
    let lab = Topology::line(3)
        .host_with("west", "r1", |host| host.subnet("fd00:9::/64"))
        .host_with("east", "r3", |host| host.subnet("fd00:9::/64"))
        .ip(Ip::V6)
        .timers(Timers::Stock)
        .without_agents()
        .start()?;
    assert_eq!(lab.path("h1", "east")?, ["r1"]);
    assert_eq!(lab.path("h2", "west")?, ["r3"]);
    assert_delivers(&lab, "h1", "east")?;
    assert_delivers(&lab, "h1", "h2")
}

#[test]
fn routers_take_extra_daemons_configuration_and_offloads() -> Result<()> {
    let lab = Topology::diamond()
        .router("r1", |r1| r1.daemon("staticd").frr("ip route 10.3.2.0/24 10.1.3.2"))
        .router("r2", |r2| r2.daemon("bgpd -M bmp").frr("router bgp 64512\n bmp targets lab"))
        .router("r3", |r3| r3.offloads(&[Offload::Gro]))
        .change_link("r2", "r3", |link| link.auto_cost().mtu(9_000))
        .without_agents()
        .start()?;
    assert_eq!(lab.path("h1", "h2")?, ["r1", "r4", "r3"]);
    assert!(lab.node("r2").sh("vtysh -c 'show running-config'")?.contains("bmp targets lab"));
    assert_eq!(lab.frr("r3").running_config()?.matches("ip ospf cost").count(), 2);
    assert_eq!(lab.node("r2").sh("cat /sys/class/net/to-r3/mtu")?, "9000\n");
    let features = lab.node("r3").sh("ethtool -k to-r2")?;
    assert!(features.contains("generic-receive-offload: on"));
    assert!(features.contains("tcp-segmentation-offload: off"));
    assert!(lab.frr("r1").configure("no such command").is_err());
    Ok(())
}

#[test]
fn tcp_overflows_a_shaped_link_and_still_arrives() -> Result<()> {
    let lab =
        Topology::line(3).change_link("r2", "r3", |link| link.mbit(30)).without_agents().start()?;
    let traffic = Traffic::tcp("h1", "h2").flows(8).duration(Duration::from_secs(2));
    let delivery = lab.traffic(traffic)?.wait()?;
    assert!(delivery.sent > 1_000_000 && delivery.lost() == 0, "{delivery:?}");
    assert!(lab.link("r2", "r3").queue_drops()? > 0);
    Ok(())
}

#[test]
fn crafted_packets_pass_the_kernels_checks() -> Result<()> {
    let lab = Topology::line(2).ip(Ip::Both).without_agents().start()?;
    let socket = lab.node("h2").enter(|| Ok(std::net::UdpSocket::bind("[::]:7")?))?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    let v4 = |payload| Packet::udp((lab.address("h1"), 7), (lab.address("h2"), 7), payload);
    let v6 = Packet::udp((lab.address6("h1"), 7), (lab.address6("h2"), 7), b"extended");
    let sound = [v4(b"options").options(&[1, 1]), v6.extension(0, &[]).extension(60, &[])];
    lab.inject("h1", "r1", [v4(b"expires").ttl(2).bytes()])?;
    for (packet, payload) in sound.iter().zip(["options", "extended"]) {
        lab.inject("h1", "r1", [packet.bytes()])?;
        let mut buffer = [0; 16];
        let length = socket.recv(&mut buffer)?;
        assert_eq!(&buffer[..length], payload.as_bytes());
    }
    Ok(())
}
