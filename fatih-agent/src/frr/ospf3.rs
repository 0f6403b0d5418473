//! ospf6d's JSON.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use fatih_core::{
    identity::RouterId,
    topology::{Advert, Claim, Lan},
};
use ipnet::{IpNet, Ipv6Net};
use serde_json::Value;

use super::{
    Adjacency, Adverts, Listed, Overview, Reading,
    ospf_json::{MAX_AGE, Role, area_id, parse},
};

/// Reads `show ipv6 ospf6 json`.
pub fn overview(json: &str) -> Result<Option<Overview>> {
    // With no instance, ospf6d may answer in words.
    let top: Value = parse(if json.trim_start().starts_with('{') { json } else { "{}" })?;
    let Some(router) = top["routerId"].as_str() else { return Ok(None) };
    let areas = top["areas"].as_object().into_iter().flatten();
    let counts = areas
        .clone()
        .map(|(_, area)| &area["numberOfAreaScopedLsa"])
        .chain([&top["numberOfAsScopedLsa"]]);
    let computed = |area: &Value| {
        Some(
            area["spfLastExecutedSecs"]
                .as_u64()?
                .saturating_mul(1000)
                .saturating_add(area["spfLastExecutedMicroSecs"].as_u64()? / 1000),
        )
    };
    let stub = |area: &Value| area["areaIsStub"] == true || area["areaIsNSSA"] == true;
    Ok(Some(Overview {
        router: RouterId(router.parse().context("FRR's router ID")?),
        signature: counts.filter_map(Value::as_u64).collect(),
        computed_ms: areas.clone().filter_map(|(_, area)| computed(area)).min(),
        areas: areas.map(|(id, area)| Ok((area_id(id)?, stub(area)))).collect::<Result<_>>()?,
    }))
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn id(value: &Value) -> Option<Ipv4Addr> {
    value.as_str()?.parse().ok()
}

fn prefix(value: &Value) -> Option<IpNet> {
    Some(value.as_str()?.parse::<Ipv6Net>().ok()?.trunc().into())
}

fn metric<T: TryFrom<u64>>(value: &Value) -> Option<T> {
    value["metric"].as_u64()?.try_into().ok()
}

/// Reads `show ipv6 ospf6 database detail json`.
pub fn database(json: &str, adverts: &mut Adverts) -> Result<()> {
    read(json, Reading::Whole, adverts).map(drop)
}

pub(crate) fn read(json: &str, reading: Reading, adverts: &mut Adverts) -> Result<Vec<Role>> {
    let (top, mut roles): (Value, _) = (parse(json)?, Vec::new());
    for scope in items(&top["areaScopedLinkStateDb"]).chain(items(&top["asScopedLinkStateDb"])) {
        let area = scope["areaId"].as_str().map(area_id).transpose()?;
        let adverts = adverts.entry(area).or_default();
        for lsa in items(&scope["lsa"])
            .filter(|lsa| lsa["age"].as_u64().is_some_and(|age| age < MAX_AGE.into()))
        {
            let Some(author) = id(&lsa["advertisingRouter"]).map(RouterId) else { continue };
            if let Some(area) = area.filter(|_| lsa["type"] == "Router") {
                let border = lsa["bits"].as_str().is_none_or(|bits| bits.contains('B'));
                // The overview shows every kind of area.
                roles.push(Role { area, router: author, closed: false, border });
            }
            adverts.extend(
                claims(lsa, author, reading)
                    .unwrap_or_default()
                    .into_iter()
                    .map(|claim| Advert { author, claim }),
            );
        }
    }
    Ok(roles)
}

/// An LSA's claims. Any router can originate one, so what makes no sense is passed over.
fn claims(lsa: &Value, author: RouterId, reading: Reading) -> Option<Vec<Claim>> {
    Some(match lsa["type"].as_str()? {
        "Router" => {
            let no_transit = Advert::no_transit(author).claim;
            let links = items(&lsa["lsaDescription"]).filter_map(link);
            let mut claims = Vec::from_iter(links.filter(|link| *link != no_transit));
            let lacks = |bit| {
                lsa["options"].as_str().is_some_and(|bits| !bits.split('|').any(|set| set == bit))
            };
            if reading == Reading::Whole && (lacks("R") || lacks("V6")) {
                claims.push(no_transit);
            }
            claims
        }
        "Network" => {
            let lan = Lan(author.0, id(&lsa["linkStateId"])?.into());
            items(&lsa["attachedRouter"])
                .filter_map(|router| Some(Claim::Attached { lan, router: RouterId(id(router)?) }))
                .collect()
        }
        "Intra-Prefix" => {
            let lan = Lan(id(&lsa["referenceAdv"])?, id(&lsa["referenceId"])?.into());
            let unicast = |entry: &&Value| {
                !entry["prefixOption"].as_str().is_some_and(|options| options.contains("NU"))
            };
            let claim = |entry: &Value| {
                let prefix = prefix(&entry["prefix"])?;
                let stub = Claim::Stub { prefix, cost: metric(entry).unwrap_or(0) };
                Some(if lsa["reference"] == "Network" {
                    Claim::LanPrefix { lan, prefix }
                } else {
                    stub
                })
            };
            items(&lsa["prefix"]).filter(unicast).filter_map(claim).collect()
        }
        "Inter-Prefix" => {
            vec![Claim::Summary { prefix: prefix(&lsa["prefix"])?, cost: metric(lsa)? }]
        }
        "Inter-Router" => vec![Claim::Boundary {
            router: RouterId(id(&lsa["destinationRouterId"])?),
            cost: metric(lsa)?,
        }],
        "AS-External" | "NSSA" | "Type-7" => vec![Claim::External {
            prefix: match lsa["prefix"].as_str()? {
                // FRR writes the default route with no length.
                "::" if reading == Reading::Whole => Ipv6Net::default().into(),
                _ => prefix(&lsa["prefix"])?,
            },
            cost: metric(lsa)?,
            type2: lsa["bits"].as_str()?.contains('E'),
            via: lsa["forwardingAddress"]
                .as_str()
                .and_then(|via| via.parse().ok())
                .filter(|via: &std::net::IpAddr| !via.is_unspecified()),
        }],
        _ => return None,
    })
}

fn link(link: &Value) -> Option<Claim> {
    let (neighbour, cost) = (id(&link["neighborRouterId"])?, metric(link)?);
    match link["type"].as_str()? {
        "Point-To-Point" => Some(Claim::Link { to: RouterId(neighbour), cost }),
        "Transit-Network" => Some(Claim::Transit {
            lan: Lan(neighbour, id(&link["neighborInterfaceId"])?.into()),
            cost,
        }),
        "Virtual-Link" => Some(Claim::Virtual { to: RouterId(neighbour), cost }),
        _ => None,
    }
}

/// Reads `show ipv6 ospf6 neighbor detail json` and `show ipv6 ospf6 interface json`.
pub fn adjacencies(neighbours: &str, interfaces: &str) -> Result<Vec<Adjacency>> {
    Ok(self::neighbours(neighbours, interfaces)?.into_iter().map(|one| one.adjacency).collect())
}

pub(crate) fn neighbours(neighbours: &str, interfaces: &str) -> Result<Vec<Listed>> {
    let (neighbours, interfaces): (Value, Value) = (parse(neighbours)?, parse(interfaces)?);
    let adjacency = |(name, entry): (&String, &Value)| {
        let interface = entry["interface"].as_str()?;
        let kind = &interfaces[interface];
        let adjacency = Adjacency {
            router: RouterId(name.split_once('%')?.0.parse().ok()?),
            interface: interface.to_owned(),
            address: entry["linkLocalAddress"].as_str()?.parse().ok()?,
            shared: kind.get("operatingAsType").unwrap_or(&kind["type"]) != "POINTOPOINT",
        };
        Some(Listed::in_ospf(adjacency, entry["neighborState"].as_str().unwrap_or_default(), kind))
    };
    Ok(neighbours.as_object().into_iter().flatten().filter_map(adjacency).collect())
}
