//! A topology with everything decided: interfaces, addresses and areas.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use anyhow::{Context, Result};
use ipnet::IpNet;

use crate::topology::{Advertise, Host, Igp, Ip, Lan, Link, Router, Topology};

const COST: u32 = 10;
const MTU: u32 = 1500;
/// On a LAN, routers are numbered from 1 and hosts from here.
const FIRST_HOST: u8 = 101;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Medium {
    /// A veth pair between routers.
    Link,
    /// A bridge, in a namespace with the LAN's name.
    Lan(String),
    /// A veth pair from a router to a host.
    Access,
}

#[derive(Clone, Debug)]
pub(crate) struct Network {
    pub medium: Medium,
    pub area: u32,
    pub mtu: u32,
    pub mbit: Option<u32>,
    pub advertise: Advertise,
    /// Routers come before hosts.
    pub ports: Vec<Port>,
}

impl Network {
    pub fn routers(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter().filter(|port| port.routes)
    }

    pub fn port(&self, node: &str) -> Option<&Port> {
        self.ports.iter().find(|port| port.node == node)
    }
}

/// A node's interface on a network.
#[derive(Clone, Debug)]
pub(crate) struct Port {
    pub node: String,
    pub routes: bool,
    pub interface: String,
    pub mac: [u8; 6],
    pub addresses: Vec<IpNet>,
    pub cost: Option<u32>,
}

impl Port {
    /// Whether `address` is one of its own, the link-local one made from its MAC included.
    pub fn answers_to(&self, address: IpAddr) -> bool {
        match address {
            IpAddr::V6(v6) if v6.is_unicast_link_local() => v6.octets()[13..] == self.mac[3..],
            _ => self.addresses.iter().any(|own| own.addr() == address),
        }
    }
}

/// The numbers in a network's addresses: `10.KIND.INDEX.0/24` and `fd00:KIND:INDEX::/64`.
/// Under IS-IS, four times its area is added to the kind, so that a border router can sum an area up.
#[derive(Clone, Copy)]
struct Numbering {
    kind: u8,
    index: u8,
}

pub(crate) struct Plan {
    pub topology: Topology,
    pub routers: Vec<Router>,
    pub networks: Vec<Network>,
}

impl Topology {
    /// A table of the nodes, interfaces and addresses that the lab would have.
    pub fn describe(&self) -> Result<String> {
        Ok(Plan::new(self.clone())?.table())
    }
}

impl Plan {
    pub fn new(topology: Topology) -> Result<Self> {
        topology.check()?;
        let mut plan = Self {
            routers: topology.all_routers(),
            topology: topology.clone(),
            networks: Vec::new(),
        };
        for (link, index) in topology.links.iter().zip(1..) {
            plan.add_link(link, plan.numbering(1, link.area, index));
        }
        for (lan, index) in topology.lans.iter().zip(1..) {
            plan.add_lan(lan, plan.numbering(2, lan.area, index));
        }
        for (host, index) in topology.hosts.iter().zip(1..) {
            if plan.router(&host.at).is_some() {
                plan.add_access(host, plan.numbering(3, plan.home_area(&host.at), index));
            }
        }
        Ok(plan)
    }

    fn numbering(&self, kind: u8, area: u32, index: u8) -> Numbering {
        Numbering { kind: kind + self.block(area), index }
    }

    /// The first kind of an area's addresses.
    fn block(&self, area: u32) -> u8 {
        if self.topology.igp == Igp::Isis { 4 * area as u8 } else { 0 }
    }

    /// The prefixes that hold all of a level-1 area's usual addresses.
    pub fn aggregates(&self, area: u32) -> Vec<IpNet> {
        let block = self.block(area);
        let v6 = Ipv6Addr::new(0xfd00, block.into(), 0, 0, 0, 0, 0, 0);
        self.carried(
            IpNet::new_assert([10, block, 0, 0].into(), 14),
            IpNet::new_assert(v6.into(), 30),
        )
    }

