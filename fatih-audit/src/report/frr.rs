//! The path filters as FRR configuration.

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::checks::filter::{Filter, Pattern};

const MAP: &str = "FATIH-PROTECT";

/// One route map: a protected prefix passes on its filter's paths only, and all else passes.
pub(crate) fn configuration(filters: &BTreeMap<IpNet, Filter>) -> String {
    let mut lines = vec![
        "! Path filters from fatih audit. Review them, then apply them to each neighbour with"
            .into(),
        format!("!   neighbor ADDRESS route-map {MAP} in"),
    ];
    let mut sequence = 0;
    for (prefix, filter) in filters {
        lines.push("!".into());
        // An empty filter would make the prefix unreachable.
        if filter.admitted().next().is_none() {
            lines.push(format!("! {prefix} is left open: no path to it has qualified yet."));
            continue;
        }
        let name = format!("FATIH-{}", prefix.to_string().replace([':', '/'], "-"));
        let ip = if matches!(prefix, IpNet::V4(_)) { "ip" } else { "ipv6" };
        lines.push(format!("{ip} prefix-list {name} seq 5 permit {prefix}"));
        for (number, pattern) in (1..).zip(&filter.as_received()) {
            let (number, regex) = (5 * number, regex(pattern));
            lines.push(format!("bgp as-path access-list {name} seq {number} permit {regex}"));
        }
        sequence += 2;
        lines.extend([
            format!("route-map {MAP} permit {}", sequence - 1),
            format!(" match {ip} address prefix-list {name}"),
            format!(" match as-path {name}"),
            "exit".into(),
            format!("route-map {MAP} deny {sequence}"),
            format!(" match {ip} address prefix-list {name}"),
            "exit".into(),
        ]);
    }
    lines.extend(["!".into(), format!("route-map {MAP} permit 65535"), "exit".into()]);
    lines.join("\n") + "\n"
}

/// Matches the path with any amount of prepending.
fn regex(pattern: &Pattern) -> String {
    let hops = pattern.hops.iter().map(|asn| format!("{asn}( {asn})*"));
    let parts: Vec<_> = hops.chain(pattern.ends_in_set.then(|| "[{].*".into())).collect();
    format!("^{}$", parts.join(" "))
}
