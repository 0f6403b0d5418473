//! Finds a topology's mistakes before anything is built.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use fatih_text::{nearest, printable};

use super::{Advertise, Host, Igp, Ip, Link, Topology};

/// With `to-` before it and a parallel link's `.2` after, a name must fit an interface's 15 bytes.
const NODE_NAME_BYTES: usize = 10;
/// The paths of the lab's sockets must fit 108 bytes.
const LAB_NAME_BYTES: usize = 40;
/// Each kind of part is numbered in one byte of an address, and a LAN's members share one byte.
const MOST_PARTS: usize = 250;
const MOST_ON_LAN: usize = 100;
/// Under IS-IS each area has a block of addresses.
const LAST_ISIS_AREA: u32 = 15;

fn fits_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '-' | '_')
}

pub(super) fn name_from_file(path: &Path) -> String {
    let stem =
        path.file_stem().unwrap_or_default().to_string_lossy().replace(|c| !fits_name(c), "-");
    let name: String = stem.trim_matches(['-', '_']).chars().take(LAB_NAME_BYTES).collect();
    if name.is_empty() { "lab".into() } else { name }
}

fn check_name(kind: &str, name: &str, longest: usize) -> Result<()> {
    ensure!(!name.is_empty(), "a {kind} has no name");
    ensure!(
        name.len() <= longest && name.chars().all(fits_name) && !name.starts_with(['-', '_']),
        "`{}` cannot name a {kind}; use up to {longest} ASCII letters, digits, - and _, \
         starting with a letter or digit",
        printable(name)
    );
    Ok(())
}

impl Topology {
    /// Fails, naming the cause, if the topology cannot be built.
    pub fn check(&self) -> Result<()> {
        if let Some(name) = &self.name {
            check_name("lab", name, LAB_NAME_BYTES)?;
        }
        let routers = self.all_routers();
        ensure!(!routers.is_empty(), "there is no router; add a [[link]] with two `ends`");
        let most = routers.len().max(self.links.len()).max(self.hosts.len()).max(self.lans.len());
        ensure!(most <= MOST_PARTS, "a lab has at most {MOST_PARTS} routers, links, hosts or LANs");

        // Names that differ only in capitals are a slip, and would silently make two routers.
        let mut taken = BTreeSet::new();
        let names = (routers.iter().map(|router| ("router", &router.name)))
            .chain(self.hosts.iter().map(|host| ("host", &host.name)))
            .chain(self.lans.iter().map(|lan| ("LAN", &lan.name)));
        for (kind, name) in names {
            check_name(kind, name, NODE_NAME_BYTES)?;
            ensure!(
                taken.insert(name.to_lowercase()),
                "two parts are called `{name}`, capitals aside"
            );
        }

        self.config.parse::<toml::Table>().context("`config` is not valid TOML")?;
        for router in &self.routers {
            let name = &router.name;
            let entries = self.routers.iter().filter(|other| other.name == *name).count();
            ensure!(entries == 1, "router {name} is described twice");
            (router.config.parse::<toml::Table>())
                .with_context(|| format!("the `config` of {name} is not valid TOML"))?;
        }
        for link in &self.links {
            let ends = link.ends.join(", ");
            self.check_link(link).with_context(|| format!("link [{}]", printable(&ends)))?;
        }
        for lan in &self.lans {
            let (name, distinct) = (&lan.name, BTreeSet::from_iter(&lan.routers).len());
            let hosts = self.hosts.iter().filter(|host| host.at == *name).count();
            ensure!(distinct > 0, "LAN {name} has no `routers`");
            ensure!(distinct == lan.routers.len(), "LAN {name} lists a router twice");
            ensure!(
                distinct.max(hosts) <= MOST_ON_LAN,
                "LAN {name} has over {MOST_ON_LAN} members"
            );
            self.check_cost(lan.cost).with_context(|| format!("LAN {name}"))?;
            self.check_mtu(lan.mtu).with_context(|| format!("LAN {name}"))?;
        }
        let places: Vec<_> = (routers.iter().map(|router| router.name.as_str()))
            .chain(self.lans.iter().map(|lan| lan.name.as_str()))
            .collect();
        for host in &self.hosts {
            self.check_host(host, &places).with_context(|| format!("host {}", host.name))?;
        }
        ensure!(self.areas.iter().all(|area| area.id != 0), "area 0 cannot be a stub or an NSSA");
        if self.igp == Igp::Isis {
            self.check_levels()?;
        }
        self.check_connected(&routers.iter().map(|router| &router.name).collect::<Vec<_>>())
    }

    fn check_link(&self, link: &Link) -> Result<()> {
        ensure!(
            matches!(&link.ends[..], [a, b] if a != b),
            "`ends` must name two different routers"
        );
        let parallel =
            self.links.iter().filter(|other| link.ends.iter().all(|end| other.ends.contains(end)));
        ensure!(parallel.count() <= 9, "at most 9 links may be parallel");
        self.check_cost(link.cost).and(self.check_cost(link.cost_back))?;
        ensure!(
            !link.auto_cost || link.cost.or(link.cost_back).is_none(),
            "`auto-cost` excludes a cost"
        );
        ensure!(link.mbit != Some(0), "`mbit` is at least 1");
        self.check_mtu(link.mtu)
    }

