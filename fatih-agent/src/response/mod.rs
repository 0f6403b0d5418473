//! Brings FRR and the kernel in line with what the protocol intends, and keeps them so.
//!
//! Each pass compares what should be with what is, so it does not matter where an earlier one
//! was cut short or whether FRR has restarted since.

mod cost;
mod detour;
mod dial;
mod rules;

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use anyhow::{Context, Result};
use fatih_core::{identity::RouterId, response::Intent};

use self::cost::Costs;
pub use self::dial::{RAISED, RAISED_METRIC};
use crate::{kernel::Netlink, state::StateDir, survey::Surroundings};

/// What a pass could not do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Failures {
    pub cost: Option<String>,
    pub detour: Option<String>,
    /// The neighbours towards which the operator has put another cost in place of the raised one.
    pub yielded: BTreeSet<RouterId>,
}

pub struct Responder {
    netlink: Netlink,
    costs: Costs,
}

impl Responder {
    pub fn new(state: Arc<StateDir>, vty_dir: PathBuf) -> Result<Self> {
        Ok(Self {
            netlink: Netlink::open().context("cannot open a netlink socket")?,
            costs: Costs::load(state, vty_dir)?,
        })
    }

    pub fn apply(&mut self, intent: &Intent, surroundings: &Surroundings) -> Failures {
        let failure = |result: Result<()>| result.err().map(|error| format!("{error:#}"));
        Failures {
            detour: failure(detour::apply(&mut self.netlink, &intent.steering, surroundings)),
            cost: failure(self.costs.apply(&intent.costs, surroundings)),
            yielded: self.costs.yielded(),
        }
    }
}
