//! A running lab.

mod converge;
mod link;

use std::{
    collections::BTreeMap,
    fmt::Write,
    net::{IpAddr, Ipv4Addr},
    path::Path,
    process::Command,
    sync::atomic::{AtomicU16, AtomicU32, Ordering},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use fatih_text::{nearest, printable};
pub use link::LiveLink;

use crate::{
    Agent, Frr, Igp, Ip, Node, Topology, agent,
    frr::isis,
    node::tool_path,
    plan::{Medium, Plan},
    process::{self, poll},
    sandbox::Sandbox,
};

/// Each program that the lab runs, and the Debian package that has it.
const TOOLS: [(&str, &str); 5] = [
    ("ip", "iproute2"),
    ("vtysh", "frr"),
    ("nft", "nftables"),
    ("iptables-nft", "iptables"),
    ("ethtool", "ethtool"),
];

/// A running lab. Dropping it removes everything that it made.
///
/// With `FATIH_LAB_KEEP` set to a folder, the lab's logs and configuration are first copied there.
pub struct Lab {
    name: String,
    pub(crate) plan: Plan,
    /// Numbers flows and faults.
    pub(crate) serial: AtomicU16,
    // Fields drop in this order, and the sandbox must outlast the processes in it.
    agents: BTreeMap<String, Agent>,
    pub(crate) frrs: BTreeMap<String, Frr>,
    nodes: BTreeMap<String, Node>,
    sandbox: Sandbox,
}

impl Topology {
    /// Builds the lab, and returns when the IGP has converged and the agents are ready.
    pub fn start(self) -> Result<Lab> {
        Lab::start(self)
    }
}

impl Lab {
    fn start(topology: Topology) -> Result<Self> {
        static UNNAMED: AtomicU32 = AtomicU32::new(1);
        let name = topology.name.clone().unwrap_or_else(|| {
            format!("lab-{}-{}", std::process::id(), UNNAMED.fetch_add(1, Ordering::Relaxed))
        });
        let plan = Plan::new(topology)?;
        let sandbox = Sandbox::create(&name)?;
        require_tools()?;
        let (agents, frrs, nodes) = Default::default();
        let mut lab = Self { name, plan, serial: AtomicU16::new(1), agents, frrs, nodes, sandbox };

        lab.make_nodes()?;
        lab.agents = agent::prepare(&lab.plan, &lab.nodes, lab.folder())?;
        for network in &lab.plan.networks {
            let veths =
                if matches!(network.medium, Medium::Lan(_)) { network.ports.len() } else { 1 };
            for port in &network.ports[..veths] {
                LiveLink { lab: &lab, network, port }.create()?;
            }
        }
        for router in &lab.plan.routers {
            let frr = Frr::prepare(&lab.plan, router, lab.node(&router.name).clone())?;
            frr.start()?;
            lab.frrs.insert(router.name.clone(), frr);
        }
        lab.wait_converged()?;
        if lab.plan.topology.start_agents {
            lab.agents().try_for_each(Agent::start)?;
            lab.wait_ready()?;
        }
        Ok(lab)
    }

    fn make_nodes(&mut self) -> Result<()> {
        let Plan { topology, routers, .. } = &self.plan;
        let names = (routers.iter().map(|router| &router.name))
            .chain(topology.hosts.iter().map(|host| &host.name))
            .chain(topology.lans.iter().map(|lan| &lan.name));
        for name in names {
            let node = Node::create(&self.sandbox.folder, name)?;
            let is_switch = topology.lans.iter().any(|lan| lan.name == *name);
            let mut script = String::from("link set lo up\n");
            // A new namespace inherits IPv4's settings from the machine, whatever they are.
            for scope in ["all", "default"] {
                node.sysctl(&format!("ipv4/conf/{scope}/rp_filter"), "0")?;
                node.sysctl(&format!("ipv4/conf/{scope}/send_redirects"), "0")?;
                node.sysctl(&format!("ipv6/conf/{scope}/accept_dad"), "0")?;
                node.sysctl(&format!("ipv6/conf/{scope}/keep_addr_on_down"), "1")?;
            }
            node.sysctl("ipv4/ip_forward", "0")?;
            if is_switch || topology.ip == Ip::V4 {
                node.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
            }
            if is_switch {
                script += "link add bridge0 up type bridge mcast_snooping 0\n";
                // These exist only where br_netfilter is loaded, and would make a switch check IP.
                let _ = node.sysctl("bridge/bridge-nf-call-iptables", "0");
                let _ = node.sysctl("bridge/bridge-nf-call-ip6tables", "0");
            } else if self.plan.router(name).is_some() {
                make_forward(&node, self.plan.router_id(name))?;
                for address in self.plan.loopbacks(name) {
                    writeln!(script, "address add {address} dev lo")?;
                }
                if topology.igp == Igp::Isis {
                    for prefix in isis::null_routes(&self.plan, name) {
                        writeln!(script, "route add blackhole {prefix}")?;
                    }
                }
            }
            node.tool("ip -batch -", &script)?;
            self.nodes.insert(name.clone(), node);
        }
        Ok(())
    }

    /// Its name, which is also its folder's.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its folder, with one inside for each node.
    pub fn folder(&self) -> &Path {
        &self.sandbox.folder
    }

    /// The routers' names, in the order of their IDs.
    pub fn routers(&self) -> impl Iterator<Item = &str> {
        self.plan.routers.iter().map(|router| router.name.as_str())
    }

    /// The hosts' names.
    pub fn hosts(&self) -> impl Iterator<Item = &str> {
        self.plan.topology.hosts.iter().map(|host| host.name.as_str())
    }

    /// A router or host, to run commands and code in.
    #[track_caller]
    pub fn node(&self, name: &str) -> &Node {
        self.find_node(name).unwrap_or_else(|error| panic!("{error}"))
    }

    /// Like [`Lab::node`], for a name that a user gave.
    pub fn find_node(&self, name: &str) -> Result<&Node> {
        look_up(&self.nodes, "node", name)
    }

    /// A router's FRR.
    #[track_caller]
    pub fn frr(&self, router: &str) -> &Frr {
        look_up(&self.frrs, "router", router).unwrap_or_else(|error| panic!("{error}"))
    }

    /// A router's agent.
    #[track_caller]
    pub fn agent(&self, router: &str) -> &Agent {
        look_up(&self.agents, "agent", router).unwrap_or_else(|error| panic!("{error}"))
    }

    /// Every agent, running or not.
    pub fn agents(&self) -> impl Iterator<Item = &Agent> {
        self.agents.values()
    }

    /// The link from node `from` to a neighbouring node or a LAN; the first, if there are several.
    #[track_caller]
    pub fn link(&self, from: &str, to: &str) -> LiveLink<'_> {
        *self.links(from, to).first().unwrap_or_else(|| panic!("no link joins {from} to {to}"))
    }

    /// All the parallel links from `from` to `to`.
    pub fn links(&self, from: &str, to: &str) -> Vec<LiveLink<'_>> {
        (self.plan.between(from, to))
            .filter_map(|network| Some(LiveLink { lab: self, network, port: network.port(from)? }))
            .collect()
    }

    /// A router's ID.
    pub fn router_id(&self, router: &str) -> Ipv4Addr {
        self.plan.router_id(router)
    }

    /// A host's address or a router's loopback: IPv4, unless the lab has only IPv6.
    pub fn address(&self, node: &str) -> IpAddr {
        self.find_address(node, false).unwrap_or_else(|error| panic!("{error}"))
    }

    /// A host's IPv6 address or a router's IPv6 loopback.
    pub fn address6(&self, node: &str) -> IpAddr {
        self.find_address(node, true).unwrap_or_else(|error| panic!("{error}"))
    }

    /// All of a host's addresses or a router's loopbacks.
    pub fn addresses(&self, node: &str) -> Vec<IpAddr> {
        self.plan.addresses(node)
    }

    pub(crate) fn find_address(&self, node: &str, ipv6: bool) -> Result<IpAddr> {
        self.find_node(node)?;
        (self.addresses(node).into_iter().find(|address| !ipv6 || address.is_ipv6()))
            .with_context(|| format!("{node} has no {} address", if ipv6 { "IPv6" } else { "IP" }))
    }

    /// The routers that a packet from `from` to `to` would cross now, as their kernels say, with
    /// policy rules applied. Of equal-cost paths it gives one.
    pub fn path(&self, from: &str, to: &str) -> Result<Vec<String>> {
        self.trace(from, self.find_address(from, false)?, self.find_address(to, false)?)
    }

    /// Like [`Lab::path`], over IPv6.
    pub fn path6(&self, from: &str, to: &str) -> Result<Vec<String>> {
        self.trace(from, self.find_address(from, true)?, self.find_address(to, true)?)
    }

    fn trace(&self, from: &str, source: IpAddr, destination: IpAddr) -> Result<Vec<String>> {
        let (mut at, mut arrival, mut path) = (from, String::new(), Vec::new());
        loop {
            if self.plan.router(at).is_some() {
                path.push(at.to_owned());
            }
            ensure!(path.len() <= 2 * self.frrs.len(), "the path to {destination} loops: {path:?}");
            if self.addresses(at).contains(&destination) {
                return Ok(path);
            }
            let line = format!("ip -json route get {destination} from {source} {arrival}");
            let routes: serde_json::Value = serde_json::from_str(&self.node(at).tool(&line, "")?)?;
            let hop = routes[0]["gateway"].as_str().map_or(Ok(destination), str::parse)?;
            let (network, _) = (self.plan.ports_of(at))
                .find(|(_, port)| routes[0]["dev"] == port.interface)
                .with_context(|| format!("{at} sends {destination} to no link of the lab"))?;
            let next = (network.ports.iter().find(|port| port.node != at && port.answers_to(hop)))
                .with_context(|| format!("{at} sends {destination} to {hop}, which nobody has"))?;
            (at, arrival) = (&next.node, format!("iif {}", next.interface));
        }
    }

    /// Asks `check` until it has an answer. An error, or no answer within `limit`, fails with
    /// `what` and the [`Lab::diagnosis`].
    pub fn wait_for<T>(
        &self,
        what: &str,
        limit: Duration,
        check: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        poll(limit, Duration::from_millis(50), check)
            .and_then(|answer| answer.with_context(|| format!("not within {limit:?}")))
            .map_err(|error| anyhow!("waiting for {what}: {error:#}\n{}", self.diagnosis()))
    }

    /// Like [`Lab::wait_for`], until `check` is true.
    pub fn wait_until(
        &self,
        what: &str,
        limit: Duration,
        mut check: impl FnMut() -> Result<bool>,
    ) -> Result<()> {
        self.wait_for(what, limit, || Ok(check()?.then_some(())))
    }

    /// Waits until every agent that was started reports `ready`.
    pub fn wait_ready(&self) -> Result<()> {
        for agent in self.agents().filter(|agent| agent.is_started()) {
            let what = format!("{}'s agent to be ready", agent.router());
            self.wait_until(&what, Duration::from_secs(60), || {
                Ok(agent.status_if_up()?.is_some_and(|status| status.ready))
            })?;
        }
        Ok(())
    }

    /// Fails if any agent has logged a suspicion.
    pub fn ensure_no_suspicion(&self) -> Result<()> {
        for agent in self.agents() {
            let (router, suspicions) = (agent.router(), agent.suspicions()?);
            ensure!(suspicions.is_empty(), "{router} logged a suspicion\n{}", self.diagnosis());
        }
        Ok(())
    }

    /// Every agent's status, and the ends of its suspicion log and of its standard error.
    pub fn diagnosis(&self) -> String {
        self.agents().map(Agent::diagnosis).collect()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let Some(keep) = std::env::var_os("FATIH_LAB_KEEP") else { return };
        let copied = (std::fs::create_dir_all(&keep).map_err(Into::into)).and_then(|()| {
            process::run(Command::new("cp").arg("-a").arg(self.folder()).arg(&keep), "")
        });
        match copied {
            Ok(_) => eprintln!("kept {}", Path::new(&keep).join(&self.name).display()),
            Err(error) => eprintln!("cannot keep the lab's files: {error:#}"),
        }
    }
}

