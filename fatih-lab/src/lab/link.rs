//! The links of a lab: making them, and changing them while it runs.

use std::{
    fmt::Write,
    net::IpAddr,
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use anyhow::Result;

use super::Lab;
use crate::{
    Igp, Offload,
    plan::{Medium, Network, Port},
};

const QUEUE: Duration = Duration::from_millis(20);

/// A link of a running lab, seen from one of its ends.
#[derive(Clone, Copy)]
pub struct LiveLink<'a> {
    pub(super) lab: &'a Lab,
    pub(super) network: &'a Network,
    pub(super) port: &'a Port,
}

impl<'a> LiveLink<'a> {
    /// The interface at this end.
    pub fn interface(self) -> &'a str {
        &self.port.interface
    }

    /// The addresses at this end, IPv4 first.
    pub fn addresses(self) -> Vec<IpAddr> {
        self.port.addresses.iter().map(ipnet::IpNet::addr).collect()
    }

    /// Takes this end down; the other loses its carrier.
    pub fn down(self) -> Result<()> {
        self.tool(&format!("ip link set {} down", self.interface()))
    }

    /// Brings this end up again.
    pub fn up(self) -> Result<()> {
        self.tool(&format!("ip link set {} up", self.interface()))?;
        // A host's routes went down with its interface.
        self.batch(&self.default_routes())
    }

    /// Deletes the interface, and with it the other end.
    pub fn remove(self) -> Result<()> {
        self.tool(&format!("ip link delete {}", self.interface()))
    }

    /// Makes the link again after [`LiveLink::remove`], with new interface indexes.
    pub fn create(self) -> Result<()> {
        let Medium::Lan(lan) = &self.network.medium else {
            let [a, b] = [0, 1].map(|end| Self { port: &self.network.ports[end], ..self });
            let peer = format!("{} address {}", b.interface(), mac_text(b.port.mac));
            a.add_veth(&peer, &b.port.node)?;
            return a.configure().and_then(|()| b.configure());
        };
        let peer = format!("to-{}", self.port.node);
        self.add_veth(&peer, lan)?;
        self.lab.node(lan).tool(&format!("ip link set {peer} master bridge0 up"), "")?;
        self.configure()
    }

    /// Sets the cost out of this end in the running configuration, as an operator would.
    pub fn set_cost(self, cost: u16) -> Result<()> {
        let settings = match self.lab.plan.topology.igp {
            Igp::Ospf => self.lab.plan.carried("ip ospf cost", "ipv6 ospf6 cost"),
            Igp::Isis => vec!["isis metric"],
        };
        let mut lines = vec![format!("interface {}", self.interface())];
        lines.extend(settings.iter().map(|setting| format!("{setting} {cost}")));
        self.lab.frr(&self.port.node).configure(&lines.join("\n"))
    }

    /// Limits what leaves this end to `mbit` megabits a second, with a tbf queue of that length.
    pub fn shape(self, mbit: u32, queue: Duration) -> Result<()> {
        // A bucket of two packets, or of 1 ms where that is more, also makes tbf split GSO buffers.
        let burst = (u64::from(mbit) * 125).max(2 * u64::from(self.network.mtu + 14));
        let (interface, latency) = (self.interface(), queue.as_micros());
        self.tool(&format!(
            "tc qdisc replace dev {interface} root tbf rate {mbit}mbit burst {burst} latency {latency}us"
        ))
    }

    /// Removes the limit.
    pub fn unshape(self) -> Result<()> {
        self.tool(&format!("tc qdisc delete dev {} root", self.interface()))
    }

    /// How many packets the queue of [`LiveLink::shape`] has dropped.
    pub fn queue_drops(self) -> Result<u64> {
        let line = format!("tc -json -stats qdisc show dev {} root", self.interface());
        let queues: serde_json::Value =
            serde_json::from_str(&self.lab.node(&self.port.node).tool(&line, "")?)?;
        Ok(serde_json::from_value(queues[0]["drops"].clone())?)
    }

    /// How many buffers have left this end. With offloads on, one may be many wire packets.
    pub fn packets_sent(self) -> Result<u64> {
        let line = format!("ip -json -stats link show {}", self.interface());
        let links: serde_json::Value =
            serde_json::from_str(&self.lab.node(&self.port.node).tool(&line, "")?)?;
        Ok(serde_json::from_value(links[0]["stats64"]["tx"]["packets"].clone())?)
    }

    /// Turns these offloads on at this end, and the others off.
    pub fn set_offloads(self, on: &[Offload]) -> Result<()> {
        let [tso, gso, gro] =
            Offload::ALL.map(|offload| if on.contains(&offload) { "on" } else { "off" });
        self.tool(&format!("ethtool -K {} tso {tso} gso {gso} gro {gro}", self.interface()))
    }

    fn add_veth(self, peer: &str, peer_node: &str) -> Result<()> {
        // When both ends have the same index, the kernel takes up to a second to report a carrier.
        static INDEX: AtomicU32 = AtomicU32::new(100);
        let index = INDEX.fetch_add(2, Ordering::Relaxed);
        let (interface, mac, mtu) = (self.interface(), mac_text(self.port.mac), self.network.mtu);
        self.tool(&format!(
            "ip link add {interface} index {index} address {mac} mtu {mtu} type veth \
             peer name {peer} index {} mtu {mtu} netns {}",
            index + 1,
            self.lab.node(peer_node).namespace_path().display()
        ))
    }

    fn configure(self) -> Result<()> {
        let (plan, interface) = (&self.lab.plan, self.interface());
        let offloads = match plan.router(&self.port.node) {
            Some(router) => router.offloads.as_ref().or(plan.topology.offloads.as_ref()),
            None => (plan.topology.hosts.iter().find(|host| host.name == self.port.node))
                .and_then(|host| host.offloads.as_ref()),
        };
        if let Some(on) = offloads {
            self.set_offloads(on)?;
        }
        if let Some(mbit) = self.network.mbit {
            self.shape(mbit, QUEUE)?;
        }
        let mut script = format!("link set {interface} up\n");
        for address in &self.port.addresses {
            writeln!(script, "address add {address} dev {interface}")?;
        }
        self.batch(&(script + &self.default_routes()))
    }

    fn default_routes(self) -> String {
        let gateways = self.network.ports[0].addresses.iter().filter(|_| !self.port.routes);
        gateways.map(|gateway| format!("route replace default via {}\n", gateway.addr())).collect()
    }

    fn batch(self, script: &str) -> Result<()> {
        self.lab.node(&self.port.node).tool("ip -batch -", script).map(drop)
    }

    fn tool(self, line: &str) -> Result<()> {
        self.lab.node(&self.port.node).tool(line, "").map(drop)
    }
}

fn mac_text(mac: [u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}
