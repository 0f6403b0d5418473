//! What is known from outside the routes: RPKI, the registries and the operator.

mod own;
mod registry;
mod rpki;
pub(crate) mod special;

use anyhow::{Result, anyhow, ensure};
use fatih_text::printable;
use ipnet::IpNet;

pub(crate) use self::{
    own::Own,
    registry::Registry,
    rpki::{Rpki, Validity},
};
use crate::model::Asn;

#[derive(Default)]
pub(crate) struct Knowledge {
    pub own: Own,
    pub rpki: Rpki,
    pub registry: Registry,
    /// Private and documentation numbers are in order, as in a lab or a private network.
    pub private: bool,
}

/// What the authorities say of an origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Refuted,
    Unknown,
    Authorised,
}

impl Knowledge {
    /// The operator's word goes before RPKI's.
    pub fn standing(&self, prefix: IpNet, origin: Asn) -> Standing {
        match self.own.origins(prefix) {
            Some((_, origins)) if origins.contains(&origin) => Standing::Authorised,
            Some(_) => Standing::Refuted,
            None => match self.rpki.validate(prefix, Some(origin)) {
                Validity::Valid | Validity::TooLong { .. } => Standing::Authorised,
                Validity::WrongOrigin { .. } => Standing::Refuted,
                Validity::NotFound => Standing::Unknown,
            },
        }
    }
}

pub(crate) fn parse_prefix(text: &str) -> Result<IpNet> {
    let text = text.trim();
    let prefix: IpNet = (text.parse())
        .map_err(|_| anyhow!("`{}` is not a prefix such as 192.0.2.0/24", printable(text)))?;
    ensure!(prefix == prefix.trunc(), "{prefix} has host bits; did you mean {}?", prefix.trunc());
    Ok(prefix)
}

/// Reads `64500` or `AS64500`. The dotted form is refused: `1.10` could be a mangled `1.100`.
fn parse_asn(text: &str) -> Result<Asn> {
    let digits = text.trim().trim_start_matches(['A', 'S', 'a', 's']);
    digits
        .parse()
        .map_err(|_| anyhow!("`{}` is not an AS number; write each like AS64500", printable(text)))
}
