//! Works out one router's plan, for every pair of classes whose traffic may pass it.

use std::sync::Arc;

use fatih_common::{slot::Coverage, table::WORDS};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    Bundle, Crossing, Duty, Exemptions, Plan, Profile, Role,
    trace::{Tracer, Trails},
};
use crate::{
    identity::RouterId,
    routing::{Node, Routing, TooLarge, Way},
    wire,
};

/// The kernel's table also holds the ranges and the profiles.
const MAX_CELLS: usize = WORDS * 3 / 4;

struct Planner<'a> {
    routing: &'a Routing,
    me: Node,
    longest: usize,
    duties: Vec<Duty>,
    duty_numbers: FxHashMap<(Trails, bool), u32>,
    profiles: Vec<Profile>,
    profile_numbers: FxHashMap<Profile, u32>,
}

impl Plan {
    /// The plan of `router`, for segments of up to `k` + 2 routers.
    pub fn new(routing: Arc<Routing>, router: RouterId, k: u8) -> Result<Self, TooLarge> {
        let stride = routing.destinations.len();
        if stride * routing.sources.len() > MAX_CELLS {
            return Err(TooLarge { what: "pairs of address classes", limit: MAX_CELLS });
        }
        let mut cells = vec![0; stride * routing.sources.len()];
        let mut planner = Planner {
            routing: &routing,
            me: routing.node(router).unwrap_or(Node::MAX),
            longest: usize::from(k) + 2,
            duties: Vec::new(),
            duty_numbers: FxHashMap::default(),
            profiles: vec![Profile::default()],
            profile_numbers: FxHashMap::from_iter([(Profile::default(), 0)]),
        };
        let mut traffic = Vec::new();
        for destination in (1..stride).filter(|_| routing.node(router).is_some()) {
            let digest = routing.destinations[destination].digest;
            planner.column(destination as u16, |source, profile| {
                cells[usize::from(source) * stride + destination] = profile;
                if traffic.len() <= profile as usize {
                    traffic.resize(profile as usize + 1, 0u64);
                }
                let share = routing.sources[usize::from(source)].digest.wrapping_mul(digest);
                traffic[profile as usize] = traffic[profile as usize].wrapping_add(share);
            });
        }
        let Planner { mut duties, profiles, .. } = planner;
        for (profile, share) in profiles.iter().zip(traffic) {
            let mut own: Vec<_> = profile.crossings.iter().flat_map(|c| &c.duties).collect();
            own.sort_unstable();
            own.dedup();
            for &duty in own {
                let duty = &mut duties[duty as usize];
                duty.traffic = duty.traffic.wrapping_add(share);
            }
        }
        Ok(Self { routing, duties, profiles, cells, stride })
    }
}

