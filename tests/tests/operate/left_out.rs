use std::time::Instant;

use fatih_common::left_out::LINES_A_SECOND;
use fatih_lab::{Fault, Packet, Result, Topology, Traffic};
use fatih_tests::{PATIENCE, THERE, quiet, secs, suspected_within};

const TRACE: &str = "detect.trace-left-out = true";
const PAYLOAD: &str = "not for the journal";

/// How many lines give this reason, and how many more are said to have been dropped.
fn given_and_dropped(said: &str, reason: &str) -> (u64, u64) {
    let counts = said.lines().filter_map(|line| line.split_once("dropped their lines: "));
    let counts = counts.flat_map(|(_, counts)| counts.split(", "));
    let dropped = counts.filter_map(|count| count.strip_suffix(reason)?.trim().parse::<u64>().ok());
    (said.matches(&format!("({reason})")).count() as u64, dropped.sum())
}

#[test]
fn the_trace_says_why_packets_are_left_out_and_a_flood_does_not_fill_it() -> Result<()> {
    let lab = Topology::line(3)
        .link("r2", "r4")
        .host("h4", "r4")
        .router("r4", |r4| r4.agent(false))
        .router("r1", |r1| r1.config(TRACE))
        .router("r2", |r2| r2.config(TRACE).config("[[filter]]\nprotocol = 'udp'\nport = 4444"))
        .start()?;
    let (r1, [h1, h2, h4]) = (lab.agent("r1"), ["h1", "h2", "h4"].map(|host| lab.address(host)));
    let _watched = lab.traffic(Traffic::udp("h1", "h2").rate(1000).duration(secs(120)))?;
    quiet(&lab, &THERE, 1000)?;

    let began = Instant::now();
    let flood = lab.traffic(Traffic::udp("h1", "h2").port(4444).rate(5000).count(15_000))?;
    lab.node("r1")
        .sh("for filter in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $filter; done")?;
    let nowhere = [10, 200, 0, 1].into();
    for (from, to, ttl, why) in [
        (h1, h2, 2, "its TTL ends within the segment (ttl)"),
        (h1, h4, 64, "a router at the segment's far end has no agent (no-agent)"),
        (nowhere, h2, 64, "the IGP has no route to its source (unknown-source)"),
        (h4, h2, 64, "its source is not expected on this link (stray)"),
    ] {
        let packet = Packet::udp((from, 5), (to, 6), PAYLOAD.as_bytes()).ttl(ttl).bytes();
        let line = format!("left out {from} → {to}, leaving on to-r2: {why}");
        // The routers' own packets may have this reason too, and use up a second's lines.
        lab.wait_until(&line, PATIENCE, || {
            lab.inject("h1", "r1", [packet.clone()])?;
            Ok(r1.stderr()?.contains(&line))
        })?;
    }
    lab.agent("r2")
        .wait_stderr(&format!("{h1} → {h2}, arriving on to-r1: no segment"), PATIENCE)?;

    let sent = flood.wait()?.sent;
    let given = lab.wait_for("the whole flood to be accounted for", PATIENCE, || {
        let (given, dropped) = given_and_dropped(&r1.stderr()?, "declared");
        Ok((given + dropped == sent).then_some(given))
    })?;
    let most = u64::from(LINES_A_SECOND) * (began.elapsed().as_secs() + 1);
    assert!((1..=most).contains(&given), "{given} lines, of at most {most}");
    assert!(!r1.stderr()?.contains(PAYLOAD));
    assert!(!lab.agent("r3").stderr()?.contains("left out"));

    // r3 has the trace off, and the two ends still agree.
    quiet(&lab, &THERE, 3000)?;
    let _fault = lab.fault("r2", Fault::drop().percent(2.0))?;
    suspected_within(&lab, "r1", &THERE, "loss", 20).map(drop)
}
