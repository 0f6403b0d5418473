//! The ways to compare two multisets of fingerprints without sending them.

pub mod bloom;
mod field;
pub mod order;
pub mod sketch;

use std::net::IpAddr;

use fatih_common::record::{Address, Record};
use serde::{Deserialize, Serialize};

use crate::topology::address;

/// A packet's fingerprint, as a non-zero element of the sketches' field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    /// A record's fingerprint under the key of `epoch`.
    pub fn of(record: &Record, epoch: u32) -> Self {
        Self((record.fingerprint[epoch as usize & 1] >> 3).clamp(1, field::PRIME - 1))
    }

    /// Enough of it to find a packet within one round.
    pub(crate) fn short(self) -> u32 {
        self.0 as u32
    }
}

/// The addresses, protocol and ports of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Flow {
    /// The source address.
    pub source: IpAddr,
    /// The destination address.
    pub destination: IpAddr,
    /// The IP protocol.
    pub protocol: u8,
    /// The source and destination port; zero where there are none.
    pub ports: [u16; 2],
}

fn join([high, low]: Address) -> IpAddr {
    address(u128::from(high) << 64 | u128::from(low))
}

impl Flow {
    /// The flow of a record.
    pub fn of(record: &Record) -> Self {
        let Record { source, destination, protocol, ports, .. } = *record;
        Self { source: join(source), destination: join(destination), protocol, ports }
    }
}
