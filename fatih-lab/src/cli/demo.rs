//! A router drops packets, is caught, and is routed around. Every step is checked.

use std::{
    net::{Ipv4Addr, SocketAddr},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use fatih_lab::{Event, Fault, Lab, Topology, Traffic, require_root};

use super::relay;

const TOPOLOGY: &str = include_str!("../../labs/diamond.toml");
const USUAL_WAY: [&str; 3] = ["r1", "r2", "r3"];
const OTHER_WAY: [&str; 3] = ["r1", "r4", "r3"];
const LOSS_PERCENT: f64 = 5.0;
/// Enough packets to show that a segment is judged.
const SAMPLE: u64 = 3_000;
const PATIENCE: Duration = Duration::from_secs(15);
const PAGE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 9477);

pub fn run(stay: bool) -> Result<()> {
    require_root()?;
    let began = Instant::now();
    println!("1. Building four routers, each with FRR and a Fatih agent\n");
    println!(
        "              .-- r2 --.\n     h1 -- r1            r3 -- h2\n              '-- r4 --'\n"
    );
    let mut topology: Topology = fatih_text::parse_toml(TOPOLOGY, "diamond.toml")?;
    if stay {
        topology = topology.router("r1", |r1| r1.config(&format!("http.listen = '{PAGE}'")));
    }
    let lab = topology.start()?;
    let path = lab.path("h1", "h2")?;
    ensure!(path == USUAL_WAY, "OSPF chose {path:?}, not {USUAL_WAY:?}");
    println!("   OSPF has converged, and h1 reaches h2 by {}.", path.join(" > "));

    println!("\n2. Sending 1,000 UDP packets a second and 5 Mb/s of TCP from h1 to h2\n");
    let duration = Duration::from_secs(if stay { 86_400 } else { 120 });
    let _udp = lab.traffic(Traffic::udp("h1", "h2").duration(duration))?;
    let tcp = lab.traffic(Traffic::tcp("h1", "h2").mbit(5).duration(duration))?;
    wait_validated(&lab, &USUAL_WAY)?;
    lab.ensure_no_suspicion()?;
    ensure!(tcp.so_far().received > 0, "no TCP data arrived");
    show(&lab, "status")?;

    println!("\n3. Compromising r2: it now drops {LOSS_PERCENT}% of the packets for h2\n");
    let fault = lab.fault("r2", Fault::drop().percent(LOSS_PERCENT).to("h2"))?;
    let compromised = Instant::now();
    for end in ["r1", "r3"] {
        let is_it = |event: &Event| event.names(&USUAL_WAY) && event.has_kind("loss");
        lab.agent(end).wait_event_where("suspicion", PATIENCE, is_it)?;
    }
    println!("   After {:.1?}, both r1 and r3 suspect the segment.\n", compromised.elapsed());
    lab.wait_until("the route to move", PATIENCE, || Ok(lab.path("h1", "h2")? == OTHER_WAY))?;
    let moved = compromised.elapsed();
    lab.agent("r1").wait_event("response", PATIENCE)?;
    show(&lab, "log")?;

    println!("\n4. Checking the other way, with r2 still compromised\n");
    println!("   After {moved:.1?}, h1 reaches h2 by {}.", OTHER_WAY.join(" > "));
    let (dropped, streamed) = (fault.count()?, tcp.so_far().received);
    let probe = lab.traffic(Traffic::udp("h1", "h2").count(SAMPLE))?.wait()?;
    ensure!(probe.received == SAMPLE, "packets are still lost: {probe:?}");
    ensure!(tcp.so_far().received > streamed, "the TCP connection stalled");
    println!(
        "   r2 had dropped {dropped} packets. Of the next {SAMPLE}, all arrived, and TCP goes on.\n"
    );
    wait_validated(&lab, &OTHER_WAY)?;
    for agent in lab.agents() {
        let is_just = agent.suspicions()?.iter().all(|suspicion| suspicion.involves("r2"));
        ensure!(is_just, "a segment without r2 is suspected\n{}", lab.diagnosis());
    }
    show(&lab, "status")?;
    println!("\nr2 was caught and routed around. The demo took {:.0?}.", began.elapsed());

    if stay {
        let page = relay::start(lab.node("r1").clone(), PAGE)?;
        println!(
            "\nr1's status page is at http://{page}/, and the lab's files are in {}.",
            lab.folder().display()
        );
        println!("Press Ctrl-C to remove the lab.");
        loop {
            thread::park();
        }
    }
    Ok(())
}

fn wait_validated(lab: &Lab, path: &[&str]) -> Result<()> {
    let what = format!("clean rounds on {}", path.join(" > "));
    let status = lab.agent("r1").wait_status(&what, PATIENCE, |status| {
        status
            .segment(path)
            .is_ok_and(|segment| segment.state == "ok" && segment.counts.received >= SAMPLE)
    });
    status.map(drop)
}

/// Prints what an operator would see on r1.
fn show(lab: &Lab, verb: &str) -> Result<()> {
    println!("   r1# fatih {verb}");
    lab.agent("r1").fatih(&[verb])?.lines().for_each(|line| println!("   {line}"));
    Ok(())
}