    fn add_link(&mut self, link: &Link, numbering: Numbering) {
        let (a, b) = (&link.ends[0], &link.ends[1]);
        let earlier = self.between(a, b).filter(|network| network.medium == Medium::Link).count();
        let suffix = if earlier == 0 { String::new() } else { format!(".{}", earlier + 1) };
        let ends = [(a, b, 1, link.cost), (b, a, 2, link.cost_back.or(link.cost))];
        let ports = ends.map(|(node, peer, member, cost)| {
            let mut port = self.new_port(node, &format!("{peer}{suffix}"), numbering, member);
            port.cost = (!link.auto_cost).then(|| cost.unwrap_or(COST));
            if link.unnumbered {
                port.addresses = self.loopbacks(node);
                port.addresses.retain(|address| address.addr().is_ipv4());
            }
            port
        });
        self.networks.push(Network {
            medium: Medium::Link,
            area: link.area,
            mtu: link.mtu.unwrap_or(MTU),
            mbit: link.mbit,
            advertise: Advertise::Internal,
            ports: ports.into(),
        });
    }

    fn add_lan(&mut self, lan: &Lan, numbering: Numbering) {
        let hosts = self.topology.hosts.iter().filter(|host| host.at == lan.name);
        let members =
            lan.routers.iter().zip(1..).chain(hosts.map(|host| &host.name).zip(FIRST_HOST..));
        let ports = members.map(|(node, member)| Port {
            cost: Some(lan.cost.unwrap_or(COST)),
            ..self.new_port(node, &lan.name, numbering, member)
        });
        let ports = ports.collect();
        self.networks.push(Network {
            medium: Medium::Lan(lan.name.clone()),
            area: lan.area,
            mtu: lan.mtu.unwrap_or(MTU),
            mbit: None,
            advertise: Advertise::Internal,
            ports,
        });
    }

    fn add_access(&mut self, host: &Host, numbering: Numbering) {
        let ports =
            [(&host.at, &host.name, 1), (&host.name, &host.at, 2)].map(|(node, peer, member)| {
                let mut port = self.new_port(node, peer, numbering, member);
                for subnet in &host.subnets {
                    port.addresses
                        .retain(|usual| usual.addr().is_ipv6() != subnet.addr().is_ipv6());
                }
                port.addresses
                    .extend(host.subnets.iter().map(|&subnet| nth_address(subnet, member)));
                port.addresses.sort_by_key(|address| address.addr().is_ipv6());
                port
            });
        self.networks.push(Network {
            medium: Medium::Access,
            area: host.area.unwrap_or_else(|| self.home_area(&host.at)),
            mtu: host.mtu.unwrap_or(MTU),
            mbit: None,
            advertise: host.advertise,
            ports: ports.into(),
        });
    }

    fn new_port(&self, node: &str, toward: &str, numbering: Numbering, member: u8) -> Port {
        let Numbering { kind, index } = numbering;
        let v4 = Ipv4Addr::new(10, kind, index, member);
        let v6 = Ipv6Addr::new(0xfd00, kind.into(), index.into(), 0, 0, 0, 0, member.into());
        Port {
            node: node.into(),
            routes: self.router(node).is_some(),
            interface: format!("to-{toward}"),
            mac: [2, 0, 0, kind, index, member],
            addresses: self
                .carried(IpNet::new_assert(v4.into(), 24), IpNet::new_assert(v6.into(), 64)),
            cost: Some(COST),
        }
    }

    /// Of something that exists for each version of IP, those that the lab has.
    pub fn carried<T>(&self, v4: T, v6: T) -> Vec<T> {
        match self.topology.ip {
            Ip::V4 => vec![v4],
            Ip::V6 => vec![v6],
            Ip::Both => vec![v4, v6],
        }
    }

    pub fn router(&self, name: &str) -> Option<&Router> {
        self.routers.iter().find(|router| router.name == name)
    }

    pub fn router_id(&self, name: &str) -> Ipv4Addr {
        let found = self.routers.iter().zip(1..).find(|(router, _)| router.name == name);
        let (_, number) = found.unwrap_or_else(|| panic!("the lab has no router {name}"));
        Ipv4Addr::new(10, 0, 0, number)
    }

