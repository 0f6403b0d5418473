//! Raises OSPF costs through FRR's running configuration, and puts back what was there.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, ensure};
use fatih_core::{identity::RouterId, topology::Family};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tracing::warn;

use crate::{
    frr::Ospf,
    state::{COSTS, StateDir},
    survey::Surroundings,
};

/// Nearly the highest cost. A link at this cost is still used where there is no other way.
pub const RAISED: u16 = 65_534;

/// One interface's cost in one daemon. It is on disk before the cost is touched.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    family: Family,
    interface: String,
    neighbour: RouterId,
    /// What the operator had configured, if anything.
    configured: Option<u16>,
    /// The process of FRR in which the cost was seen raised.
    raised_in: Option<i32>,
    /// Whether the operator has set a cost since, which then stays.
    yielded: bool,
}

pub struct Costs {
    state: Arc<StateDir>,
    vty_dir: PathBuf,
    entries: Vec<Entry>,
}

impl Costs {
    pub fn load(state: Arc<StateDir>, vty_dir: PathBuf) -> Result<Self> {
        Ok(Self { entries: state.load(COSTS)?, state, vty_dir })
    }

    pub fn apply(
        &mut self,
        towards: &BTreeSet<RouterId>,
        surroundings: &Surroundings,
    ) -> Result<()> {
        // One daemon's trouble must not hold up the other's changes.
        let [v4, v6] = Ospf::FAMILIES.map(|family| self.apply_in(family, towards, surroundings));
        v4.and(v6)
    }

    pub fn yielded(&self) -> BTreeSet<RouterId> {
        self.entries.iter().filter(|entry| entry.yielded).map(|entry| entry.neighbour).collect()
    }

    fn apply_in(
        &mut self,
        family: Family,
        towards: &BTreeSet<RouterId>,
        surroundings: &Surroundings,
    ) -> Result<()> {
        let own = || self.entries.iter().filter(|entry| entry.family == family);
        let mut wanted: Vec<_> = own()
            .filter(|e| towards.contains(&e.neighbour))
            .map(|e| (e.interface.clone(), e.neighbour))
            .collect();
        for &router in towards {
            let ways = surroundings
                .towards(router)
                .filter(|way| way.2.addresses.iter().any(|&address| Family::of(address) == family));
            wanted
                .extend(ways.map(|(_, attachment, _)| (attachment.interface.name.clone(), router)));
        }
        wanted.sort();
        wanted.dedup_by(|a, b| a.0 == b.0);
        let unwanted: Vec<_> = own()
            .filter(|entry| wanted.iter().all(|wanted| wanted.0 != entry.interface))
            .cloned()
            .collect();
        if wanted.is_empty() && unwanted.is_empty() {
            return Ok(());
        }
        let mut ospf = Ospf::connect(&self.vty_dir, family)?
            .with_context(|| format!("FRR's {} is not running", Ospf::daemon(family)))?;
        // Until it has read its configuration, a restarting daemon would show no cost at all.
        ospf.overview()?
            .with_context(|| format!("FRR's {} has no OSPF instance", Ospf::daemon(family)))?;
        let running = ospf.vty.run("show running-config")?;
        for entry in unwanted {
            if !entry.yielded && configured(&running, family, &entry.interface) == Some(RAISED) {
                set(&mut ospf, &entry.interface, entry.configured)?;
            }
            self.store(&entry, None)?;
        }
        for (interface, neighbour) in wanted {
            let now = configured(&running, family, &interface);
            self.raise(
                &mut ospf,
                Entry {
                    family,
                    interface,
                    neighbour,
                    configured: now,
                    raised_in: None,
                    yielded: false,
                },
            )?;
        }
        Ok(())
    }

    /// `found` describes the interface as it is now.
    fn raise(&mut self, ospf: &mut Ospf, found: Entry) -> Result<()> {
        let known = self
            .entries
            .iter()
            .find(|known| (known.family, &known.interface) == (found.family, &found.interface))
            .cloned();
        let process = Some(ospf.vty.pid());
        let entry = match known {
            Some(known) if known.yielded && known.raised_in == process => return Ok(()),
            Some(known) if found.configured == Some(RAISED) && !known.yielded => known,
            Some(known) if known.raised_in == process => {
                warn!("the cost of {} was changed by hand, so it stays as it is", found.interface);
                return self.store(&found, Some(Entry { yielded: true, ..known }));
            }
            // The cost is new to this daemon, which may have restarted with another configuration.
            _ => {
                self.store(&found, Some(found.clone()))?;
                set(ospf, &found.interface, Some(RAISED))?;
                found
            }
        };
        if entry.raised_in != process {
            let cost = effective(ospf, &entry.interface)?;
            ensure!(
                cost.is_none_or(|cost| cost == u64::from(RAISED)),
                "FRR took the cost for {}, but uses {}",
                entry.interface,
                cost.unwrap_or(0)
            );
            self.store(&entry, Some(Entry { raised_in: process, ..entry.clone() }))?;
        }
        Ok(())
    }

    /// Replaces or removes an interface's entry, on disk first.
    fn store(&mut self, old: &Entry, new: Option<Entry>) -> Result<()> {
        let others = self
            .entries
            .iter()
            .filter(|entry| (entry.family, &entry.interface) != (old.family, &old.interface));
        let entries: Vec<_> = others.cloned().chain(new).collect();
        self.state.save(COSTS, &entries)?;
        self.entries = entries;
        Ok(())
    }
}

fn command(family: Family) -> &'static str {
    if family == Family::Ipv4 { "ip ospf cost" } else { "ipv6 ospf6 cost" }
}

/// The cost that a running configuration gives an interface as a whole.
fn configured(running: &str, family: Family, interface: &str) -> Option<u16> {
    let heading = format!("interface {interface}");
    let block = running
        .lines()
        .skip_while(|line| line.trim_end() != heading)
        .skip(1)
        .take_while(|line| line.starts_with(' '));
    block.filter_map(|line| line.trim().strip_prefix(command(family))?.trim().parse().ok()).next()
}

/// The cost that the daemon uses, if the interface is up.
fn effective(ospf: &mut Ospf, interface: &str) -> Result<Option<u64>> {
    let show = if ospf.family == Family::Ipv4 {
        "show ip ospf interface json"
    } else {
        "show ipv6 ospf6 interface json"
    };
    let all: Value = serde_json::from_str(&ospf.vty.run(show)?)?;
    Ok(all.get("interfaces").unwrap_or(&all)[interface]["cost"].as_u64())
}

fn set(ospf: &mut Ospf, interface: &str, cost: Option<u16>) -> Result<()> {
    let command = command(ospf.family);
    let change = cost.map_or(format!("no {command}"), |cost| format!("{command} {cost}"));
    for line in ["configure terminal", &format!("interface {interface}"), &change, "end"] {
        ospf.vty.run(line)?;
    }
    let now = configured(&ospf.vty.run("show running-config")?, ospf.family, interface);
    ensure!(
        now == cost,
        "FRR accepted `{change}` on {interface}, but its configuration does not show it"
    );
    Ok(())
}
