//! The configuration of ospfd and ospf6d.

use std::net::Ipv4Addr;

use crate::{
    Advertise, AreaKind, Router, Timers,
    plan::{Medium, Network, Plan, Port},
};

/// Long enough for hellos to survive a busy machine. A link that goes down is noticed at once.
const DEAD_SECONDS: u32 = 20;
/// A LAN waits this long before it elects a designated router, so it has to be short.
const LAN_DEAD_SECONDS: u32 = 5;

/// How the two versions of OSPF differ in FRR.
pub(crate) struct Dialect {
    pub daemon: &'static str,
    pub ip: &'static str,
    pub ospf: &'static str,
    pub ipv6: bool,
}

pub(crate) const OSPF2: Dialect = Dialect { daemon: "ospfd", ip: "ip", ospf: "ospf", ipv6: false };
pub(crate) const OSPF3: Dialect =
    Dialect { daemon: "ospf6d", ip: "ipv6", ospf: "ospf6", ipv6: true };

impl Dialect {
    pub fn configuration(&self, plan: &Plan, router: &Router) -> String {
        let Self { ip, ospf, .. } = self;
        let numbered = match router.ospf_instance {
            Some(number) if !self.ipv6 => format!("{ospf} {number}"),
            _ => ospf.to_string(),
        };
        let router = &router.name;
        let mut lines = Vec::new();
        let mut instance = vec![
            format!("router {numbered}"),
            format!(" {ospf} router-id {}", plan.router_id(router)),
        ];
        if plan.topology.timers == Timers::Fast {
            instance.push(" timers lsa min-arrival 0".into());
            instance.push(" timers throttle spf 0 20 200".into());
            if !self.ipv6 {
                instance.push(" timers throttle lsa all 0".into());
            }
        }
        for area in &plan.topology.areas {
            if plan.ports_of(router).any(|(network, _)| network.area == area.id) {
                let kind = match area.kind {
                    AreaKind::Stub => "stub",
                    AreaKind::TotallyStub => "stub no-summary",
                    AreaKind::Nssa => "nssa",
                };
                instance.push(format!(" area {} {kind}", Ipv4Addr::from(area.id)));
            }
        }

        let mut interfaces = vec![
            "interface lo".into(),
            format!(" {ip} {numbered} area {}", Ipv4Addr::from(plan.home_area(router))),
            format!(" {ip} {ospf} passive"),
            "exit".into(),
        ];
        for ((network, port), number) in plan.ports_of(router).zip(1..) {
            match network.advertise {
                Advertise::Internal => {
                    interfaces.extend(self.interface(plan, network, port));
                    let area = Ipv4Addr::from(network.area);
                    interfaces.extend([format!(" {ip} {numbered} area {area}"), "exit".into()]);
                }
                Advertise::External | Advertise::External1 => {
                    let kind = if network.advertise == Advertise::External { 2 } else { 1 };
                    for own in port.addresses.iter().filter(|own| own.addr().is_ipv6() == self.ipv6)
                    {
                        lines.push(format!(
                            "{ip} prefix-list external-{number} permit {}",
                            own.trunc()
                        ));
                    }
                    lines.extend([
                        format!("route-map external permit {number}"),
                        format!(" match {ip} address prefix-list external-{number}"),
                        format!(" set metric-type type-{kind}"),
                        "exit".into(),
                    ]);
                    instance.push(" redistribute connected route-map external".into());
                }
                Advertise::Default => instance.push(" default-information originate always".into()),
                Advertise::None => {}
            }
        }
        instance.push("exit".into());
        [lines, interfaces, instance].concat().join("\n") + "\n"
    }

    fn interface(&self, plan: &Plan, network: &Network, port: &Port) -> Vec<String> {
        let mut settings = Vec::from_iter(port.cost.map(|cost| format!("cost {cost}")));
        if network.routers().count() == 1 {
            settings.push("passive".into());
        } else {
            let is_link = network.medium == Medium::Link;
            let dead = if is_link { DEAD_SECONDS } else { LAN_DEAD_SECONDS };
            settings
                .push(format!("network {}", if is_link { "point-to-point" } else { "broadcast" }));
            settings.extend(["hello-interval 1".into(), format!("dead-interval {dead}")]);
            if plan.topology.timers == Timers::Fast {
                // Acknowledgements are delayed by up to a second.
                settings.push("retransmit-interval 2".into());
            }
        }
        let mut lines = vec![format!("interface {}", port.interface)];
        lines
            .extend(settings.iter().map(|setting| format!(" {} {} {setting}", self.ip, self.ospf)));
        lines
    }
}
