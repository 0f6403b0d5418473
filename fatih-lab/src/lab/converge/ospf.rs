//! What ospfd and ospf6d know.

use std::{collections::BTreeSet, net::Ipv4Addr};

use anyhow::Result;
use serde_json::Value;

use super::{View, items};
use crate::{Frr, frr::ospf::Dialect};

/// The age at which an advertisement is withdrawn, though it may linger in a database.
const MAX_AGE: u64 = 3600;

impl View {
    pub(super) fn read_ospf(&mut self, frr: &Frr, dialect: &Dialect) -> Result<()> {
        let Dialect { daemon, ip, ospf, ipv6 } = *dialect;
        let show = |what| frr.json(daemon, &format!("show {ip} {ospf} {what} json"));
        let (neighbours, database) = (show("neighbor")?, show("database")?);
        if ipv6 {
            self.read_ospf3(&neighbours, &database)
        } else {
            self.read_ospf2(&neighbours, &database)
        }
    }

    fn read_ospf2(&mut self, neighbours: &Value, database: &Value) -> Result<()> {
        for (id, adjacencies) in entries(&neighbours["neighbors"]) {
            for adjacency in items(adjacencies).filter(|adjacency| adjacency["converged"] == "Full")
            {
                let interface = text(&adjacency["ifaceName"]).split(':').next().unwrap_or_default();
                self.full.insert((interface.into(), id.clone()));
            }
        }
        let names = |list| {
            advertisements(
                list,
                "lsaAge",
                &["lsId", "advertisedRouter", "sequenceNumber", "checksum"],
            )
        };
        for (area, lists) in entries(&database["areas"]) {
            let all = entries(lists).flat_map(|(_, list)| names(list));
            self.areas.insert(area.parse()?, all.collect());
        }
        self.external = names(&database["asExternalLinkStates"]);
        Ok(())
    }

    fn read_ospf3(&mut self, neighbours: &Value, database: &Value) -> Result<()> {
        for neighbour in
            items(&neighbours["neighbors"]).filter(|neighbour| neighbour["state"] == "Full")
        {
            self.full.insert((
                text(&neighbour["interfaceName"]).into(),
                text(&neighbour["neighborId"]).into(),
            ));
        }
        let names = |list| advertisements(list, "age", &["type", "lsId", "advRouter", "seqNum"]);
        for area in items(&database["areaScopedLinkStateDb"]) {
            let id = text(&area["areaId"]);
            self.areas
                .insert(id.parse().or(id.parse::<u32>().map(Ipv4Addr::from))?, names(&area["lsa"]));
        }
        self.external = names(&database["asScopedLinkStateDb"][0]["lsa"]);
        Ok(())
    }
}

/// The identifying `fields` of each advertisement in force.
fn advertisements(list: &Value, age: &str, fields: &[&str]) -> BTreeSet<String> {
    (items(list).filter(|lsa| lsa[age].as_u64() < Some(MAX_AGE)))
        .map(|lsa| fields.iter().map(|field| format!("{} ", lsa[field])).collect())
        .collect()
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn text(string: &Value) -> &str {
    string.as_str().unwrap_or_default()
}
