//! What the JSON of ospfd and of ospf6d have in common.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use fatih_core::identity::RouterId;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Adjacency, Listed};

/// An LSA of this age is being flushed.
pub const MAX_AGE: u32 = 3600;

impl Listed {
    pub(super) fn in_ospf(adjacency: Adjacency, state: &str, interface: &Value) -> Self {
        // On a LAN, two routers of which neither is designated go no further than hearing each other.
        let two_way = state.starts_with("2-Way") || state.starts_with("Twoway");
        let usable = state.starts_with("Full") || two_way && adjacency.shared;
        let cost = interface["cost"].as_u64().and_then(|cost| cost.try_into().ok());
        Self { adjacency, cost: usable.then(|| cost.unwrap_or(u32::MAX)) }
    }
}

/// What the bits of a router-LSA say of its author in one area.
pub(crate) struct Role {
    pub area: Ipv4Addr,
    pub router: RouterId,
    /// Whether it keeps external routes out of the area.
    pub closed: bool,
    pub border: bool,
}

pub fn parse<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).context("FRR's answer is not as FRR 8.4 to 10 give it")
}

/// Reads an area's ID in either form, and before any remark such as `[Stub]`.
pub fn area_id(text: &str) -> Result<Ipv4Addr> {
    let id = text.split_whitespace().next().unwrap_or_default();
    id.parse()
        .ok()
        .or(id.parse::<u32>().ok().map(Ipv4Addr::from))
        .with_context(|| format!("FRR names an area {text:?}"))
}
