//! The log and the status in plain words.

use std::fmt::Write;

use fatih_core::{
    policy::{Field, Rewritten},
    round::{Gap, Tally},
    suspicion::{Ending, Kind},
};
use fatih_text::printable;

pub use super::terms::label;
use super::{Body, Evidence, Flow, Line, Moment, Segment, State, Status, Suspicion, terms::list};

/// Whether text is coloured.
#[derive(Clone, Copy)]
pub struct Style(pub bool);

pub const RED: &str = "1;31";
pub const GREEN: &str = "32";
pub const YELLOW: &str = "33";
const BOLD: &str = "1";

impl Style {
    pub fn paint(self, colour: &str, text: &str) -> String {
        if self.0 { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.to_owned() }
    }
}

pub(super) fn path(routers: &[String]) -> String {
    routers.join(" → ")
}

pub(super) fn paths(segments: &[Vec<String>]) -> String {
    segments.iter().map(|routers| path(routers)).collect::<Vec<_>>().join(", ")
}

fn time(moment: Moment) -> String {
    moment.0.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}

fn counts(tally: &Tally) -> String {
    let about = if tally.estimated { "about " } else { "" };
    let harms = [
        (tally.lost, "lost"),
        (tally.fabricated, "fabricated"),
        (tally.modified, "modified"),
        (tally.reordered, "reordered"),
        (tally.delayed.min(tally.sent), "delayed"),
    ];
    let share = |count: u64| 100.0 * count as f64 / tally.sent.max(count) as f64;
    let harms = harms
        .iter()
        .filter(|harm| harm.0 > 0)
        .map(|&(count, harm)| format!("{about}{count} {harm} ({:.1}%)", share(count)));
    let mut text =
        format!("{} packets sent, {}", tally.sent, list(&harms.collect::<Vec<_>>(), "and"));
    if tally.congested > 0 {
        _ = write!(text, "; a full queue explains {} of the lost", tally.congested);
    }
    text.trim_end_matches([',', ' ']).to_owned()
}

fn rewrites(rewritten: &Rewritten) -> String {
    let changed = Field::ALL.iter().filter(|&&field| rewritten.of(field) > 0);
    let counts = changed
        .map(|&field| format!("{} packets with another {}", rewritten.of(field), field.name()));
    list(&Vec::from_iter(counts), "and")
}

fn flow(flow: &Flow) -> String {
    let protocol = match flow.protocol {
        1 | 58 => "ICMP".into(),
        6 => "TCP".into(),
        17 => "UDP".into(),
        other => format!("protocol {other}"),
    };
    let end = |address: std::net::IpAddr, port| {
        if port == 0 {
            address.to_string()
        } else {
            std::net::SocketAddr::new(address, port).to_string()
        }
    };
    format!(
        "{protocol} {} → {} ({})",
        end(flow.source, flow.source_port),
        end(flow.destination, flow.destination_port),
        flow.packets
    )
}

fn evidence(kinds: &[Kind], evidence: &Evidence) -> Vec<String> {
    let mut lines = Vec::new();
    if kinds.contains(&Kind::Exchange) {
        lines.push("Evidence: the ends cannot talk along the segment, yet they hear each other by another way.".into());
    }
    if kinds.contains(&Kind::Evasion) {
        lines
            .push("Evidence: the segment's own routers kept its traffic from being judged.".into());
    }
    if kinds.iter().any(|kind| !matches!(kind, Kind::Exchange | Kind::Evasion)) {
        let late = if evidence.delay_ms > 0 {
            format!("; the longest delay was {} ms", evidence.delay_ms)
        } else {
            String::new()
        };
        lines.push(format!("Evidence: {}{late}.", counts(&evidence.tally)));
    }
    if !evidence.flows.is_empty() {
        let hosts: Vec<_> = evidence
            .destinations
            .iter()
            .map(|to| format!("{} ({})", to.address, to.packets))
            .collect();
        lines.push(format!("Destinations hit most: {}.", hosts.join(", ")));
        lines.push(format!(
            "Flows hit most: {}.",
            evidence.flows.iter().take(3).map(flow).collect::<Vec<_>>().join(", ")
        ));
    }
    lines
}