    fn check_host(&self, host: &Host, places: &[&str]) -> Result<()> {
        if !places.contains(&host.at.as_str()) {
            let advice = match nearest(&host.at, places) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => format!("use one of: {}", places.join(", ")),
            };
            bail!("`at = \"{}\"` is not a router or a LAN; {advice}", printable(&host.at));
        }
        let own_link = !host.subnets.is_empty()
            || host.advertise != Advertise::Internal
            || host.area.or(host.mtu).is_some();
        ensure!(
            !own_link || self.lans.iter().all(|lan| lan.name != host.at),
            "a host on a LAN has the LAN's subnets, area and MTU"
        );
        for subnet in &host.subnets {
            let lacking = if subnet.addr().is_ipv6() { Ip::V4 } else { Ip::V6 };
            ensure!(self.ip != lacking, "the lab's `ip` leaves out the family of {subnet}");
            ensure!(subnet.prefix_len() + 2 <= subnet.max_prefix_len(), "{subnet} is too small");
        }
        self.check_mtu(host.mtu)
    }

    fn check_cost(&self, cost: Option<u32>) -> Result<()> {
        let most = if self.igp == Igp::Isis { 0xff_fffe } else { u16::MAX.into() };
        ensure!(cost != Some(0), "a cost is at least 1");
        ensure!(cost <= Some(most), "a cost is at most {most}");
        Ok(())
    }

    fn check_levels(&self) -> Result<()> {
        ensure!(self.areas.is_empty(), "IS-IS has no kinds of area; remove each [[area]]");
        ensure!(
            self.routers.iter().all(|router| router.ospf_instance.is_none()),
            "IS-IS has no `ospf-instance`"
        );
        ensure!(
            self.ip == Ip::V6 || self.links.iter().all(|link| !link.unnumbered),
            "FRR's isisd cannot route IPv4 over an `unnumbered` link"
        );
        let groups = (self.links.iter().map(|link| (&link.ends, link.area)))
            .chain(self.lans.iter().map(|lan| (&lan.routers, lan.area)));
        let mut areas = BTreeMap::new();
        for (routers, area) in groups.filter(|(_, area)| *area != 0) {
            ensure!(area <= LAST_ISIS_AREA, "under IS-IS an `area` is at most {LAST_ISIS_AREA}");
            for router in routers {
                let first = *areas.entry(router).or_insert(area);
                ensure!(
                    first == area,
                    "{router} is in areas {first} and {area}, but under IS-IS a router has one beside 0"
                );
            }
        }
        match self.hosts.iter().find(|host| host.area.is_some()) {
            Some(host) => {
                bail!("host {}: under IS-IS a subnet is in its router's `area`", host.name)
            }
            None => Ok(()),
        }
    }

    fn check_mtu(&self, mtu: Option<u32>) -> Result<()> {
        let least = if self.ip == Ip::V4 { 576 } else { 1280 };
        ensure!(
            mtu.is_none_or(|mtu| (least..=65_535).contains(&mtu)),
            "`mtu` is from {least} to 65535"
        );
        Ok(())
    }

    fn check_connected(&self, routers: &[&String]) -> Result<()> {
        let groups = (self.links.iter().map(|link| &link.ends))
            .chain(self.lans.iter().map(|lan| &lan.routers));
        let mut reached = BTreeSet::from([routers[0]]);
        for _ in routers {
            for group in groups.clone() {
                if group.iter().any(|router| reached.contains(router)) {
                    reached.extend(group);
                }
            }
        }
        match routers.iter().find(|router| !reached.contains(*router)) {
            Some(apart) => {
                bail!("no links lead from {} to {apart}; is a name misspelt?", routers[0])
            }
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mistake_is_refused_by_name() {
        let line = || Topology::line(3);
        let isis = || line().igp(Igp::Isis);
        line().check().unwrap();
        for (topology, cause) in [
            (Topology::new(), "there is no router"),
            (line().host("h3", "R1"), "did you mean `r1`?"),
            (line().host("r2", "r1"), "two parts are called `r2`"),
            (line().link("r3", "R1"), "capitals aside"),
            (line().link("r1", "r1"), "two different routers"),
            (line().link("r1", "../etc"), "cannot name a router"),
            (line().name("../x"), "cannot name a lab"),
            (line().router("r9", |r| r.agent(false)), "no links lead from r1 to r9"),
            (line().config("k ="), "not valid TOML"),
            (line().ip(Ip::V6).link_with("r1", "r3", |l| l.mtu(1000)), "from 1280"),
            (line().host_with("h3", "r1", |h| h.subnet("fd00:9::/64")), "leaves out the family"),
            (line().link_with("r1", "r3", |l| l.wide_metric(70_000)), "at most 65535"),
            (isis().link_with("r1", "r3", |l| l.unnumbered()), "cannot route IPv4"),
            (isis().link_with("r1", "r3", |l| l.area(16)), "at most 15"),
            (
                isis().lan_with("a", &["r1"], |l| l.area(1)).link_with("r1", "r3", |l| l.area(2)),
                "areas 2 and 1",
            ),
        ] {
            let error = format!("{:#}", topology.check().unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
    }
}
