//! Who a router is: its ID, its keys and the roster that binds them.

use std::{
    collections::BTreeMap,
    fmt,
    net::{IpAddr, Ipv4Addr},
};

pub use fatih_secure::{PublicKey, Signature, SigningKey};
use serde::{Deserialize, Serialize};

/// A router ID, as FRR has it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RouterId(pub Ipv4Addr);

impl From<u32> for RouterId {
    fn from(number: u32) -> Self {
        Self(number.into())
    }
}

impl fmt::Display for RouterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for RouterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A router that runs an agent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// What people call it.
    pub name: String,
    /// Its keys: one, or two while it changes from one to the other.
    pub keys: Vec<PublicKey>,
    /// Where its agent listens.
    pub address: IpAddr,
}

/// Every router that runs an agent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster(pub BTreeMap<RouterId, Member>);

impl Roster {
    /// A router's name, or its ID if it has no agent.
    pub fn name(&self, router: RouterId) -> String {
        self.0.get(&router).map_or_else(|| router.to_string(), |member| member.name.clone())
    }

    /// The router that `key` belongs to.
    pub fn owner(&self, key: &PublicKey) -> Option<RouterId> {
        self.0.iter().find(|(_, member)| member.keys.contains(key)).map(|(&router, _)| router)
    }

    pub(crate) fn contains(&self, router: RouterId) -> bool {
        self.0.contains_key(&router)
    }
}