    pub fn loopbacks(&self, router: &str) -> Vec<IpNet> {
        let (block, number) =
            (self.block(self.home_area(router)), self.router_id(router).octets()[3]);
        let v6 = Ipv6Addr::new(0xfd00, block.into(), 0, 0, 0, 0, 0, number.into());
        self.carried(IpAddr::from([10, block, 0, number]).into(), IpAddr::from(v6).into())
    }

    /// The area of a router's loopback: the lowest that it has a neighbour in.
    pub fn home_area(&self, router: &str) -> u32 {
        self.areas_of(router).first().copied().unwrap_or(0)
    }

    /// The areas that a router has neighbours in.
    pub fn areas_of(&self, router: &str) -> BTreeSet<u32> {
        let groups = (self.topology.links.iter().map(|link| (&link.ends, link.area)))
            .chain(self.topology.lans.iter().map(|lan| (&lan.routers, lan.area)));
        groups
            .filter(|(routers, _)| routers.iter().any(|name| name == router))
            .map(|(_, area)| area)
            .collect()
    }

    pub fn ports_of<'a>(&'a self, node: &'a str) -> impl Iterator<Item = (&'a Network, &'a Port)> {
        self.networks.iter().filter_map(move |network| Some((network, network.port(node)?)))
    }

    /// The networks that join `a` to `b`, where `b` is a node or a LAN.
    pub fn between<'a, 'n>(
        &'a self,
        a: &'n str,
        b: &'n str,
    ) -> impl Iterator<Item = &'a Network> + use<'a, 'n> {
        self.networks.iter().filter(move |network| {
            let is_b = matches!(&network.medium, Medium::Lan(name) if name == b);
            a != b && network.port(a).is_some() && (is_b || network.port(b).is_some())
        })
    }

    /// The ports of `a` and `b` on the first network that they share.
    pub fn facing(&self, a: &str, b: &str) -> Result<(&Port, &Port)> {
        (self.between(a, b).find_map(|network| network.port(a).zip(network.port(b))))
            .with_context(|| format!("{b} is not a neighbour of {a}"))
    }

    /// A host's addresses or a router's loopbacks, IPv4 first.
    pub fn addresses(&self, node: &str) -> Vec<IpAddr> {
        let own = match self.router(node) {
            Some(_) => self.loopbacks(node),
            None => self.ports_of(node).flat_map(|(_, port)| port.addresses.clone()).collect(),
        };
        own.iter().map(IpNet::addr).collect()
    }

    pub fn table(&self) -> String {
        let row = |node: &str, interface: &str, area: &str, cost: &str, addresses: &str| {
            format!("{node:<11}{interface:<16}{area:<6}{cost:<9}{addresses}\n")
        };
        let list =
            |addresses: &[IpNet]| Vec::from_iter(addresses.iter().map(IpNet::to_string)).join(" ");
        let mut table = row("NODE", "INTERFACE", "AREA", "COST", "ADDRESSES");
        for Router { name, .. } in &self.routers {
            table += &row(
                name,
                "lo",
                &self.home_area(name).to_string(),
                "",
                &list(&self.loopbacks(name)),
            );
            for (network, port) in self.ports_of(name) {
                let cost = port.cost.map_or("auto".into(), |cost| cost.to_string());
                table += &row(
                    "",
                    &port.interface,
                    &network.area.to_string(),
                    &cost,
                    &list(&port.addresses),
                );
            }
        }
        for host in &self.topology.hosts {
            for (_, port) in self.ports_of(&host.name) {
                table += &row(&host.name, &port.interface, "", "", &list(&port.addresses));
            }
        }
        table
    }

    pub fn host_subnets(&self) -> Vec<IpNet> {
        let ports = self.networks.iter().flat_map(|network| &network.ports);
        ports
            .filter(|port| !port.routes)
            .flat_map(|port| &port.addresses)
            .map(IpNet::trunc)
            .collect()
    }
}

fn nth_address(subnet: IpNet, n: u8) -> IpNet {
    let address = match subnet.network() {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() + u32::from(n)).into(),
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() + u128::from(n)).into(),
    };
    IpNet::new_assert(address, subnet.prefix_len())
}
