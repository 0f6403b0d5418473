//! Counts the packets that this router sends where no segment follows them: into a neighbour's
//! honoured routes, and to or from addresses that a router has claimed without approval.
//!
//! The IGP has every router follow such a claim, so the plan must too, and it has the traffic end
//! at the claimant. That any is sent there is the evidence.

use std::{collections::BTreeMap, sync::Arc};

use fatih_common::slot::Coverage;
use rustc_hash::FxHashMap;

use super::{
    context::{Context, Counts},
    slots::Slots,
};
use crate::{
    routing::{Node, Routing},
    segment::{Bundle, Crossing, Duty, Exemptions, Plan, Role},
    types::{Alarm, Evidence, Exemption, Kind, Override, Path, RouterId, Tally, span},
    wire::MAX_QUOTED,
};

/// The most routes that are counted.
const ROUTES: usize = 256;
/// A claim is suspected once it has taken this many packets, in this many rounds.
const PACKETS: u64 = 5;
const ROUNDS: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    /// A neighbour's route that may end the traffic.
    Route(RouterId, Override),
    /// Traffic to the `claimant`'s addresses, which would otherwise take `segment`.
    To { claimant: RouterId, segment: Path },
    /// Traffic from them, which no segment expects.
    From { claimant: RouterId, segment: Path },
}

struct Meter {
    slot: u16,
    /// The slot's counter when it was last read.
    read: Option<u64>,
    packets: u64,
    /// What it has counted since the last alarm, and in how many rounds.
    pending: (u64, u32),
}

#[derive(Default)]
pub(super) struct Meters(BTreeMap<Subject, Meter>);

/// The pairs of classes that one meter counts, on the link to `neighbour`.
struct Reach {
    subject: Subject,
    neighbour: RouterId,
    sources: Vec<u16>,
    destinations: Vec<u16>,
}

impl Meters {
    /// Gives `plan` with the meters as further duties, whose slots it adds to `numbers`.
    pub fn lay(
        &mut self,
        plan: &Arc<Plan>,
        me: RouterId,
        slots: &mut Slots,
        numbers: &mut Vec<Option<u16>>,
    ) -> Arc<Plan> {
        let mut old = std::mem::take(&mut self.0);
        let routing = &plan.routing;
        let reaches: Vec<_> = claims(routing, me).into_iter().chain(routes(routing, me)).collect();
        let mut metered = plan.clone();
        for reach in &reaches {
            if !self.0.contains_key(&reach.subject) {
                let new = |slot| Meter { slot, read: None, packets: 0, pending: (0, 0) };
                let meter = old.remove(&reach.subject).or_else(|| slots.allocate_meter().map(new));
                self.0.extend(meter.map(|meter| (reach.subject.clone(), meter)));
            }
            numbers.push(self.0.get(&reach.subject).map(|meter| meter.slot));
            add(Arc::make_mut(&mut metered), plan.duties.len(), me, reach);
        }
        old.into_values().for_each(|meter| slots.free(meter.slot));
        metered
    }

    /// Reads the counters. At a round's end, gives the alarms about claims that take traffic.
    pub fn poll(&mut self, cx: Context, round_due: bool, counts: Counts) -> Vec<Alarm> {
        let mut alarms = Vec::new();
        for (subject, meter) in self.0.iter_mut().filter(|(_, m)| round_due || m.read.is_none()) {
            let counter = counts(meter.slot).packets;
            let more = counter.wrapping_sub(meter.read.replace(counter).unwrap_or(counter));
            meter.packets = meter.packets.saturating_add(more);
            meter.pending =
                (meter.pending.0.saturating_add(more), meter.pending.1 + u32::from(more > 0));
            if meter.pending.0 >= PACKETS && meter.pending.1 >= ROUNDS {
                alarms.extend(alarm(cx, subject, std::mem::take(&mut meter.pending)));
            }
        }
        alarms
    }

    /// The packets that were sent into an exemption of `router`'s, if they are counted. All of one
    /// router's claims are counted together.
    pub fn packets(&self, router: RouterId, exemption: &Exemption, refused: bool) -> Option<u64> {
        match exemption {
            Exemption::Route(route) => {
                Some(self.0.get(&Subject::Route(router, route.clone()))?.packets)
            }
            Exemption::Overlap { .. } if refused => {
                let own = self.0.iter().filter(|(subject, _)| {
                    matches!(subject, Subject::To { claimant, .. } if *claimant == router)
                });
                own.map(|(_, meter)| meter.packets).reduce(u64::saturating_add)
            }
            _ => None,
        }
    }
}

