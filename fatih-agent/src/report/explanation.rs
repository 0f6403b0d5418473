//! Which segments watch the traffic between two addresses, or why none does.

use std::{collections::BTreeSet, fmt::Write, net::IpAddr};

use fatih_common::slot::Coverage;
use fatih_core::{
    identity::{Roster, RouterId},
    policy::Exemption,
    segment::{Duty, Plan, Role},
    topology::number,
};
use fatih_text::printable;
use serde::{Deserialize, Serialize};

use super::{
    Cause, Segments, State, Status, VERSION, namer, segments,
    terms::{label, list},
    words::{path, paths},
};

/// The most paths that are listed.
const PATHS: usize = 16;

#[derive(Debug, Serialize, Deserialize)]
pub struct Explanation {
    v: u32,
    router: String,
    source: IpAddr,
    destination: IpAddr,
    /// The routers that it crosses. Empty if they are not known, or the paths are too many.
    paths: Segments,
    /// The segments that begin or end here.
    segments: Vec<Watching>,
    unwatched: Vec<Missed>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Watching {
    path: Vec<String>,
    state: State,
    /// Why it is blind.
    reason: Option<String>,
    /// Whether such traffic can also join on the way, so that only its loss is judged.
    loss_only: bool,
    /// Which of the packets are left out.
    except: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Missed {
    /// The neighbour that this router sends it to.
    towards: Option<String>,
    #[serde(flatten)]
    cause: Cause,
}

impl Explanation {
    pub fn new(
        [source, destination]: [IpAddr; 2],
        me: RouterId,
        plan: &Plan,
        status: &Status,
        roster: &Roster,
    ) -> Self {
        let (name, routing) = (namer(roster), &plan.routing);
        let mut all = Self {
            v: VERSION,
            router: name(me),
            source,
            destination,
            paths: Vec::new(),
            segments: Vec::new(),
            unwatched: Vec::new(),
        };
        if let Some(cause) = outside_all_plans(destination, plan) {
            all.unwatched.push(Missed { towards: None, cause });
            return all;
        }
        all.paths = segments(&routing.paths(source, destination, PATHS).unwrap_or_default(), &name);
        let profile = plan.profile(number(source), number(destination));
        let crossings = profile.map_or(&[][..], |profile| &profile.crossings);
        for crossing in crossings {
            // A meter is a duty of only two routers, which judges nothing.
            let duties = crossing.duties.iter().filter_map(|&at| plan.duties.get(at as usize));
            let duties = Vec::from_iter(duties.filter(|duty| duty.bundle.length() > 2));
            for duty in &duties {
                let (own, next) = if duty.role == Role::Sender {
                    (0, 1)
                } else {
                    (duty.bundle.length() - 1, duty.bundle.length() - 2)
                };
                let here = duty
                    .bundle
                    .paths
                    .iter()
                    .filter(|path| (path[own], path[next]) == (me, crossing.neighbour));
                let named =
                    here.map(|path| Vec::from_iter(path.iter().map(|&router| name(router))));
                all.segments.extend(
                    named.map(|path| {
                        Watching::new(path, duty, [source, destination], status, roster)
                    }),
                );
            }
            if crossing.egress && duties.is_empty() {
                all.unwatched.push(Missed {
                    towards: Some(name(crossing.neighbour)),
                    cause: Cause::of(crossing.coverage),
                });
            }
        }
        if all.segments.is_empty() && all.unwatched.is_empty() {
            let passes = profile.is_some_and(|profile| profile.enters) || !crossings.is_empty();
            all.unwatched.push(Missed { towards: None, cause: all.why_not_here(passes, plan) });
        }
        all
    }

    fn why_not_here(&self, passes: bool, plan: &Plan) -> Cause {
        let ask = |routers: Vec<&String>| {
            let routers = BTreeSet::from_iter(routers.into_iter().cloned());
            format!("run this on {}", list(&Vec::from_iter(routers), "or"))
        };
        let firsts = Vec::from_iter(self.paths.iter().filter_map(|path| path.first()));
        if plan.routing.classes(number(self.source)).source == 0 {
            Cause::of(Coverage::UnknownSource)
        } else if !passes {
            let fix =
                if firsts.is_empty() { "run this where it enters".into() } else { ask(firsts) };
            Cause::new("elsewhere", "the routes do not take it through this router", fix)
        } else if let Some(path) = self.paths.iter().find(|path| path.len() >= 3) {
            Cause::new(
                "no-segment",
                "it ends here, and enters no segment two hops before",
                ask(vec![&path[path.len() - 3]]),
            )
        } else {
            let detail = "it crosses fewer than three routers";
            Cause { detail: detail.into(), ..Cause::of(Coverage::LastHop) }
        }
    }

    pub fn in_words(&self) -> String {
        let mut lines = vec![match &self.paths[..] {
            [] => format!("Traffic from {} to {}:", self.source, self.destination),
            all => format!(
                "Traffic from {} to {} takes {}.",
                self.source,
                self.destination,
                paths(all)
            ),
        }];
        for Watching { path: routers, state, reason, loss_only, except } in &self.segments {
            let what = if *loss_only { ", for loss only" } else { "" };
            let mut line =
                format!("Watched on {}{what}. That segment is {}", path(routers), label(state));
            reason.iter().for_each(|reason| _ = write!(line, ": {reason}"));
            lines.push(line + ".");
            lines.extend(except.iter().map(|packets| format!("    Left out: {packets}.")));
        }
        for Missed { towards, cause: Cause { reason, detail, fix } } in &self.unwatched {
            let place =
                towards.as_ref().map_or("here".into(), |next| format!("from here through {next}"));
            lines.extend([
                format!("Not watched {place} ({reason}): {detail}."),
                format!("    Fix: {fix}."),
            ]);
        }
        let triples = self.paths.iter().flat_map(|path| path.windows(3));
        let before = BTreeSet::from_iter(
            triples.filter(|three| three[1] == self.router).map(|three| three[0].clone()),
        );
        if !before.is_empty() {
            let before = list(&Vec::from_iter(before), "or");
            lines.push(format!("For what watches this router itself, ask {before}."));
        }
        Vec::from_iter(lines.iter().map(|line| printable(line))).join("\n")
    }
}

/// Why the source does not matter.
fn outside_all_plans(destination: IpAddr, plan: &Plan) -> Option<Cause> {
    let is_local = match destination {
        IpAddr::V4(to) => to.is_loopback() || to.is_link_local() || to.is_broadcast(),
        IpAddr::V6(to) => to.is_loopback() || to.is_unicast_link_local(),
    };
    if is_local {
        Some(Cause { detail: "no router forwards it".into(), ..Cause::of(Coverage::LastHop) })
    } else if destination.is_multicast() {
        Some(Cause::of(Coverage::Multicast))
    } else if plan.routing.routers().is_empty() {
        Some(Cause::new("unjudged", "the agent has no plan", "`fatih doctor` says why"))
    } else {
        (plan.routing.classes(number(destination)).destination == 0)
            .then(|| Cause::of(Coverage::NoRoute))
    }
}

impl Watching {
    fn new(
        path: Vec<String>,
        duty: &Duty,
        [source, destination]: [IpAddr; 2],
        status: &Status,
        roster: &Roster,
    ) -> Self {
        let segment = status.segments.iter().find(|segment| segment.path == path);
        let exemptions = &duty.exemptions;
        let filters = exemptions.filters.iter().filter(|filter| {
            filter.source.is_none_or(|prefix| prefix.contains(&source))
                && filter.destination.is_none_or(|prefix| prefix.contains(&destination))
        });
        let declared = filters.map(|filter| {
            format!("a router between {}", Exemption::Filter(filter.clone()).describe(roster))
        });
        let narrow = exemptions
            .narrows
            .then(|| format!("fragments, and packets over {} bytes", exemptions.mtu));
        Self {
            path,
            state: segment.map_or(State::Starting, |segment| segment.state),
            reason: segment.and_then(|segment| segment.reason).map(|gap| gap.explain().into()),
            loss_only: duty.bundle.open,
            except: declared.chain(narrow).collect(),
        }
    }
}
