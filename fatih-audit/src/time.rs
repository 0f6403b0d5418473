//! Time as BGP data carries it: whole seconds since 1970.

use std::fmt;

use serde::{Deserialize, Serialize};

pub(crate) const MINUTE: u32 = 60;
pub(crate) const HOUR: u32 = 60 * MINUTE;
pub(crate) const DAY: u32 = 24 * HOUR;

/// Seconds since 1970, UTC. Shown as RFC 3339.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Time(pub u32);

impl Time {
    pub fn now() -> Self {
        Self(jiff::Timestamp::now().as_second().clamp(0, u32::MAX.into()) as u32)
    }

    /// Days since 1970.
    pub fn day(self) -> u16 {
        (self.0 / DAY) as u16
    }

    /// Seconds after `earlier`, or none if that is later.
    pub fn since(self, earlier: Self) -> u32 {
        self.0.saturating_sub(earlier.0)
    }

    pub fn plus(self, seconds: u32) -> Self {
        Self(self.0.saturating_add(seconds))
    }

    pub fn minus(self, seconds: u32) -> Self {
        Self(self.0.saturating_sub(seconds))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        jiff::Timestamp::from_second(self.0.into()).map_err(|_| fmt::Error)?.fmt(f)
    }
}

/// A length of time in its two largest units, such as `2h 13m`.
pub(crate) fn span(seconds: u32) -> String {
    match seconds {
        ..MINUTE => format!("{seconds}s"),
        MINUTE..HOUR => format!("{}m {}s", seconds / MINUTE, seconds % MINUTE),
        HOUR..DAY => format!("{}h {}m", seconds / HOUR, seconds % HOUR / MINUTE),
        DAY.. => format!("{}d {}h", seconds / DAY, seconds % DAY / HOUR),
    }
}