fn suspicion(suspicion: &Suspicion) -> Vec<String> {
    let Suspicion { id, reporter, segments, kinds, from, .. } = suspicion;
    let mut between: Vec<_> = segments
        .iter()
        .flat_map(|path| path.iter().skip(1).take(path.len().saturating_sub(2)))
        .cloned()
        .collect();
    between.sort();
    between.dedup();
    let charges: Vec<_> = kinds.iter().map(label).collect();
    let mut lines = vec![format!(
        "{id}: {reporter} suspects {} of {}, since {}.",
        paths(segments),
        list(&charges, "and"),
        time(*from)
    )];
    lines.extend(evidence(kinds, &suspicion.evidence));
    lines.extend(suspicion.stated.iter().map(|stated| format!("Stated: {stated}.")));
    lines.extend(suspicion.approve.iter().map(|approve| format!("{approve}.")));
    lines.push(format!(
        "Next: inspect {} and the links beside it; an end could also be lying. When mended, run `fatih clear {id}` on {reporter}.",
        list(&between, "and")
    ));
    lines
}

/// An event's heading, its colour, and its sentences.
pub(super) fn event(body: &Body) -> (&'static str, &'static str, Vec<String>) {
    match body {
        Body::Suspicion { suspicion: found, .. } => ("SUSPICION", RED, suspicion(found)),
        Body::Cleared { suspicion: Suspicion { id, reporter, segments, .. }, reason, .. } => {
            let why = match reason {
                Some(Ending::Expired) => "its hold time has passed, so the segment is tried again",
                Some(Ending::Operator) => "the operator cleared it",
                Some(Ending::OtherEnd) => "the operator cleared it at the other end",
                None => "it was not renewed",
            };
            (
                "CLEARED",
                GREEN,
                vec![format!("{id}: {reporter} no longer suspects {}: {why}.", paths(segments))],
            )
        }
        Body::Response(response) => {
            ("RESPONSE", YELLOW, vec![format!("{}: {}.", response.id, response.detail)])
        }
        Body::Restored(response) => {
            ("RESTORED", GREEN, vec![format!("{}: {}.", response.id, response.detail)])
        }
        Body::Blind { reason, segments, router, count, detail } => {
            let what = match router {
                Some(router) if *reason == Gap::PeerSilent => {
                    format!("Segments between this router and {router} are not judged")
                }
                Some(router) => {
                    format!("Some traffic through {router} is not judged as the IGP routes it")
                }
                None if segments.is_empty() => "Traffic is not being judged".into(),
                None if matches!(reason, Gap::Strays | Gap::Sampled | Gap::Congestion) => {
                    format!("Some traffic on {} is not judged in full", paths(segments))
                }
                None => format!("{} is not being judged", paths(segments)),
            };
            let lost = if *count > 0 {
                format!(" ({count} records were not read in time; a larger detect.ring-kib helps)")
            } else {
                String::new()
            };
            ("BLIND", YELLOW, vec![format!("{what}: {detail}{lost}.")])
        }
        Body::Unwatched(much) => ("UNWATCHED", YELLOW, vec![format!("{}.", much.in_words()), format!("Next: {}.", much.cause.fix)]),
        Body::Unapproved { router, stated } => (
            "UNAPPROVED",
            YELLOW,
            vec![
                format!("{router} says that {stated}. That is not honoured: if it costs traffic, {router} is suspected."),
                "Next: undo it there or, if it is meant, approve it; `fatih policy --diff` says how.".into(),
            ],
        ),
        Body::Congestion { segments, evidence } => (
            "CONGESTION",
            YELLOW,
            vec![
                format!("{} keeps losing packets in a full queue. Nobody is suspected.", paths(segments)),
                format!("Evidence: {}.", counts(&evidence.tally)),
                "Next: look for a slow link or a shaper there. Under a policy, only an approved one excuses loss.".into(),
            ],
        ),
        Body::Rewritten { segments, rewritten } => (
            "REWRITTEN",
            YELLOW,
            vec![format!("{} rewrites header fields: {} in one round. The status counts them from now on.", paths(segments), rewrites(rewritten))],
        ),
        Body::PeerSilent { peer } => (
            "PEER-SILENT",
            YELLOW,
            vec![
                format!(
                    "{peer}'s agent answers neither directly nor through other agents, so the segments that it ends are not judged. Nothing is rerouted."
                ),
                "Next: run `fatih doctor`, here and there.".into(),
            ],
        ),
        Body::TopologyConflict { peer, scope, author, advertisement, held_by, disowned } => {
            let show = if scope.starts_with("IS-IS") { "isis database detail" } else { "ip ospf database" };
            let mut lines = vec![format!(
                "{peer} has another database for {scope}, for longer than it takes to converge."
            )];
            if let (Some(author), Some(advertisement), Some(holder)) =
                (author, advertisement, held_by)
            {
                let forged =
                    if *disowned { format!(" {author} disowns it.") } else { String::new() };
                lines.push(format!("Only {holder} has {author}'s {advertisement}.{forged}"));
            }
            lines.push(
                format!("Next: compare `show {show}` on the routers between the two."),
            );
            ("TOPOLOGY-CONFLICT", RED, lines)
        }
    }
}

