//! Whether FRR's routing protocols can be followed.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use fatih_core::{identity::RouterId, settings::Mode};

use super::{Finding, join};
use crate::{
    config::Config,
    frr::{self, Protocol, isis},
};

/// IS-IS that takes longer to announce a change holds up responses noticeably.
const PROMPT_SECONDS: u32 = 5;

/// The findings, and the interfaces that have neighbours.
pub fn examine(config: &Config, me: Option<RouterId>) -> (Vec<Finding>, BTreeSet<String>) {
    read(config, me).unwrap_or_else(|error| {
        (vec![Finding::failed("frr", &error, "restart FRR")], BTreeSet::new())
    })
}

fn read(config: &Config, me: Option<RouterId>) -> Result<(Vec<Finding>, BTreeSet<String>)> {
    let (mut findings, mut transit, mut protocols) = (Vec::new(), BTreeSet::new(), Vec::new());
    for (mut daemon, router, known) in frr::running(&config.frr.vty_dir)? {
        if let Some(me) = me.filter(|&me| me != router) {
            let name = daemon.protocol.daemon();
            bail!("{name}'s router ID is {router}, but the roster says {me}; make them the same");
        }
        transit.extend(known.neighbours.into_iter().map(|listed| listed.adjacency.interface));
        protocols.push(daemon.protocol.name());
        if daemon.protocol == Protocol::Isis {
            findings.extend(isis_settings(
                &daemon.vty.run("show running-config")?,
                config.response.mode,
            ));
        }
    }
    protocols.dedup();
    let have =
        format!("{} {}", protocols.join(" and "), if protocols.len() > 1 { "have" } else { "has" });
    let show = if protocols == [Protocol::Isis.name()] { "isis" } else { "ip ospf" };
    let neighbours = match transit.is_empty() {
        true => Finding::fault(
            "frr",
            format!("{have} no neighbours"),
            format!("compare `vtysh -c 'show {show} interface'` here and on a neighbour"),
        ),
        false => Finding::ok("frr", format!("{have} neighbours on {}", join(&transit))),
    };
    findings.insert(0, neighbours);
    Ok((findings, transit))
}

fn isis_settings(running: &str, mode: Mode) -> Vec<Finding> {
    let mut findings = Vec::new();
    if mode != Mode::Log && !isis::has_wide_metrics(running) {
        findings.push(Finding::failed("frr", &isis::NARROW, ""));
    }
    let seconds = isis::generation_interval(running);
    if seconds > PROMPT_SECONDS {
        findings.push(Finding::warning(
            "frr",
            format!("isisd may take {seconds} s to announce a lost link or a raised metric, and what is lost meanwhile can get this router suspected"),
            "set `lsp-gen-interval 1` under `router isis`",
        ));
    }
    findings
}
