//! Starting, counting and healing a fault.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};

use super::{
    Action, Fault,
    queue::Queue,
    rules::ruleset,
    tamper::{Progress, Tamperer},
};
use crate::{Lab, Node, lab::look_up, process::join, wire::Wire};

/// The high half of the marks that send packets to a fault's queue.
const MARK: u32 = 0x1ab << 16;

/// A fault at work. Dropping it heals it.
#[must_use = "the fault is healed when this is dropped"]
pub struct ActiveFault {
    node: Node,
    table: String,
    progress: Arc<Progress>,
    worker: Option<JoinHandle<Result<()>>>,
}

impl Lab {
    /// Makes a router misbehave, without its agent's knowledge.
    pub fn fault(&self, router: &str, fault: Fault) -> Result<ActiveFault> {
        look_up(&self.frrs, "router", router)?;
        let node = self.node(router).clone();
        let number = self.serial.fetch_add(1, Relaxed);
        let (table, mark) = (format!("fault_{number}"), MARK | u32::from(number));
        let rules = ruleset(self, router, &fault, &table, mark)?;
        let wire = match &fault.action {
            Action::Misroute(neighbour) => Wire::direct(self, router, neighbour)?,
            _ => Wire::routed(self, router)?,
        };
        let queue = node.enter(|| Queue::bind(number))?;
        // Some kernels have NFQUEUE only as an iptables target.
        for iptables in self.plan.carried("iptables-nft", "ip6tables-nft") {
            let target = format!("-j NFQUEUE --queue-num {number} --queue-bypass");
            node.tool(
                &format!("{iptables} -t mangle -A FORWARD -m mark --mark {mark} {target}"),
                "",
            )?;
        }
        let progress = Arc::<Progress>::default();
        let tamperer =
            Tamperer { fault, queue, wire, progress: progress.clone(), held: VecDeque::new() };
        let worker = Some(thread::spawn(move || tamperer.run()));
        let active = ActiveFault { node, table, progress, worker };
        active.node.tool("nft -f -", &rules)?;
        Ok(active)
    }
}

impl ActiveFault {
    /// How many wire packets it has dropped, changed, added, held or diverted so far.
    pub fn count(&self) -> Result<u64> {
        let listing =
            self.node.tool(&format!("nft --json list counter inet {} done", self.table), "")?;
        let listing: serde_json::Value = serde_json::from_str(&listing)?;
        let in_kernel =
            listing["nftables"][1]["counter"]["packets"].as_u64().context("nft gave no count")?;
        Ok(in_kernel + self.progress.count.load(Relaxed))
    }

    /// Ends the fault, lets held packets go when they are due, and returns the final count.
    pub fn heal(mut self) -> Result<u64> {
        self.end()?;
        self.count()
    }

    fn end(&mut self) -> Result<()> {
        let Some(worker) = self.worker.take() else { return Ok(()) };
        // The table stays: removing a hook makes the kernel drop every packet in every queue.
        let flushed = self.node.tool(&format!("nft flush chain inet {} choose", self.table), "");
        self.progress.healed.store(true, Relaxed);
        join(worker).and(flushed.map(drop))
    }
}

impl Drop for ActiveFault {
    fn drop(&mut self) {
        // Whoever needs to know that it worked calls `heal`.
        let _ = self.end();
    }
}
