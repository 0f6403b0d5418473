//! What isisd knows.

use std::{collections::BTreeSet, net::Ipv4Addr};

use anyhow::{Result, ensure};

use super::View;
use crate::{
    Lab,
    frr::isis::{DAEMON, levels, system_id},
};

impl View {
    pub(super) fn read_isis(&mut self, lab: &Lab, router: &str) -> Result<()> {
        let ask = |command: &str| lab.frr(router).ask(DAEMON, command);
        for (network, _) in lab.plan.ports_of(router) {
            for other in network.routers().filter(|other| other.node != router) {
                let answer =
                    ask(&format!("show isis neighbor {}", system_id(&lab.plan, &other.node)))?;
                let up = answer.lines().filter(|line| line.contains("State: Up"));
                let interfaces = up
                    .filter_map(|line| line.trim().strip_prefix("Interface: ")?.split(',').next());
                let id = lab.router_id(&other.node).to_string();
                self.full.extend(interfaces.map(|interface| (interface.into(), id.clone())));
            }
        }
        let (database, mut area) = (ask("show isis database")?, 0);
        for line in database.lines() {
            if line.starts_with("IS-IS Level-") {
                area =
                    levels(&lab.plan, router).0.filter(|_| line.contains("Level-1")).unwrap_or(0);
            }
            // An LSP in force: its sequence number and its checksum.
            if let [.., sequence, checksum, lifetime, _] =
                Vec::from_iter(line.split_whitespace())[..]
                && sequence.starts_with("0x")
                && !lifetime.starts_with('(')
            {
                self.areas
                    .entry(Ipv4Addr::from(area))
                    .or_default()
                    .insert(format!("{sequence} {checksum}"));
            }
        }
        // With FRR's own timers, its LSP can be half a minute behind its adjacencies.
        let own =
            ask(&format!("show isis database detail {}.00-00", system_id(&lab.plan, router)))?;
        let (ports, advertised) =
            (self.full.iter().map(|one| &one.0), own.matches("Extended Reachability").count());
        ensure!(
            advertised >= BTreeSet::from_iter(ports).len(),
            "{router} has yet to advertise a link"
        );
        Ok(())
    }
}
