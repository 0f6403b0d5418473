//! What a response raises, in the words of the protocols that this router runs.

use fatih_core::topology::Database;

use crate::response::{RAISED, RAISED_METRIC};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weight {
    Cost,
    Metric,
    Both,
}

impl Weight {
    pub fn of(own: &Database) -> Self {
        match own.keys().filter(|scope| scope.level().is_some()).count() {
            0 => Self::Cost,
            levels if levels == own.len() => Self::Metric,
            _ => Self::Both,
        }
    }

    pub fn towards(self, neighbours: &[String]) -> String {
        let what = match self {
            Self::Cost => "OSPF cost",
            Self::Metric => "IS-IS metric",
            Self::Both => "OSPF cost and the IS-IS metric",
        };
        format!("the {what} towards {}", neighbours.join(" and "))
    }

    pub fn raised(self) -> String {
        match self {
            Self::Cost => RAISED.to_string(),
            Self::Metric => RAISED_METRIC.to_string(),
            Self::Both => format!("{RAISED} and {RAISED_METRIC}"),
        }
    }
}