/// Indents all but the first sentence. Whatever came from a file or a peer stays plain text.
fn paragraph(lines: &[String]) -> String {
    lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n    ")
}

pub fn line(line: &Line, style: Style) -> String {
    let (heading, colour, lines) = event(&line.body);
    format!("{}  {}  {}", time(line.time), style.paint(colour, heading), paragraph(&lines))
}

/// An event on one line, for the journal.
pub fn brief(body: &Body) -> String {
    let (heading, _, lines) = event(body);
    format!("{heading} {}", printable(&lines[..lines.len().min(2)].join(" ")))
}

fn table(segments: &[Segment], style: Style) -> String {
    let names: Vec<_> =
        segments.iter().map(|segment| printable(&path(&segment.path)).into_owned()).collect();
    let width = names.iter().map(|name| name.chars().count()).max().unwrap_or(0).max(7);
    let heads =
        ["rounds", "sent", "received", "lost", "fabricated", "modified", "reordered", "delayed"];
    let cells =
        |cells: [String; 8]| cells.iter().map(|cell| format!(" {cell:>10}")).collect::<String>();
    let mut text = style.paint(
        BOLD,
        &format!("{:width$}  {:9}{}", "segment", "state", cells(heads.map(Into::into))),
    );
    for (segment, name) in segments.iter().zip(names) {
        let Tally {
            rounds,
            sent,
            received,
            lost,
            fabricated,
            modified,
            reordered,
            delayed,
            congested,
            ..
        } = segment.tally;
        let colour = match segment.state {
            State::Ok => GREEN,
            State::Suspected => RED,
            State::Starting | State::Congested | State::Blind => YELLOW,
        };
        let state = style.paint(colour, &format!("{:9}", label(&segment.state)));
        let numbers = [rounds, sent, received, lost, fabricated, modified, reordered, delayed]
            .map(|number| number.to_string());
        _ = write!(text, "\n{name:width$}  {state}{}", cells(numbers));
        let mut notes: Vec<_> =
            segment.reason.map(|gap| format!("blind: {}", gap.explain())).into_iter().collect();
        notes.extend((!segment.in_use).then(|| "no traffic is routed this way now".into()));
        notes.extend(
            (segment.sampling < 1.0)
                .then(|| format!("1 packet in {} is fingerprinted", 1.0 / segment.sampling)),
        );
        notes.extend((congested > 0).then(|| format!("{congested} of the lost met a full queue")));
        notes.extend(
            (!segment.bundled_with.is_empty())
                .then(|| format!("counted with {}", paths(&segment.bundled_with))),
        );
        notes.extend(Some(rewrites(&segment.rewritten)).filter(|words| !words.is_empty()));
        let unjudged = segment.unjudged.iter().filter(|(_, count)| count.packets > 0);
        notes.extend(
            unjudged.map(|(gap, count)| {
                format!("{} packets not judged ({})", count.packets, label(gap))
            }),
        );
        if !notes.is_empty() {
            _ = write!(text, "\n    {}", printable(&notes.join("; ")));
        }
    }
    text
}