fn make_forward(node: &Node, id: Ipv4Addr) -> Result<()> {
    node.sysctl("ipv4/ip_forward", "1")?;
    node.sysctl("ipv6/conf/all/forwarding", "1")?;
    // FRR joins two multicast groups on each interface, and the default allows 20.
    node.sysctl("ipv4/igmp_max_memberships", "1024")?;
    for family in ["ipv4", "ipv6"] {
        // Policy 1 would reuse the sending socket's hash, which crosses a veth. Policy 3 hashes
        // the addresses, protocol and ports afresh, as a router with real links does.
        node.sysctl(&format!("{family}/fib_multipath_hash_fields"), "0x37")?;
        node.sysctl(&format!("{family}/fib_multipath_hash_policy"), "3")?;
    }
    // With one seed, every tier of a fabric makes the same choice. Linux before 6.11 has no other.
    let _ = node.sysctl("ipv4/fib_multipath_hash_seed", &id.to_bits().to_string());
    Ok(())
}

fn require_tools() -> Result<()> {
    let path = tool_path();
    let missing: Vec<_> = (TOOLS.iter())
        .filter(|(tool, _)| !std::env::split_paths(&path).any(|folder| folder.join(tool).is_file()))
        .map(|&(_, package)| package)
        .collect();
    ensure!(missing.is_empty(), "the lab needs more tools: apt-get install {}", missing.join(" "));
    Ok(())
}

pub(crate) fn look_up<'a, T>(
    all: &'a BTreeMap<String, T>,
    kind: &str,
    name: &str,
) -> Result<&'a T> {
    all.get(name).with_context(|| {
        let advice = match nearest(name, all.keys()) {
            Some(meant) => format!("did you mean {meant}?"),
            None => format!("it has [{}]", Vec::from_iter(all.keys().cloned()).join(", ")),
        };
        format!("the lab has no {kind} {}; {advice}", printable(name))
    })
}
