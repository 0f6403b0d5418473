//! The settings by which FRR weighs an interface: OSPF's costs and IS-IS's metrics.

use anyhow::{Result, ensure};
use fatih_core::topology::Family;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::frr::{Protocol, Vty, isis};

/// Nearly OSPF's highest cost. A link at this cost is still used where there is no other way.
pub const RAISED: u32 = 65_534;
/// The same for IS-IS, whose highest metric would take the link out of use (RFC 5305, section 3).
pub const RAISED_METRIC: u32 = 16_777_214;
/// The metric of an interface that is given none.
const USUAL_METRIC: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dial {
    #[serde(rename = "ipv4")]
    Ospf2,
    #[serde(rename = "ipv6")]
    Ospf3,
    #[serde(rename = "level-1")]
    Level1,
    #[serde(rename = "level-2")]
    Level2,
}

impl Dial {
    pub const ALL: [Self; 4] = [Self::Ospf2, Self::Ospf3, Self::Level1, Self::Level2];

    pub fn protocol(self) -> Protocol {
        match self {
            Self::Ospf2 => Protocol::Ospf(Family::Ipv4),
            Self::Ospf3 => Protocol::Ospf(Family::Ipv6),
            Self::Level1 | Self::Level2 => Protocol::Isis,
        }
    }

    pub fn raised(self) -> u32 {
        if self.protocol() == Protocol::Isis { RAISED_METRIC } else { RAISED }
    }

    fn command(self) -> &'static str {
        match self {
            Self::Ospf2 => "ip ospf cost",
            Self::Ospf3 => "ipv6 ospf6 cost",
            Self::Level1 => "isis metric level-1",
            Self::Level2 => "isis metric level-2",
        }
    }

    /// Fails unless the `running` configuration leaves room to raise it.
    pub fn check_room(self, running: &str) -> Result<()> {
        ensure!(self.protocol() != Protocol::Isis || isis::has_wide_metrics(running), isis::NARROW);
        Ok(())
    }

    /// The value that a running configuration gives an interface as a whole.
    pub fn configured(self, running: &str, interface: &str) -> Option<u32> {
        let heading = format!("interface {interface}");
        let block = running
            .lines()
            .skip_while(|line| line.trim_end() != heading)
            .skip(1)
            .take_while(|line| line.starts_with(' '));
        let value = |command| {
            block.clone().find_map(|line| line.trim().strip_prefix(command)?.trim().parse().ok())
        };
        match self.protocol() {
            Protocol::Ospf(_) => value(self.command()),
            // FRR writes one line where the levels are alike, and else both, even an unset one.
            Protocol::Isis => value(self.command())
                .or(value("isis metric"))
                .filter(|&metric| metric != USUAL_METRIC),
        }
    }

    /// The cost that the daemon uses, if the interface is up and it may be other than configured.
    pub fn effective(self, vty: &mut Vty, interface: &str) -> Result<Option<u64>> {
        let show = match self {
            Self::Ospf2 => "show ip ospf interface json",
            Self::Ospf3 => "show ipv6 ospf6 interface json",
            Self::Level1 | Self::Level2 => return Ok(None),
        };
        let all: Value = serde_json::from_str(&vty.run(show)?)?;
        Ok(all.get("interfaces").unwrap_or(&all)[interface]["cost"].as_u64())
    }

    pub fn set(self, vty: &mut Vty, interface: &str, cost: Option<u32>) -> Result<()> {
        let command = self.command();
        let change = cost.map_or(format!("no {command}"), |cost| format!("{command} {cost}"));
        for line in ["configure terminal", &format!("interface {interface}"), &change, "end"] {
            vty.run(line)?;
        }
        let now = self.configured(&vty.run("show running-config")?, interface);
        ensure!(
            now == cost,
            "FRR accepted `{change}` on {interface}, but its configuration does not show it"
        );
        Ok(())
    }
}
