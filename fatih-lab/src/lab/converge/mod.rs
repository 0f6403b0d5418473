//! Tells when the IGP has converged: adjacencies up, databases equal and still, routes in.

mod isis;
mod ospf;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use nix::{ifaddrs::getifaddrs, net::if_::InterfaceFlags};
use serde_json::Value;

use super::Lab;
use crate::{
    Advertise, Igp, Timers,
    frr::{
        self,
        ospf::{Dialect, OSPF2, OSPF3},
    },
    plan::{Medium, Network, Port},
    process::poll,
};

const LIMIT: Duration = Duration::from_secs(90);

/// What one daemon knows, and what its kernel does.
#[derive(PartialEq)]
struct View {
    /// The interface and ID of each neighbour that is fully adjacent.
    full: BTreeSet<(String, String)>,
    /// The advertisements of each area.
    areas: BTreeMap<Ipv4Addr, BTreeSet<String>>,
    external: BTreeSet<String>,
    routes: Value,
    interfaces_up: BTreeSet<String>,
}

type Views<'a> = BTreeMap<&'a str, View>;

impl Lab {
    /// Waits until the IGP has converged over the links that are up and the daemons that are running.
    pub fn wait_converged(&self) -> Result<()> {
        // Longer than FRR may sit on a change: 1 s for external routes, 5 s between advertisements.
        let quiet = Duration::from_millis(match self.plan.topology.timers {
            Timers::Fast => 1_200,
            Timers::Stock => 5_500,
        });
        let dialects = self.plan.carried(OSPF2, OSPF3);
        let (mut last, mut since, mut obstacle) = (Vec::new(), Instant::now(), String::new());
        let converged = poll(LIMIT, Duration::from_millis(300), || {
            let began = Instant::now();
            match dialects.iter().map(|dialect| self.settled_views(dialect)).collect() {
                Ok(views) if views == last => return Ok((began - since >= quiet).then_some(())),
                Ok(views) => (last, obstacle) = (views, "the databases keep changing".into()),
                Err(error) => (last, obstacle) = (Vec::new(), format!("{error:#}")),
            }
            since = Instant::now();
            Ok(None)
        })?;
        converged.with_context(|| {
            let routes: String = self.routers().map(|router| self.routing_of(router)).collect();
            format!("the IGP did not converge within {LIMIT:?}: {obstacle}\n{routes}")
        })
    }

    /// A router's interfaces and routes as FRR has them, and what its zebra has logged.
    fn routing_of(&self, router: &str) -> String {
        let frr = self.frr(router);
        let mut commands = vec!["show interface brief".to_owned()];
        for Dialect { ip, ospf, .. } in self.plan.carried(OSPF2, OSPF3) {
            commands.push(match self.plan.topology.igp {
                Igp::Ospf => format!("show {ip} {ospf} route"),
                Igp::Isis => "show isis database detail".into(),
            });
            commands.push(format!("show {ip} route"));
        }
        let shown = frr.vtysh(&commands.join("\n")).unwrap_or_else(|error| format!("{error:#}"));
        let log = std::fs::read_to_string(frr.vty_dir().join("zebra.log")).unwrap_or_default();
        format!("== {router}\n{shown}{log}")
    }

