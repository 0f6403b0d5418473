//! The status in Prometheus's text format.

use std::fmt::Write;

use fatih_core::policy::{Field, Standing};

use crate::report::{Segment, State, Status, words::label};

/// One label, ready to stand between braces.
fn pair(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

pub fn render(status: &Status) -> String {
    let mut text = String::new();
    let mut family = |name: &str, help: &str, samples: Vec<(String, f64)>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(text, "# HELP fatih_{name} {help}\n# TYPE fatih_{name} {kind}");
        for (labels, value) in samples {
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            _ = writeln!(text, "fatih_{name}{labels} {value}");
        }
    };
    let one = |value: f64| vec![(String::new(), value)];
    family("ready", "Whether the agent is ready.", one(status.ready.into()));
    family(
        "problems",
        "Things that keep the agent from doing its whole job.",
        one(status.problems.len() as f64),
    );
    family(
        "suspicions",
        "Suspicions that stand, from any router.",
        one(status.suspicions.len() as f64),
    );
    family("responses", "This router's responses in force.", one(status.responses.len() as f64));
    family(
        "covered_packets_total",
        "Packets sent into a validated segment.",
        one((status.covered + status.excused) as f64),
    );
    family(
        "excused_packets_total",
        "Those of them that were excused afterwards.",
        one(status.excused as f64),
    );
    let uncovered =
        status.uncovered.iter().map(|(reason, &count)| (pair("reason", reason), count as f64));
    family(
        "uncovered_packets_total",
        "Packets that were not checked, by reason.",
        uncovered.collect(),
    );
    let policy = status.policy.clone().unwrap_or_default();
    let standings = [
        Standing::Approved,
        Standing::Pinned,
        Standing::Trusted,
        Standing::Followed,
        Standing::Unapproved,
    ];
    let exemptions = standings
        .map(|standing| (pair("standing", &label(&standing)), policy.count(standing) as f64));
    family("exemptions", "What the routers do beyond the IGP, by standing.", exemptions.into());
    family(
        "policy_differs",
        "Agents that hold another policy.",
        one(policy.differing.len() as f64),
    );
    let peers = status.peers.iter().map(|peer| (pair("peer", &peer.name), peer.reachable.into()));
    family("peer_up", "Whether a peer answers directly.", peers.collect());
    let behind = status.peers.iter().map(|peer| (pair("peer", &peer.name), peer.behind.into()));
    family("peer_behind", "Whether a peer speaks an older wire version.", behind.collect());

    let each = |samples: &dyn Fn(&Segment) -> Vec<(String, f64)>| {
        let of = |segment: &Segment| {
            let path = pair("segment", &segment.path.join(" "));
            samples(segment).into_iter().map(move |(more, value)| (format!("{path}{more}"), value))
        };
        status.segments.iter().flat_map(of).collect()
    };
    let also = |name, value: &str| format!(",{}", pair(name, value));
    let states = |segment: &Segment| {
        let all = [State::Starting, State::Ok, State::Suspected, State::Blind, State::Congested];
        all.map(|state| (also("state", &label(&state)), (segment.state == state).into())).into()
    };
    family("segment_state", "One for the state that a segment is in.", each(&states));
    family(
        "segment_sampling_ratio",
        "The share of packets fingerprinted.",
        each(&|segment| one(segment.sampling)),
    );
    family(
        "segment_rounds_total",
        "Judged rounds.",
        each(&|segment| one(segment.tally.rounds as f64)),
    );
    let packets = |Segment { tally, .. }: &Segment| {
        let counts = [
            ("sent", tally.sent),
            ("received", tally.received),
            ("lost", tally.lost),
            ("congested", tally.congested),
            ("fabricated", tally.fabricated),
            ("modified", tally.modified),
            ("reordered", tally.reordered),
            ("delayed", tally.delayed),
        ];
        counts.map(|(count, value)| (also("count", count), value as f64)).into()
    };
    family("segment_packets_total", "Wire packets in judged rounds.", each(&packets));
    let rewritten = |segment: &Segment| {
        let count =
            |&field: &Field| (also("field", &label(&field)), segment.rewritten.of(field) as f64);
        Field::ALL.iter().map(count).collect()
    };
    family(
        "segment_rewritten_packets_total",
        "Packets that arrived with a field rewritten.",
        each(&rewritten),
    );
    let unjudged = |segment: &Segment| {
        segment
            .unjudged
            .iter()
            .map(|(gap, count)| (also("reason", &label(gap)), count.rounds as f64))
            .collect()
    };
    family("segment_unjudged_rounds_total", "Rounds not judged, by reason.", each(&unjudged));
    text
}