/// A suspicion that stands, with its effect.
pub(super) fn standing(status: &Status, found: &Suspicion) -> Vec<String> {
    let mut responses = status.responses.iter().chain(&status.withheld);
    let own = responses.find(|response| response.id == found.id).map(|response| &*response.detail);
    let effect = own.or(found.detour.then_some("all agents route around the segment"));
    let mut lines = suspicion(found);
    let advice = lines.len() - 1;
    lines.splice(advice..advice, effect.map(|effect| format!("Effect: {effect}.")));
    lines
}

pub fn status(status: &Status, style: Style) -> String {
    let Status { router, k, summary, mode, .. } = status;
    let state = if status.ready { "ready" } else { "starting" };
    let mut parts = vec![format!(
        "{} is {state}: k = {k}, {} summaries, response mode {}.",
        printable(router),
        label(summary),
        label(mode)
    )];
    let gaps: Vec<_> =
        status.uncovered.iter().map(|(reason, packets)| format!("{packets} {reason}")).collect();
    let gaps = if gaps.is_empty() {
        String::new()
    } else {
        format!(" Not covered: {}.", printable(&gaps.join(", ")))
    };
    _ = write!(
        parts[0],
        "\nCoverage is {:.2}%, with {} packets in validated segments.{gaps}",
        100.0 * status.coverage,
        status.covered
    );
    let peers = status.peers.iter().filter_map(|peer| match (peer.reachable, peer.compatible) {
        // That is among the problems already.
        _ if peer.refused => None,
        (false, _) => Some(format!("{} does not answer; `fatih doctor` says why", peer.name)),
        (_, false) => {
            Some(format!("{} differs in k, round, summary or trust-statements", peer.name))
        }
        _ => None,
    });
    let unwatched =
        status.unwatched.iter().map(|much| format!("{}; {}", much.in_words(), much.cause.fix));
    for problem in status.problems.iter().cloned().chain(peers).chain(unwatched) {
        let (heading, problem) = (style.paint(YELLOW, "Problem:"), printable(&problem));
        let stop = if problem.ends_with('?') { "" } else { "." };
        _ = write!(parts[0], "\n{heading} {problem}{stop}");
    }
    let behind: Vec<_> = status
        .peers
        .iter()
        .filter(|peer| peer.behind && !peer.refused)
        .map(|peer| peer.name.clone())
        .collect();
    if !behind.is_empty() {
        _ = write!(
            parts[0],
            "\nPeers that are behind: {}. With an older Fatih, only the checks that it knows are made.",
            printable(&list(&behind, "and"))
        );
    }
    parts.extend(status.policy.iter().map(super::Policy::in_words));
    for found in &status.suspicions {
        let lines = standing(status, found);
        parts.push(format!("{}  {}", style.paint(RED, "SUSPICION"), paragraph(&lines)));
    }
    let suspects = status.suspects.iter().take(5).map(|s| {
        format!("{} (in {} of them, in the middle of {})", s.router, s.segments, s.between)
    });
    parts.push(match status.suspects.is_empty() {
        true => style.paint(GREEN, "No router is suspected."),
        false => format!(
            "Routers of the suspected segments, likeliest first: {}.",
            printable(&suspects.collect::<Vec<_>>().join(", "))
        ),
    });
    let detours: Vec<_> = status
        .detours
        .iter()
        .map(|detour| format!("{} routes via {}", detour.routes, list(&detour.via, "or")))
        .collect();
    parts.extend(
        (!detours.is_empty())
            .then(|| format!("Detours on this router: {}.", printable(&detours.join(", ")))),
    );
    parts.push(match status.segments.is_empty() {
        true => "No segment begins or ends at this router: no router two hops away has an agent, or the IGP has not converged.".into(),
        false => table(&status.segments, style),
    });
    parts.join("\n\n")
}
