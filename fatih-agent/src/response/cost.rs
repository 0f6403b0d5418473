//! Raises costs and metrics through FRR's running configuration, and puts back what was there.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, ensure};
use fatih_core::identity::RouterId;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::dial::Dial;
use crate::{
    frr::{Daemon, Protocol, Vty},
    state::{COSTS, METRICS, StateDir},
    survey::Surroundings,
};

/// One interface's cost in one daemon. It is on disk before the cost is touched.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    #[serde(rename = "family")]
    dial: Dial,
    interface: String,
    neighbour: RouterId,
    /// What the operator had configured, if anything.
    configured: Option<u32>,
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
        let entries: [Vec<Entry>; 2] = [state.load(COSTS)?, state.load(METRICS)?];
        Ok(Self { entries: entries.concat(), state, vty_dir })
    }

    pub fn apply(
        &mut self,
        towards: &BTreeSet<RouterId>,
        surroundings: &Surroundings,
    ) -> Result<()> {
        // One daemon's trouble must not hold up the others' changes.
        Dial::ALL.map(|dial| self.apply_in(dial, towards, surroundings)).into_iter().collect()
    }

    pub fn yielded(&self) -> BTreeSet<RouterId> {
        self.entries.iter().filter(|entry| entry.yielded).map(|entry| entry.neighbour).collect()
    }

    fn apply_in(
        &mut self,
        dial: Dial,
        towards: &BTreeSet<RouterId>,
        surroundings: &Surroundings,
    ) -> Result<()> {
        let own = || self.entries.iter().filter(|entry| entry.dial == dial);
        let mut wanted: Vec<_> = own()
            .filter(|e| towards.contains(&e.neighbour))
            .map(|e| (e.interface.clone(), e.neighbour))
            .collect();
        for &router in towards {
            let ways = surroundings
                .towards(router)
                .filter(|way| way.2.protocols.contains(&dial.protocol()));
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
        let name = dial.protocol().daemon();
        let mut daemon = Daemon::connect(&self.vty_dir, dial.protocol())?
            .with_context(|| format!("FRR's {name} is not running"))?;
        // Until it has read its configuration, a restarting daemon would show no cost at all.
        (daemon.overview()?)
            .with_context(|| format!("FRR's {name} has no {} instance", dial.protocol().name()))?;
        let running = daemon.vty.run("show running-config")?;
        for entry in unwanted {
            if !entry.yielded && dial.configured(&running, &entry.interface) == Some(dial.raised())
            {
                dial.set(&mut daemon.vty, &entry.interface, entry.configured)?;
            }
            self.store(&entry, None)?;
        }
        for (interface, neighbour) in wanted {
            dial.check_room(&running)?;
            let now = dial.configured(&running, &interface);
            self.raise(
                &mut daemon.vty,
                Entry {
                    dial,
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
    fn raise(&mut self, vty: &mut Vty, found: Entry) -> Result<()> {
        let dial = found.dial;
        let known = self
            .entries
            .iter()
            .find(|known| (known.dial, &known.interface) == (found.dial, &found.interface))
            .cloned();
        let process = Some(vty.pid());
        let entry = match known {
            Some(known) if known.yielded && known.raised_in == process => return Ok(()),
            Some(known) if found.configured == Some(dial.raised()) && !known.yielded => known,
            Some(known) if known.raised_in == process => {
                warn!("the cost of {} was changed by hand, so it stays as it is", found.interface);
                return self.store(&found, Some(Entry { yielded: true, ..known }));
            }
            // The cost is new to this daemon, which may have restarted with another configuration.
            _ => {
                self.store(&found, Some(found.clone()))?;
                dial.set(vty, &found.interface, Some(dial.raised()))?;
                found
            }
        };
        if entry.raised_in != process {
            let cost = dial.effective(vty, &entry.interface)?;
            ensure!(
                cost.is_none_or(|cost| cost == u64::from(dial.raised())),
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
            .filter(|entry| (entry.dial, &entry.interface) != (old.dial, &old.interface));
        let entries: Vec<_> = others.cloned().chain(new).collect();
        let kept = entries.iter().filter(|entry| file(entry.dial) == file(old.dial));
        self.state.save(file(old.dial), &Vec::from_iter(kept))?;
        self.entries = entries;
        Ok(())
    }
}

/// IS-IS has a file of its own, so that releases that lack it can still read OSPF's.
fn file(dial: Dial) -> &'static str {
    if dial.protocol() == Protocol::Isis { METRICS } else { COSTS }
}
