//! Which router ID each of IS-IS's systems has.
//!
//! IS-IS works whatever ID a router advertises, so one could pass for another and have that one
//! suspected. An ID therefore goes to the system that its agent has signed for.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
};

use fatih_core::{identity::RouterId, topology::SystemId};

use super::lsp::Lsps;
use crate::frr::Systems;

pub struct Routers {
    ids: BTreeMap<SystemId, RouterId>,
    pub problems: Vec<String>,
}

impl Routers {
    pub fn new(lsps: &Lsps, own: SystemId, stated: &Systems) -> Self {
        let (mut claims, mut active) = (BTreeMap::new(), BTreeSet::from([own]));
        for (id, lsp) in lsps {
            if let Some(router) = lsp.router.filter(|_| id.lan == 0) {
                claims.entry(id.system).or_insert(router);
            }
            // A router that has just started advertises nothing at all.
            if lsp.topologies().any(|topology| !topology.is_empty()) {
                active.insert(id.system);
            }
        }
        let mut claimants = BTreeMap::<_, usize>::new();
        claims.values().for_each(|&router| *claimants.entry(router).or_default() += 1);
        let is_rightful = |system: SystemId, router: RouterId| match stated.get(&router) {
            _ if claims.get(&own) == Some(&router) => system == own,
            Some(&signed) => system == signed,
            None => claimants[&router] == 1,
        };
        let mut ids = claims.clone();
        ids.retain(|&system, &mut router| is_rightful(system, router));
        let (mut taken, mut problems) = (BTreeSet::from_iter(ids.values().copied()), Vec::new());
        for system in active {
            let id = *ids.entry(system).or_insert_with(|| made_up(system, &mut taken));
            if let Some(claimed) = claims.get(&system).filter(|&&claimed| claimed != id) {
                problems.push(format!(
                    "IS-IS's system {system} advertises the router ID {claimed}, which another has, and so is called {id} here; give each router an `ip router-id` of its own"
                ));
            }
        }
        Self { ids, problems }
    }

    pub fn of(&self, system: SystemId) -> Option<RouterId> {
        self.ids.get(&system).copied()
    }
}

/// An ID that no router would choose: a zero and the system ID's last bytes, or the next that is free.
fn made_up(SystemId([.., a, b, c]): SystemId, taken: &mut BTreeSet<RouterId>) -> RouterId {
    let mut id = RouterId(Ipv4Addr::new(0, a, b, c));
    while !taken.insert(id) {
        id = id.0.to_bits().wrapping_add(1).into();
    }
    id
}