fn alarm(cx: Context, subject: &Subject, (sent, rounds): (u64, u32)) -> Option<Alarm> {
    let (claimant, segment, kind, lost) = match subject {
        Subject::Route(..) => return None,
        Subject::To { claimant, segment } => (*claimant, segment, Kind::Loss, sent),
        Subject::From { claimant, segment } => (*claimant, segment, Kind::Evasion, 0),
    };
    let neighbours = cx.topology.routing().neighbours(claimant);
    let claims = cx.vetting.claims(claimant);
    let claims =
        claims.filter(|claim| !cx.vetting.tolerates_claim(cx.now, claim, &neighbours, cx.settings));
    let stated = Vec::from_iter(claims.take(MAX_QUOTED).map(|c| (claimant, c.exemption.clone())));
    let stated = Some(cx.vetting.quote(&stated, true, cx.peers.roster(), cx.settings)?);
    let tally = Tally { rounds: rounds.into(), sent, lost, ..Tally::default() };
    let alarm = Alarm::new(vec![segment.clone()], kind, cx.settings.round * rounds);
    Some(Alarm { evidence: Evidence { tally, ..Evidence::default() }, stated, ..alarm })
}

fn claims(routing: &Routing, me: RouterId) -> Vec<Reach> {
    let mut reaches = Vec::new();
    let Some(here) = routing.node(me) else { return reaches };
    let hop = |class: u16, node: Node| Some(routing.way(0, class)?.hop(node));
    let next = |class, node| hop(class, node).map_or(&[][..], |hop| &hop.next);
    let (sources, destinations) =
        (0..routing.sources.len() as u16, 1..routing.destinations.len() as u16);
    for (class, to) in (0..).zip(&routing.destinations) {
        let Some(node) = to.claimed_by.filter(|&node| next(class, node).is_empty()) else {
            continue;
        };
        let claimant = routing.router(node);
        for &first in next(class, here) {
            let neighbour = routing.router(first);
            // A claimant with no router beyond it can only be a segment's last.
            let segment = match beyond(routing, neighbour, claimant) {
                _ if first == node => {
                    beyond(routing, me, claimant).map(|far| vec![me, claimant, far])
                }
                None if next(class, first) == [node] => Some(vec![me, neighbour, claimant]),
                _ => None,
            };
            reaches.extend(segment.map(|segment| Reach {
                subject: Subject::To { claimant, segment },
                neighbour,
                sources: sources.clone().collect(),
                destinations: vec![class],
            }));
        }
    }
    for (class, from) in (0..).zip(&routing.sources) {
        let Some(node) = from.claimed_by.filter(|_| !from.entries.contains(&here)) else {
            continue;
        };
        let mut onward = BTreeMap::<_, Vec<_>>::new();
        for to in destinations.clone().filter(|&to| next(to, here).contains(&node)) {
            next(to, node)
                .first()
                .into_iter()
                .for_each(|&far| onward.entry(far).or_default().push(to));
        }
        let claimant = routing.router(node);
        reaches.extend(onward.into_iter().filter(|&(far, _)| far != here).map(
            |(far, destinations)| Reach {
                subject: Subject::From {
                    claimant,
                    segment: vec![me, claimant, routing.router(far)],
                },
                neighbour: claimant,
                sources: vec![class],
                destinations,
            },
        ));
    }
    reaches
}

/// A neighbour of `router` other than the one `before` it.
fn beyond(routing: &Routing, before: RouterId, router: RouterId) -> Option<RouterId> {
    routing.neighbours(router).into_iter().find(|&far| far != before)
}

/// The neighbours' routes that may end traffic, the narrowest first.
fn routes(routing: &Routing, me: RouterId) -> Vec<Reach> {
    let stated = routing.neighbours(me).into_iter().flat_map(|neighbour| {
        let overrides =
            routing.world().statements.get(&neighbour).into_iter().flat_map(|s| &s.overrides);
        overrides.filter(|route| route.exits).map(move |route| (neighbour, route))
    });
    let mut stated: Vec<_> = stated.take(ROUTES).collect();
    stated.sort_by_key(|(_, route)| {
        std::cmp::Reverse((route.destination.prefix_len(), route.source))
    });
    let classes = |prefix, class: fn(crate::routing::Range) -> u16| {
        let addresses = routing.one_of_each(span(prefix), class).into_iter();
        addresses.map(|address| class(routing.classes(address))).collect()
    };
    let reach = |(neighbour, route): (RouterId, &Override)| Reach {
        subject: Subject::Route(neighbour, route.clone()),
        neighbour,
        sources: match route.source {
            Some(source) => classes(source, |range| range.source),
            None => (0..routing.sources.len() as u16).collect(),
        },
        destinations: classes(route.destination, |range| range.destination),
    };
    stated.into_iter().map(reach).collect()
}

