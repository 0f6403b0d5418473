//! The configuration of isisd.

use ipnet::IpNet;

use crate::{
    Advertise, Router, Timers,
    plan::{Medium, Network, Plan, Port},
};

pub const DAEMON: &str = "isisd";
/// With a hello a second, long enough for a busy machine. A link that goes down is noticed at once.
const HELLO_MULTIPLIER: u32 = 20;

/// A router's level-1 area, if it is in one, and whether it is at level 2.
pub fn levels(plan: &Plan, router: &str) -> (Option<u32>, bool) {
    let areas = plan.areas_of(router);
    (areas.last().copied().filter(|&area| area != 0), plan.home_area(router) == 0)
}

/// The null routes by which a border router sums up its area. FRR passes nothing between levels.
pub fn null_routes(plan: &Plan, router: &str) -> Vec<IpNet> {
    match levels(plan, router) {
        (Some(area), true) => plan.aggregates(area),
        _ => Vec::new(),
    }
}

pub fn system_id(plan: &Plan, router: &str) -> String {
    format!("0000.0000.{:04}", plan.router_id(router).octets()[3])
}

pub fn configuration(plan: &Plan, Router { name: router, .. }: &Router) -> String {
    let (area, backbone) = levels(plan, router);
    let (kind, own_levels) = match (area, backbone) {
        (Some(_), true) => ("level-1-2", &[1, 2][..]),
        (Some(_), false) => ("level-1", &[1][..]),
        (None, _) => ("level-2-only", &[2][..]),
    };
    let mut instance = vec!["router isis lab".into(), format!(" is-type {kind}")];
    if plan.topology.timers == Timers::Fast {
        instance.push(" lsp-gen-interval 1".into());
        instance.push(" spf-delay-ietf init-delay 0 short-delay 20 long-delay 200 holddown 500 time-to-learn 100".into());
    }
    instance.push(format!(" net 49.{:04}.{}.00", area.unwrap_or(0), system_id(plan, router)));

    let join = Vec::from_iter(
        plan.carried("ip", "ipv6").into_iter().map(|ip| format!(" {ip} router isis lab")),
    );
    let mut interfaces =
        [&["interface lo".into()], &join[..], &[" isis passive".into(), "exit".into()]].concat();
    let mut redistributed =
        Vec::from_iter(null_routes(plan, router).into_iter().map(|prefix| ("kernel", prefix)));
    for (network, port) in plan.ports_of(router) {
        match network.advertise {
            Advertise::Internal => {
                interfaces.push(format!("interface {}", port.interface));
                interfaces.extend(join.clone());
                interfaces
                    .extend(settings(plan, network, port).iter().map(|one| format!(" isis {one}")));
                interfaces.push("exit".into());
            }
            Advertise::External | Advertise::External1 => {
                redistributed.extend(port.addresses.iter().map(|own| ("connected", own.trunc())))
            }
            Advertise::Default => {
                for family in plan.carried("ipv4", "ipv6") {
                    let originate = |level| {
                        format!(" default-information originate {family} level-{level} always")
                    };
                    instance.extend(own_levels.iter().map(originate));
                }
            }
            Advertise::None => {}
        }
    }
    let mut maps = Vec::new();
    for (source, prefix) in redistributed {
        let (ip, family) = if prefix.addr().is_ipv4() { ("ip", "ipv4") } else { ("ipv6", "ipv6") };
        let name = format!("{source}-{family}");
        maps.extend([
            format!("{ip} prefix-list {name} permit {prefix}"),
            format!("route-map {name} permit 1"),
            format!(" match {ip} address prefix-list {name}"),
            "exit".into(),
        ]);
        let levels = if source == "kernel" { &[2] } else { own_levels };
        instance.extend(levels.iter().map(|level| {
            format!(" redistribute {family} {source} level-{level} route-map {name}")
        }));
    }
    instance.push("exit".into());
    [vec![format!("hostname {router}")], maps, instance, interfaces].concat().join("\n") + "\n"
}

fn settings(plan: &Plan, network: &Network, port: &Port) -> Vec<String> {
    let mut settings = Vec::from_iter(port.cost.map(|cost| format!("metric {cost}")));
    if network.routers().count() == 1 {
        settings.push("passive".into());
        return settings;
    }
    settings.extend((network.medium == Medium::Link).then(|| "network point-to-point".into()));
    settings.push(format!(
        "circuit-type {}",
        if network.area == 0 { "level-2-only" } else { "level-1" }
    ));
    settings.extend(["hello-interval 1".into(), format!("hello-multiplier {HELLO_MULTIPLIER}")]);
    if plan.topology.timers == Timers::Fast {
        settings.extend(["csnp-interval 1".into(), "psnp-interval 1".into()]);
    }
    settings
}