    /// Every running daemon's view, or an error that says what is not settled yet.
    fn settled_views(&self, dialect: &Dialect) -> Result<Views<'_>> {
        let mut views = Views::new();
        for router in
            self.routers().filter(|router| self.frr(router).is_running(self.daemon(dialect)))
        {
            views.insert(router, self.view(router, dialect)?);
        }
        let mut whole = true;
        for network in &self.plan.networks {
            let live: Vec<_> = (network.routers())
                .filter_map(|port| Some((port, views.get(port.node.as_str())?)))
                .filter(|(port, view)| view.interfaces_up.contains(&port.interface))
                .collect();
            whole &= live.len() == network.routers().count();
            self.check_adjacent(network, &live).context(self.daemon(dialect))?;
        }
        // With a part missing, a missing route may be right, and stillness has to do.
        if whole {
            views.iter().try_for_each(|(router, view)| self.check_routes(router, view, dialect))?;
        }
        Ok(views)
    }

    fn check_adjacent(&self, network: &Network, live: &[(&Port, &View)]) -> Result<()> {
        let area = Ipv4Addr::from(network.area);
        for &(port, view) in live {
            let full = live.iter().filter(|(other, _)| {
                view.full
                    .contains(&(port.interface.clone(), self.router_id(&other.node).to_string()))
            });
            // On a LAN, most routers are adjacent only to the designated router and its backup.
            let expected = (live.len() - 1).min(2);
            ensure!(
                full.count() >= expected,
                "{} lacks an adjacency on {}",
                port.node,
                port.interface
            );
            let (first, first_view) = live[0];
            ensure!(
                view.areas.get(&area) == first_view.areas.get(&area)
                    && (self.is_stubby(network) || view.external == first_view.external),
                "the databases of {} and {} differ",
                first.node,
                port.node
            );
        }
        Ok(())
    }

    fn is_summed_up(&self, network: &Network) -> bool {
        let aggregates = self.plan.aggregates(network.area);
        let mut addresses = network.ports.iter().flat_map(|port| &port.addresses);
        network.area == 0 || addresses.all(|own| aggregates.iter().any(|wide| wide.contains(own)))
    }

    fn is_stubby(&self, network: &Network) -> bool {
        self.plan.topology.areas.iter().any(|area| area.id == network.area)
    }

    fn check_routes(&self, router: &str, view: &View, dialect: &Dialect) -> Result<()> {
        let everything = if dialect.ipv6 { "::/0" } else { "0.0.0.0/0" };
        let routes: Vec<IpNet> = (items(&view.routes).filter_map(|route| route["dst"].as_str()))
            .map(|text| if text == "default" { everything } else { text })
            .filter_map(|text| {
                text.parse().or(text.parse::<std::net::IpAddr>().map(IpNet::from)).ok()
            })
            .collect();
        let hears_external = (self.plan.ports_of(router))
            .any(|(network, _)| network.medium != Medium::Access && !self.is_stubby(network));
        // isisd installs no default route of IPv6 where it originates one.
        let has_own_default = self.plan.topology.igp == Igp::Isis
            && self
                .plan
                .ports_of(router)
                .any(|(network, _)| network.advertise == Advertise::Default);
        let advertised = self.plan.networks.iter().filter(|network| match network.advertise {
            // IS-IS's levels hear nothing of each other but a default route and the aggregates.
            _ if self.plan.topology.igp == Igp::Isis && !self.is_summed_up(network) => false,
            Advertise::Internal => true,
            Advertise::None => false,
            Advertise::Default if has_own_default => false,
            _ => hears_external,
        });
        let hosts = advertised.flat_map(|network| &network.ports).filter(|port| !port.routes);
        for node in self.routers().chain(hosts.map(|port| port.node.as_str())) {
            let address = self.find_address(node, dialect.ipv6)?;
            let reachable = node == router || routes.iter().any(|route| route.contains(&address));
            ensure!(reachable, "{router} has no route to {node} ({address})");
        }
        Ok(())
    }

    fn daemon(&self, dialect: &Dialect) -> &'static str {
        if self.plan.topology.igp == Igp::Isis { frr::isis::DAEMON } else { dialect.daemon }
    }

    fn view(&self, router: &str, dialect: &Dialect) -> Result<View> {
        let ipv6 = dialect.ipv6;
        let node = self.node(router);
        let routes = node.tool(if ipv6 { "ip -6 -json route" } else { "ip -4 -json route" }, "")?;
        let interfaces = node.enter(|| {
            let up =
                getifaddrs()?.filter(|entry| entry.flags.contains(InterfaceFlags::IFF_LOWER_UP));
            Ok(up.map(|entry| entry.interface_name).collect())
        })?;
        let mut view = View {
            full: BTreeSet::new(),
            areas: BTreeMap::new(),
            external: BTreeSet::new(),
            routes: serde_json::from_str(&routes)?,
            interfaces_up: interfaces,
        };
        match self.plan.topology.igp {
            Igp::Ospf => view.read_ospf(self.frr(router), dialect)?,
            Igp::Isis => view.read_isis(self, router)?,
        }
        Ok(view)
    }
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}