impl Planner<'_> {
    /// Gives `assign` the profile of each source whose traffic to `destination` may pass here.
    fn column(&mut self, destination: u16, mut assign: impl FnMut(u16, u32)) {
        let routing = self.routing;
        let Some(usual) = routing.way(0, destination) else { return };
        let profile = self.unknown_source(usual);
        assign(0, profile);

        let mut before = vec![SmallVec::<[Node; 4]>::new(); routing.routers().len()];
        for from in 0..before.len() as Node {
            usual.hop(from).next.iter().for_each(|&to| before[usize::from(to)].push(from));
        }
        // How many hops each router upstream is from here, at the least.
        let mut upstream = vec![usize::MAX; before.len()];
        upstream[usize::from(self.me)] = 0;
        let mut queue = std::collections::VecDeque::from([self.me]);
        while let Some(node) = queue.pop_front() {
            for &from in &before[usize::from(node)] {
                if upstream[usize::from(from)] == usize::MAX {
                    upstream[usize::from(from)] = upstream[usize::from(node)] + 1;
                    queue.push_back(from);
                }
            }
        }

        let mut reached = Vec::new();
        let mut known = FxHashMap::<SmallVec<[Node; 16]>, u32>::default();
        for (source, class) in (0..).zip(&routing.sources).skip(1) {
            let Some(way) = routing.way(source, destination) else { continue };
            let passes =
                way.entries.iter().any(|&entry| upstream[usize::from(entry)] != usize::MAX);
            if class.family != way.destination.family || !passes && way.patches.is_empty() {
                continue;
            }
            way.reach(&mut reached);
            let Some(here) = reached.iter().position(|&node| node == self.me) else { continue };
            // Sources that come down one single path share a profile with all others that end
            // that path alike, which is most of them.
            let plain = way.patches.is_empty()
                && way.entries.len() == 1
                && reached[..here].iter().all(|&node| way.hop(node).next.len() == 1);
            let tracer = Tracer { way, reached: &reached };
            let profile = if plain {
                let approach = reached[here.saturating_sub(self.longest - 1)..here].into();
                *known.entry(approach).or_insert_with(|| self.profile(&tracer))
            } else {
                self.profile(&tracer)
            };
            assign(source, profile);
        }
    }

    fn unknown_source(&mut self, way: Way) -> u32 {
        let crossing = |&next: &Node| Crossing {
            neighbour: self.routing.router(next),
            egress: true,
            coverage: if way.hop(next).next.is_empty() {
                Coverage::LastHop
            } else {
                Coverage::UnknownSource
            },
            duties: Vec::new(),
        };
        let crossings = way.hop(self.me).next.iter().map(crossing).collect();
        self.number(Profile { enters: false, crossings })
    }

    fn profile(&mut self, tracer: &Tracer) -> u32 {
        let me = self.me;
        let mut crossings = Vec::new();
        for &next in &tracer.way.hop(me).next {
            let mut crossing = self.crossing(next, true);
            for length in 3..=self.longest {
                match tracer.bundle((me, next), length) {
                    Ok(bundle) => crossing.duties.push(self.duty(bundle, Role::Sender)),
                    Err(gap) if length == 3 => crossing.coverage = gap,
                    Err(Coverage::LastHop) => break,
                    Err(_) => {}
                }
            }
            crossings.push(crossing);
        }
        for previous in tracer.before(me) {
            let mut crossing = self.crossing(previous, false);
            for length in 3..=self.longest {
                let (firsts, _) = tracer.backward((previous, me), length);
                if let Some(bundle) =
                    firsts.iter().find_map(|&link| tracer.bundle(link, length).ok())
                {
                    crossing.duties.push(self.duty(bundle, Role::Receiver));
                }
            }
            crossings.push(crossing);
        }
        crossings.sort_unstable_by_key(|crossing| (crossing.neighbour, crossing.egress));
        self.number(Profile { enters: tracer.way.entries.contains(&me), crossings })
    }

    fn crossing(&self, neighbour: Node, egress: bool) -> Crossing {
        let neighbour = self.routing.router(neighbour);
        Crossing { neighbour, egress, coverage: Coverage::Unjudged, duties: Vec::new() }
    }

    fn number(&mut self, profile: Profile) -> u32 {
        *self.profile_numbers.entry(profile).or_insert_with_key(|profile| {
            self.profiles.push(profile.clone());
            self.profiles.len() as u32 - 1
        })
    }

    fn duty(&mut self, bundle: (Trails, bool), role: Role) -> u32 {
        *self.duty_numbers.entry(bundle).or_insert_with_key(|(trails, open)| {
            let path =
                |trail: &[Node]| trail.iter().map(|&node| self.routing.router(node)).collect();
            let bundle = Bundle::new(trails.iter().map(|trail| path(trail)).collect(), *open);
            let exemptions = Exemptions::new(self.routing, &bundle);
            let traffic = wire::digest(&exemptions);
            self.duties.push(Duty { bundle: Arc::new(bundle), role, exemptions, traffic });
            self.duties.len() as u32 - 1
        })
    }
}
