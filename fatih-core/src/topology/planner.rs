//! From all that is known to a routing and a plan that fit the tables.

use std::{collections::BTreeSet, sync::Arc};

use crate::{
    peers::Absent,
    routing::{Cache, Claimed, Routing, TooLarge, World},
    segment::Plan,
    types::{Database, Gap, Last, LogEntry, Path, RouterId, Statement, Time, ms},
};

/// What was given up to fit the tables.
#[derive(Default)]
struct Sacrifices {
    /// The routers whose statements were summed up.
    summed: Vec<RouterId>,
    foreign_areas: bool,
    everything: bool,
}

pub(super) struct Planner {
    cache: Cache,
    plan: Arc<Plan>,
    digest: u64,
    claimed: Claimed,
    computed: Last,
    given_up: Sacrifices,
}

impl Planner {
    pub fn new(cache: Cache) -> Self {
        let (plan, claimed, computed, given_up) = Default::default();
        Self { cache, plan, digest: 0, claimed, computed, given_up }
    }

    /// Plans for `world`, unless that is what the plan is for. Gives the log's lines on what
    /// newly does not fit.
    ///
    /// What others have said must not blind this router. If the whole is too large, the longest
    /// statements are summed up, and then all but its `own` areas are left out.
    pub fn plan(
        &mut self,
        now: Time,
        (mut world, claimed): (World, &Claimed),
        own: &Database,
        me: RouterId,
        k: u8,
    ) -> Option<Vec<LogEntry>> {
        let digest = world.digest();
        if (digest, claimed) == (self.digest, &self.claimed) {
            return None;
        }
        (self.digest, self.claimed) = (digest, claimed.clone());
        self.computed.set(now);
        let with =
            |world: &World, claimed| Plan::new(self.cache.routing(world.clone(), claimed)?, me, k);
        let none = Claimed::new();
        let attempt = |world: &World| match with(world, claimed) {
            Err(_) if !claimed.is_empty() => with(world, &none),
            plan => plan,
        };
        let (mut plan, mut given_up) = (attempt(&world), Sacrifices::default());
        for most in [256, 32, 2] {
            if plan.is_ok() {
                break;
            }
            let known = given_up.summed.len();
            for (&router, long) in
                world.statements.iter_mut().filter(|s| s.1.overrides.len() > most)
            {
                *long = Arc::new(long.summed_up());
                given_up.summed.push(router);
            }
            if given_up.summed.len() > known {
                plan = attempt(&world);
            }
        }
        given_up.foreign_areas = plan.is_err() && world.database != *own;
        if given_up.foreign_areas {
            world.database.clone_from(own);
            plan = attempt(&world);
        }
        given_up.everything = plan.is_err();
        let notices = given_up.news(&self.given_up, plan.as_ref().err());
        (self.plan, self.given_up) = (Arc::new(plan.unwrap_or_default()), given_up);
        Some(notices)
    }

    /// Changes `world` so that it asks nothing new of the agents that are down.
    ///
    /// Were the others to begin or end a detour that needs such a router's rules to change,
    /// packets could circle between the two.
    pub fn spare_the_absent(&self, mut world: World, absent: &Absent) -> World {
        let held: BTreeSet<_> = absent.values().flatten().cloned().collect();
        if world.avoid.is_empty() && held.is_empty() {
            return world;
        }
        for (router, _) in absent.iter().filter(|(_, paths)| paths.is_empty()) {
            world.statements.entry(*router).and_modify(|statement| {
                *statement = Arc::new(Statement { steers: false, ..Statement::clone(statement) })
            });
        }
        if held.is_empty() || held == world.avoid {
            return world;
        }
        let their_rules = |avoid: &BTreeSet<Path>| {
            let routing = self.routing(World { avoid: avoid.clone(), ..world.clone() }).ok()?;
            Some(absent.keys().map(|&router| routing.steering(router)).collect::<Vec<_>>())
        };
        let installed = their_rules(&held);
        let choices = [world.avoid.clone(), &world.avoid | &held];
        let fitting = choices.into_iter().find(|avoid| their_rules(avoid) == installed);
        World { avoid: fitting.unwrap_or(held), ..world }
    }

    /// The routes with these `copies` in place of the plan's areas.
    pub fn routing_with(&self, copies: &Database) -> Option<Arc<Routing>> {
        let mut world = self.plan.routing.world().clone();
        world.database.extend(copies.clone());
        self.routing(world).ok()
    }

    fn routing(&self, world: World) -> Result<Arc<Routing>, TooLarge> {
        self.cache.routing(world, &self.claimed)
    }

    /// The work grows with the square of the network, and a liar must not be able to fill the
    /// time with it.
    pub fn is_resting(&self, now: Time) -> bool {
        self.computed.within(ms(50 + self.plan.routing.routers().len().pow(2) as u64 / 300), now)
    }

    pub fn current(&self) -> &Arc<Plan> {
        &self.plan
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn is_too_large(&self) -> bool {
        self.given_up.everything
    }
}

impl Sacrifices {
    fn news(&self, before: &Self, error: Option<&TooLarge>) -> Vec<LogEntry> {
        const SUMMED: &str =
            "it reports more routes outside the IGP than fit, so no traffic through it is watched";
        const FOREIGN: &str = "the areas that other agents offer do not fit, and are left out";
        let summed = self.summed.iter().filter(|router| !before.summed.contains(router));
        let mut news: Vec<_> = summed
            .map(|&router| LogEntry::unwatched(Gap::TooLarge, Some(router), SUMMED))
            .collect();
        if self.foreign_areas && !before.foreign_areas {
            news.push(LogEntry::unwatched(Gap::TooLarge, None, FOREIGN));
        }
        if let Some(error) = error
            && !before.everything
        {
            news.push(LogEntry::unwatched(Gap::TooLarge, None, error.to_string()));
        }
        news
    }
}
