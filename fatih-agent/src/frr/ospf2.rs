//! ospfd's JSON.

use std::{collections::BTreeMap, net::Ipv4Addr};

use anyhow::{Context, Result};
use fatih_core::{
    identity::RouterId,
    topology::{Advert, Claim, Lan},
};
use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::Value;

use super::{
    Adjacency, Adverts, Listed, Overview,
    ospf_json::{MAX_AGE, Role, area_id, parse},
};

/// The kinds of LSA that affect routes, as `show ip ospf database` names them.
pub const KINDS: [&str; 6] =
    ["router", "network", "summary", "asbr-summary", "external", "nssa-external"];

/// Reads `show ip ospf json`.
pub fn overview(json: &str) -> Result<Option<Overview>> {
    let top: Value = parse(if json.trim().is_empty() { "{}" } else { json })?;
    let Some(router) = top["routerId"].as_str() else { return Ok(None) };
    let areas = top["areas"].as_object().into_iter().flatten();
    let fields =
        areas.clone().map(|area| area.1).chain([&top]).filter_map(Value::as_object).flatten();
    let telling = fields.filter(|(key, _)| {
        key.ends_with("Checksum") || key.ends_with("Counter") || key.ends_with("Number")
    });
    // Nothing here shows a plain stub area, which is left to the router's own LSA.
    let stub = |area: &Value| {
        ["nssa", "stubNoSummary", "stubShortcut", "stub"].iter().any(|key| area[key] == true)
    };
    Ok(Some(Overview {
        router: RouterId(router.parse().context("FRR's router ID")?),
        signature: telling.filter_map(|field| field.1.as_u64()).collect(),
        areas: areas.map(|(id, area)| Ok((area_id(id)?, stub(area)))).collect::<Result<_>>()?,
        computed_ms: None,
    }))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Listing {
    #[serde(
        default,
        alias = "networkLinkStates",
        alias = "summaryLinkStates",
        alias = "nssaExternalLinkStates"
    )]
    router_link_states: ByArea,
    #[serde(default)]
    asbr_summary_link_states: ByArea,
    #[serde(default)]
    as_external_link_states: Vec<Lsa>,
}

