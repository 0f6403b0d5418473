//! The one snapshot behind `fatih status`, the metrics and the page.

use std::collections::{BTreeMap, BTreeSet};

use fatih_common::slot::{COVERAGES, Coverage};
use fatih_core::{
    identity::{Roster, RouterId},
    policy::{Exemption, Rewritten, Standing},
    round::{Gap, Tally},
    segment::Path,
    settings::{Mode, Settings, SummaryKind},
    status::{self, BundleStatus, Sight},
    wire::Version,
};
use serde::{Deserialize, Serialize};

use super::{
    Namer, Policy, REASONS, Response, Segments, Suspicion, Unwatched, VERSION, Weight, namer,
    segments, terms::label,
};
use crate::response::Failures;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub v: u32,
    pub router: String,
    pub ready: bool,
    pub coverage: f64,
    /// The packets sent toward a distant router since the agent was ready: those in a validated
    /// segment, and the others by reason.
    pub covered: u64,
    pub uncovered: BTreeMap<String, u64>,
    /// Those of the uncovered that were sent into a validated segment, and excused afterwards.
    #[serde(default)]
    pub excused: u64,
    /// The reasons for which much of the last seconds' traffic entered no segment.
    #[serde(default)]
    pub unwatched: Vec<Unwatched>,
    pub k: u8,
    pub summary: SummaryKind,
    pub mode: Mode,
    pub suspicions: Vec<Suspicion>,
    /// The routers of the suspected segments, the likeliest culprit first.
    pub suspects: Vec<Suspect>,
    /// The responses that are in force, and why the other suspicions have none.
    pub responses: Vec<Response>,
    pub withheld: Vec<Response>,
    pub detours: Vec<Detour>,
    pub segments: Vec<Segment>,
    pub peers: Vec<Peer>,
    pub interfaces: Vec<Interface>,
    /// An agent of the first release has none.
    #[serde(default)]
    pub policy: Option<Policy>,
    /// What keeps the agent from doing its whole job.
    pub problems: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Ok,
    Starting,
    Congested,
    Blind,
    Suspected,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Segment {
    pub path: Vec<String>,
    pub state: State,
    #[serde(flatten)]
    pub tally: Tally,
    /// Why it is blind.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Gap>,
    pub unjudged: BTreeMap<Gap, Unjudged>,
    /// The packets that arrived with another DSCP, ECN or MSS.
    #[serde(default)]
    pub rewritten: Rewritten,
    /// The share of packets that are fingerprinted.
    pub sampling: f64,
    pub key_rotations: u32,
    /// Whether any traffic is routed along it.
    pub in_use: bool,
    /// The segments that some of its traffic is counted together with.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bundled_with: Segments,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Unjudged {
    pub rounds: u64,
    pub packets: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Suspect {
    pub router: String,
    /// How many routers suspect a segment that it is in.
    pub reporters: usize,
    /// In how many suspected segments it is, and in how many of those between the ends.
    pub segments: usize,
    pub between: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Detour {
    pub via: Vec<String>,
    pub routes: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub reachable: bool,
    pub compatible: bool,
    pub agrees: bool,
    /// The wire version of its last connection. An agent of the first release gives none of these.
    #[serde(default)]
    pub wire: Option<Version>,
    /// Whether that is older than this agent's.
    #[serde(default)]
    pub behind: bool,
    /// Whether it is refused for having gone back to that version.
    #[serde(default)]
    pub refused: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    /// `xdp`, `xdp-generic` or `tc`; none if attaching failed.
    pub hook: Option<String>,
    pub neighbours: Vec<String>,
}

/// What the agent knows beyond the protocol.
pub struct Facts<'a> {
    pub me: RouterId,
    pub roster: &'a Roster,
    pub settings: &'a Settings,
    pub coverage: [u64; COVERAGES],
    pub unwatched: Vec<Unwatched>,
    pub interfaces: Vec<Interface>,
    pub failures: &'a Failures,
    pub weight: Weight,
    pub policy: Policy,
    pub problems: Vec<String>,
}

impl Status {
    pub fn new(node: &status::Status, facts: Facts) -> Self {
        let name: Namer = &namer(facts.roster);
        let (covered, uncovered, excused) = coverage(node, &facts.coverage);
        let total = covered + uncovered.values().sum::<u64>();
        let suspected: BTreeSet<&Path> =
            node.suspicions.iter().flat_map(|(suspicion, _)| suspicion.own_segments()).collect();
        let quote = |of: &fatih_core::suspicion::Suspicion| node.quotes.get(&(of.reporter, of.id));
        let remedies = node.suspicions.iter().filter_map(|(suspicion, remedy)| {
            let mut response = Response::new(
                suspicion.id,
                &suspicion.segments,
                remedy.as_ref()?,
                facts.weight,
                name,
            );
            if node.mode != Mode::Log && quote(suspicion).is_some_and(|quote| quote.withheld) {
                response = response.withheld();
            }
            response.check(facts.failures);
            Some(response)
        });
        let (responses, withheld) = remedies.partition(|response| response.applied);
        let mut detours = BTreeMap::<_, usize>::new();
        node.intent.steering.values().for_each(|next| *detours.entry(next).or_default() += 1);
        let peer = |peer: &status::PeerStatus| Peer {
            name: name(peer.router),
            reachable: peer.reachable,
            compatible: peer.compatible,
            agrees: peer.agrees,
            wire: peer.version,
            refused: peer.refused,
            behind: peer.version.is_some_and(|version| version < Version::NEWEST),
        };
        Self {
            v: VERSION,
            router: name(facts.me),
            ready: node.ready && facts.interfaces.iter().all(|interface| interface.hook.is_some()),
            coverage: if total == 0 { 1.0 } else { covered as f64 / total as f64 },
            covered,
            uncovered,
            excused,
            unwatched: facts.unwatched,
            k: facts.settings.k,
            summary: facts.settings.summary,
            mode: node.mode,
            suspicions: node
                .suspicions
                .iter()
                .map(|(suspicion, _)| Suspicion::new(suspicion, name).quoting(quote(suspicion)))
                .collect(),
            suspects: rank(node, name),
            responses,
            withheld,
            detours: detours
                .into_iter()
                .map(|(next, routes)| Detour {
                    via: next.iter().map(|&r| name(r)).collect(),
                    routes,
                })
                .collect(),
            segments: by_path(&node.bundles, facts.me, &suspected, name),
            peers: node.peers.iter().map(peer).collect(),
            interfaces: facts.interfaces,
            policy: Some(facts.policy),
            problems: facts.problems.into_iter().chain(mismatches(node, facts.me, name)).collect(),
        }
    }
}

/// The packets that were validated, the others by reason, and those of the others that were
/// excused only after they were sent.
fn coverage(node: &status::Status, sent: &[u64; COVERAGES]) -> (u64, BTreeMap<String, u64>, u64) {
    let mut uncovered = BTreeMap::from(REASONS.map(|one| (one.name.to_owned(), sent[one.counter])));
    let (watched, mut excused) = (sent[Coverage::Watched as usize], 0);
    for (gap, &packets) in &node.excused {
        let packets = packets.min(watched - excused);
        *uncovered.entry(label(gap)).or_default() += packets;
        excused += packets;
    }
    uncovered.retain(|_, packets| *packets > 0);
    (watched - excused, uncovered, excused)
}

/// The links of this router and its segments on which large packets vanish, unless that is approved.
fn mismatches(node: &status::Status, me: RouterId, name: Namer) -> Vec<String> {
    let on_segments = |router| {
        node.bundles.iter().flat_map(|one| &one.bundle.paths).any(|path| path.contains(&router))
    };
    let approved = |router, other| {
        node.policy.exemptions.iter().any(|one| {
            (one.router, one.standing) == (router, Standing::Approved)
                && matches!(one.exemption, Exemption::Mtu(mtu) if mtu.neighbour == other)
        })
    };
    let near = node.policy.mismatched.iter().filter(|&&[(a, _), (b, _)]| {
        ([a, b].contains(&me) || on_segments(a) && on_segments(b)) && !approved(a, b)
    });
    let problem = |&[(a, least), (b, most)]: &[(RouterId, u32); 2]| {
        let (a, b) = (name(a), name(b));
        format!(
            "{a} has an MTU of {least} towards {b}, which has {most}, so larger packets can vanish on that link; make them the same"
        )
    };
    near.map(problem).collect()
}

/// A reporter counts once for each router, so that a liar cannot outvote the others.
fn rank(node: &status::Status, name: Namer) -> Vec<Suspect> {
    #[derive(Default)]
    struct Named<'a> {
        reporters: BTreeSet<RouterId>,
        segments: BTreeSet<&'a Path>,
        between: BTreeSet<&'a Path>,
    }
    let mut named = BTreeMap::<RouterId, Named>::new();
    for (suspicion, _) in &node.suspicions {
        for path in suspicion.own_segments() {
            for (at, &router) in path.iter().enumerate() {
                let named = named.entry(router).or_default();
                named.reporters.insert(suspicion.reporter);
                named.segments.insert(path);
                named.between.extend((at > 0 && at + 1 < path.len()).then_some(path));
            }
        }
    }
    let suspect = |(router, named): (RouterId, Named)| Suspect {
        router: name(router),
        reporters: named.reporters.len(),
        segments: named.segments.len(),
        between: named.between.len(),
    };
    let mut ranked: Vec<_> = named.into_iter().map(suspect).collect();
    ranked.sort_by_key(|s| std::cmp::Reverse((s.reporters, s.segments, s.between)));
    ranked
}