/// Adds a meter to `plan`, in which the duties from `first_meter` on are meters.
fn add(plan: &mut Plan, first_meter: usize, me: RouterId, reach: &Reach) {
    let (duty, neighbour) = (plan.duties.len() as u32, reach.neighbour);
    plan.duties.push(Duty {
        bundle: Arc::new(Bundle::new(vec![vec![me, neighbour]], false)),
        role: Role::Sender,
        exemptions: Exemptions { mtu: u16::MAX.into(), narrows: false, filters: Vec::new() },
        traffic: 0,
    });
    let mut with_meter = |number: u32| {
        let mut profile = plan.profiles[number as usize].clone();
        let place =
            profile.crossings.binary_search_by_key(&(neighbour, true), |c| (c.neighbour, c.egress));
        match (&reach.subject, place) {
            (Subject::From { .. }, Err(at)) => {
                let (coverage, duties) = (Coverage::Stray, vec![duty]);
                profile
                    .crossings
                    .insert(at, Crossing { neighbour, egress: true, coverage, duties });
            }
            (Subject::From { .. }, Ok(_)) | (_, Err(_)) => return number,
            (subject, Ok(at)) => {
                let Crossing { coverage, duties, .. } = &mut profile.crossings[at];
                let exempt = *coverage == Coverage::Override && duties.is_empty();
                if duties.last().is_some_and(|&last| last as usize >= first_meter)
                    || matches!(subject, Subject::Route(..)) && !exempt
                {
                    return number;
                }
                duties.push(duty);
            }
        }
        plan.profiles.push(profile);
        plan.profiles.len() as u32 - 1
    };
    let mut replaced = FxHashMap::default();
    for &source in &reach.sources {
        for &destination in &reach.destinations {
            let cell =
                &mut plan.cells[usize::from(source) * plan.stride + usize::from(destination)];
            *cell = *replaced.entry(*cell).or_insert_with_key(|&number| with_meter(number));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        routing::{Cache, Claimed, World},
        testing::{DIAMOND, diamond, id, path},
        types::{Statement, number},
    };

    /// Lays router 1's meters, and gives the slots that its packets for `to` reach, with their subjects.
    fn metered(
        meters: &mut Meters,
        slots: &mut Slots,
        world: (World, Claimed),
        to: u8,
    ) -> Vec<Subject> {
        let routing = Cache::default().routing(world.0, &world.1).unwrap();
        let plan = Arc::new(Plan::new(routing, id(1), 1).unwrap());
        let mut numbers = vec![None; plan.duties.len()];
        let plan = meters.lay(&plan, id(1), slots, &mut numbers);
        assert_eq!(numbers.len(), plan.duties.len());
        let profile = plan.profile(number(id(1).0.into()), number(id(to).0.into())).unwrap();
        let duties = profile.crossings.iter().flat_map(|crossing| &crossing.duties);
        let reached = Vec::from_iter(duties.filter_map(|&duty| numbers[duty as usize]));
        let own = meters.0.iter().filter(|(_, meter)| reached.contains(&meter.slot));
        own.map(|(subject, _)| subject.clone()).collect()
    }

    #[test]
    fn a_neighbours_null_route_has_a_meter_for_just_its_traffic_while_it_is_honoured() {
        let destination = "10.0.0.3/32".parse().unwrap();
        let route =
            Override { source: None, destination, next: vec![], exits: true, certain: true };
        let statement = Statement { overrides: vec![route.clone()], ..Statement::default() };
        let plain = diamond().world().clone();
        let world = World { statements: [(id(2), Arc::new(statement))].into(), ..plain.clone() };
        let (mut meters, mut slots) = Default::default();
        let mut lay = |world: &World, to| {
            metered(&mut meters, &mut slots, (world.clone(), Claimed::new()), to)
        };
        assert_eq!(lay(&world, 3), [Subject::Route(id(2), route.clone())]);
        assert_eq!([lay(&world, 2), lay(&plain, 3)], [[], []]);
        assert_eq!(meters.packets(id(2), &Exemption::Route(route), false), None);
        assert_eq!((slots.allocate(), slots.allocate()), (Some(0), Some(1)), "a slot leaked");
    }

    #[test]
    fn a_claim_is_metered_on_a_segment_through_its_author_or_failing_that_up_to_it() {
        for (links, claimant) in [(&DIAMOND[..], 2), (&DIAMOND[..2], 3)] {
            let world =
                World { database: crate::testing::database(links), ..diamond().world().clone() };
            let claimed = [(std::net::IpAddr::from(id(claimant).0).into(), id(claimant))].into();
            let found =
                metered(&mut Meters::default(), &mut Slots::default(), (world, claimed), claimant);
            assert_eq!(found, [Subject::To { claimant: id(claimant), segment: path(&[1, 2, 3]) }]);
        }
    }
}
