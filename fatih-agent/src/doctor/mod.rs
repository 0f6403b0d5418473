//! `fatih doctor`: looks for whatever would stop the agent, blind it, or get this router accused.
//! It changes nothing.

mod firewall;
mod host;
mod peers;
mod policy;
mod routing;
mod words;

use std::collections::BTreeSet;

use anyhow::Result;
use fatih_core::identity::{Roster, RouterId};
use serde::Serialize;
pub use words::in_words;

use crate::{
    PrivateKey,
    capture::Hook,
    config::Config,
    control::{self, Request},
    kernel::Netlink,
    report::{Status, VERSION},
    roster,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    Ok,
    /// The agent works, but sees less than it could, or the doctor cannot tell.
    Warning,
    Fault,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub state: Health,
    pub detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fix: Option<String>,
}

impl Finding {
    fn ok(check: &'static str, detail: impl Into<String>) -> Self {
        Self { check, state: Health::Ok, detail: detail.into(), fix: None }
    }

    fn warning(check: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { state: Health::Warning, fix: Some(fix.into()), ..Self::ok(check, detail) }
    }

    fn fault(check: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { state: Health::Fault, ..Self::warning(check, detail, fix) }
    }

    /// Our errors read "cause; fix".
    fn failed(check: &'static str, error: &impl std::fmt::Display, otherwise: &str) -> Self {
        let text = format!("{error:#}");
        let (cause, fix) = text.split_once("; ").unwrap_or((&text, otherwise));
        Self::fault(check, cause, fix)
    }
}

#[derive(Serialize)]
pub struct Report {
    v: u32,
    /// Whether there is no fault.
    pub ok: bool,
    pub checks: Vec<Finding>,
}

struct Identity {
    key: PrivateKey,
    roster: Roster,
    me: RouterId,
}

pub fn examine(config: &Config) -> Result<Report> {
    let mut checks = Vec::new();
    let identity = identify(config)
        .inspect(|Identity { roster, me, .. }| {
            let detail = format!("this is {} ({me}) of {}", roster.name(*me), roster.0.len());
            checks.push(Finding::ok("identity", detail + " routers in the roster"));
        })
        .inspect_err(|error| checks.push(Finding::failed("identity", error, "mend that file")))
        .ok();
    checks.extend(host::service_access(config));
    let status = control::request::<Status>(&config.socket, &Request::Status);
    let running = status.as_ref().ok().and_then(Option::as_ref);
    checks.extend(host::kernel(running.is_some()));

    let (findings, transit) =
        routing::examine(config, identity.as_ref().map(|identity| identity.me));
    checks.extend(findings);
    match &status {
        Ok(Some(status)) => checks.extend(hooks(status, config.detect.hook)),
        Ok(None) => checks.push(Finding::fault(
            "hooks",
            format!("no agent answers at {}, so nothing is watched", config.socket.display()),
            "start it with `systemctl enable --now fatih`, or `fatih run`",
        )),
        Err(error) => checks.push(Finding::failed("hooks", error, "restart the agent")),
    }
    // Without the IGP's neighbours, the edge cannot be told from the rest.
    if !transit.is_empty() {
        let up = Netlink::open()?.interfaces()?.into_values().filter(|interface| interface.up);
        let names = up.map(|interface| interface.name).filter(|name| name != "lo");
        let edge = names.filter(|name| !transit.contains(name)).collect();
        checks.extend(host::reverse_paths(&edge, &transit));
        checks.extend(firewall::examine(&transit, &config.filters()));
    }
    if let Some(identity) = &identity {
        let in_force = running.and_then(|status| status.policy.as_ref());
        checks.extend(policy::examine(config, &identity.roster, in_force));
        checks.extend(peers::examine(identity, config.peers.port, running)?);
    }
    let unwatched = running.iter().flat_map(|status| &status.unwatched);
    checks.extend(
        unwatched.map(|much| Finding::warning("coverage", much.in_words(), &much.cause.fix)),
    );
    let suspicions = running.map_or(0, |status| status.suspicions.len());
    checks.extend((suspicions > 0).then(|| {
        let detail = format!("{suspicions} in force, here or on other routers");
        Finding::warning("suspicions", detail, "read them in `fatih status`")
    }));
    let ok = checks.iter().all(|finding| finding.state != Health::Fault);
    Ok(Report { v: VERSION, ok, checks })
}

fn join(names: &BTreeSet<String>) -> String {
    Vec::from_iter(names.iter().map(String::as_str)).join(", ")
}

fn identify(config: &Config) -> Result<Identity> {
    let (key, roster) = (config.read_key()?, roster::read(&config.roster)?);
    Ok(Identity { me: roster::find(&roster, &key.public(), &config.roster)?, key, roster })
}

fn hooks(status: &Status, wanted: Hook) -> Vec<Finding> {
    let journal = "`journalctl -u fatih` has the cause";
    let hooked = status.interfaces.iter().filter_map(|interface| {
        let (name, hook) = (&interface.name, interface.hook.as_deref()?);
        Some(if hook == "tc" && matches!(wanted, Hook::Xdp | Hook::XdpGeneric) {
            Finding::warning(
                "hooks",
                format!("{name} is watched with tc, since it takes no XDP program or has another"),
                "set detect.hook to \"auto\", or remove the other program",
            )
        } else {
            Finding::ok("hooks", format!("{name} is watched with {hook}"))
        })
    });
    // The policy has a check of its own.
    let problems =
        status.problems.iter().filter(|problem| !problem.starts_with(crate::policy::KEEPING_OLD));
    let problems = problems.map(|problem| Finding::failed("agent", problem, journal));
    hooked.chain(problems).collect()
}