/// One entry for each segment that this router ends, summed over the bundles that it is in.
fn by_path(
    bundles: &[BundleStatus],
    me: RouterId,
    suspected: &BTreeSet<&Path>,
    name: Namer,
) -> Vec<Segment> {
    let mut paths = BTreeMap::<&Path, Vec<&BundleStatus>>::new();
    for status in bundles {
        let own = status
            .bundle
            .paths
            .iter()
            .filter(|path| [path.first(), path.last()].contains(&Some(&me)));
        own.for_each(|path| paths.entry(path).or_default().push(status));
    }
    let segment = |(path, bundles): (&Path, Vec<&BundleStatus>)| {
        let used = || bundles.iter().filter(|bundle| bundle.sight != Sight::Unused);
        let (state, reason) = match used().map(|bundle| state(bundle)).max() {
            worst if suspected.contains(path) => {
                (State::Suspected, worst.and_then(|worst| worst.1))
            }
            // A segment out of use stays in view only for what it has counted.
            None if bundles.iter().all(|bundle| bundle.tally.rounds == 0) => return None,
            worst => worst.unwrap_or((State::Ok, None)),
        };
        let (mut tally, mut rewritten) = (Tally::default(), Rewritten::default());
        let mut unjudged = BTreeMap::<Gap, Unjudged>::new();
        for bundle in &bundles {
            tally += bundle.tally;
            rewritten += bundle.rewritten;
            for (&gap, &(rounds, packets)) in &bundle.unjudged {
                let sum = unjudged.entry(gap).or_default();
                *sum = Unjudged {
                    rounds: sum.rounds.max(rounds),
                    packets: sum.packets.saturating_add(packets),
                };
            }
        }
        // Bundles run side by side, so their rounds do not add up.
        tally.rounds = bundles.iter().map(|bundle| bundle.tally.rounds).max()?;
        let others: BTreeSet<_> = used()
            .flat_map(|bundle| &bundle.bundle.paths)
            .filter(|other| *other != path)
            .cloned()
            .collect();
        Some(Segment {
            path: path.iter().map(|&router| name(router)).collect(),
            state,
            tally,
            reason,
            unjudged,
            rewritten,
            sampling: 0.5f64.powi(used().map(|bundle| bundle.level).max().unwrap_or(0).into()),
            key_rotations: used().map(|bundle| bundle.epoch).max().unwrap_or(0),
            in_use: used().next().is_some(),
            bundled_with: segments(&Vec::from_iter(others), name),
        })
    };
    paths.into_iter().filter_map(segment).collect()
}

fn state(bundle: &BundleStatus) -> (State, Option<Gap>) {
    match (bundle.sight, bundle.excuse) {
        (Sight::Starting, _) => (State::Starting, None),
        (Sight::Blind(gap), _) | (_, Some(gap)) => (State::Blind, Some(gap)),
        _ if bundle.congested => (State::Congested, None),
        (Sight::Judged | Sight::Unused, None) => (State::Ok, None),
    }
}
