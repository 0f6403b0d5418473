//! Networks as operators run them, and all that hosts can send. Each test has two halves: the
//! traffic is validated and nobody is suspected, and then a router that drops 2% is caught.

mod filters;
mod hosts;
mod isis;
mod ospf;
mod overrides;
mod random;
mod routes;
mod shapes;
mod tunnels;

use fatih_lab::{Fault, Flow, Lab, Result, Traffic};
use fatih_tests::{PATIENCE, accurate, quiet, secs, suspected_within};

fn udp(from: &str, to: &str) -> Traffic {
    Traffic::udp(from, to).rate(1000).flows(32).duration(secs(90))
}

fn start(lab: &Lab, traffic: impl IntoIterator<Item = Traffic>) -> Result<Vec<Flow>> {
    traffic.into_iter().map(|traffic| lab.traffic(traffic)).collect()
}

/// The first half: some thousand more packets are validated on each of the segments.
fn validated(lab: &Lab, paths: &[&[&str]]) -> Result<()> {
    let sent = |status: &fatih_lab::Status, path| status.segment(path).map_or(0, |s| s.counts.sent);
    let wanted = paths.iter().map(|path| Ok(sent(&lab.agent(path[0]).status()?, path) + 1000));
    for (path, wanted) in paths.iter().zip(wanted.collect::<Result<Vec<_>>>()?) {
        lab.agent(path[0])
            .wait_status("validated traffic", PATIENCE, |status| sent(status, path) >= wanted)?;
    }
    quiet(lab, paths[0], 1000).map(drop)
}

fn covered(lab: &Lab) -> Result<()> {
    for agent in lab.agents() {
        agent.wait_status("99% coverage", PATIENCE, |status| status.coverage >= Some(0.99))?;
    }
    Ok(())
}

/// Checks that no agent has logged an event of this kind.
fn never_logged(lab: &Lab, kind: &str) -> Result<()> {
    for agent in lab.agents() {
        if let Some(event) = agent.events()?.into_iter().find(|event| event.json["event"] == kind) {
            anyhow::bail!("{} logged {}\n{}", agent.router(), event.json, lab.diagnosis());
        }
    }
    Ok(())
}

/// The second half, for the middle router of `path`.
fn caught(lab: &Lab, path: &[&str], fault: Fault) -> Result<()> {
    let _fault = lab.fault(path[1], fault.percent(2.0).at_random())?;
    suspected_within(lab, path[0], path, "loss", 20)?;
    accurate(lab, &[path[1]])
}