#[derive(Default, Deserialize)]
struct ByArea {
    #[serde(default)]
    areas: BTreeMap<String, Vec<Lsa>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Lsa {
    lsa_age: u32,
    link_state_id: Ipv4Addr,
    advertising_router: Ipv4Addr,
    options: Option<String>,
    /// Only a router-LSA has these, of which the lowest is the B bit.
    flags: Option<u8>,
    #[serde(default)]
    router_links: BTreeMap<String, Link>,
    network_mask: Option<u8>,
    // FRR has misspelt this key, and later versions give both spellings.
    attched_routers: Option<BTreeMap<Ipv4Addr, IgnoredAny>>,
    attached_routers: Option<BTreeMap<Ipv4Addr, IgnoredAny>>,
    tos0_metric: Option<u32>,
    metric: Option<u32>,
    metric_type: Option<String>,
    #[serde(alias = "nssaForwardAddress")]
    forward_address: Option<Ipv4Addr>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Link {
    link_type: String,
    tos0_metric: u16,
    neighbor_router_id: Option<Ipv4Addr>,
    designated_router_address: Option<Ipv4Addr>,
    router_interface_address: Option<Ipv4Addr>,
    network_address: Option<Ipv4Addr>,
    network_mask: Option<Ipv4Addr>,
}

/// Reads `show ip ospf database KIND json` for one of [`KINDS`].
pub fn database(json: &str, adverts: &mut Adverts) -> Result<()> {
    read(json, adverts).map(drop)
}

pub(crate) fn read(json: &str, adverts: &mut Adverts) -> Result<Vec<Role>> {
    let (listing, mut roles): (Listing, _) = (parse(json)?, Vec::new());
    let mut add = |area: Option<Ipv4Addr>, lsas: Vec<Lsa>, boundary| {
        for lsa in lsas.into_iter().filter(|lsa| lsa.lsa_age < MAX_AGE) {
            let author = RouterId(lsa.advertising_router);
            if let Some((area, flags)) = area.zip(lsa.flags) {
                let open =
                    lsa.options.as_ref().is_none_or(|bits| bits.split('|').any(|bit| bit == "E"));
                roles.push(Role { area, router: author, closed: !open, border: flags & 1 != 0 });
            }
            adverts
                .entry(area)
                .or_default()
                .extend(claims(lsa, boundary).into_iter().map(|claim| Advert { author, claim }));
        }
    };
    for (areas, boundary) in
        [(listing.router_link_states, false), (listing.asbr_summary_link_states, true)]
    {
        for (area, lsas) in areas.areas {
            add(Some(area_id(&area)?), lsas, boundary);
        }
    }
    add(None, listing.as_external_link_states, false);
    Ok(roles)
}

/// An LSA's claims. Any router can originate one, so what makes no sense is passed over.
fn claims(lsa: Lsa, boundary: bool) -> Vec<Claim> {
    let id = lsa.link_state_id;
    let prefix = lsa
        .network_mask
        .and_then(|len| Ipv4Net::new(id, len).ok())
        .map(|prefix| IpNet::V4(prefix.trunc()));
    let mut claims: Vec<_> =
        lsa.router_links.into_values().flat_map(link_claims).flatten().collect();
    claims.retain(|claim| *claim != Advert::no_transit(RouterId(lsa.advertising_router)).claim);
    if let Some(routers) = lsa.attached_routers.or(lsa.attched_routers) {
        let lan = Lan(id, 0);
        claims.extend(
            routers.into_keys().map(|router| Claim::Attached { lan, router: RouterId(router) }),
        );
        claims.extend(prefix.map(|prefix| Claim::LanPrefix { lan, prefix }));
    } else if let Some(cost) = lsa.tos0_metric {
        claims.extend(match boundary {
            true => Some(Claim::Boundary { router: RouterId(id), cost }),
            false => prefix.map(|prefix| Claim::Summary { prefix, cost }),
        });
    } else if let Some((prefix, cost)) = prefix.zip(lsa.metric) {
        let type2 = lsa.metric_type.is_some_and(|kind| kind.starts_with("E2"));
        let via = lsa.forward_address.filter(|via| !via.is_unspecified()).map(Into::into);
        claims.push(Claim::External { prefix, cost, type2, via });
    }
    claims
}

fn link_claims(link: Link) -> [Option<Claim>; 2] {
    let cost = link.tos0_metric;
    let claim = if let Some(to) = link.neighbor_router_id.map(RouterId) {
        Some(if link.link_type.contains("Virtual") {
            Claim::Virtual { to, cost }
        } else {
            Claim::Link { to, cost }
        })
    } else if let Some(designated) = link.designated_router_address {
        Some(Claim::Transit { lan: Lan(designated, 0), cost })
    } else {
        let prefix = link
            .network_address
            .zip(link.network_mask)
            .and_then(|(a, mask)| Ipv4Net::with_netmask(a, mask).ok());
        prefix.map(|prefix| Claim::Stub { prefix: prefix.trunc().into(), cost })
    };
    // An unnumbered link has its interface's index here.
    let address = link.router_interface_address.filter(|address| address.octets()[0] != 0);
    [claim, address.map(|address| Claim::Address(address.into()))]
}

/// Reads `show ip ospf neighbor json` and `show ip ospf interface json`.
pub fn adjacencies(neighbours: &str, interfaces: &str) -> Result<Vec<Adjacency>> {
    Ok(self::neighbours(neighbours, interfaces)?.into_iter().map(|one| one.adjacency).collect())
}

pub(crate) fn neighbours(neighbours: &str, interfaces: &str) -> Result<Vec<Listed>> {
    let (neighbours, interfaces): (Value, Value) = (parse(neighbours)?, parse(interfaces)?);
    let adjacency = |router: &str, entry: &Value| {
        let name = entry["ifaceName"].as_str()?;
        let name = name.rsplit_once(':').map_or(name, |(name, _address)| name);
        let interface = &interfaces["interfaces"][name];
        let adjacency = Adjacency {
            router: RouterId(router.parse().ok()?),
            interface: name.to_owned(),
            address: entry["ifaceAddress"].as_str().or(entry["address"].as_str())?.parse().ok()?,
            shared: interface["networkType"] != "POINTOPOINT",
        };
        let state = entry["nbrState"].as_str().or(entry["state"].as_str());
        Some(Listed::in_ospf(adjacency, state.unwrap_or_default(), interface))
    };
    let routers = neighbours["neighbors"].as_object().into_iter().flatten();
    let entries = routers.flat_map(|(router, entries)| {
        entries.as_array().into_iter().flatten().map(move |entry| (router, entry))
    });
    Ok(entries.filter_map(|(router, entry)| adjacency(router, entry)).collect())
}
