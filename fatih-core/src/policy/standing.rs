//! What this agent makes of each exemption, by the policy file or else by its pins.

use std::collections::BTreeSet;

use ipnet::IpNet;

use super::{Vetting, overlaps::Overlap, statements::Stated};
use crate::{
    routing::Claimed,
    types::{
        Approval, Database, Exemption, Field, Listed, Reference, Roster, RouterId, Settings,
        Shaper, Standing,
    },
};

/// One exemption, and the decision on it.
pub(super) struct Vetted {
    pub router: RouterId,
    pub exemption: Exemption,
    /// Names it as it is in the statement, where a missing route is a route like any other.
    pub reference: Reference,
    pub standing: Standing,
    /// Whether this agent objects to it.
    pub objected: bool,
    /// Whether it is an advertisement that no packet follows, and so only says where some may enter.
    pub idle: bool,
    /// Whether it is an advertisement that its router did not have when it was first met.
    pub added: bool,
}

impl Vetted {
    fn new(router: RouterId, exemption: Exemption, standing: Standing) -> Self {
        let (reference, objected) = (exemption.reference(router), standing == Standing::Unapproved);
        Self { router, exemption, reference, standing, objected, idle: false, added: false }
    }
}

impl Vetting {
    pub(super) fn decide(
        &mut self,
        database: &Database,
        roster: &Roster,
        settings: &Settings,
        overlaps: Vec<Overlap>,
    ) -> Vec<Vetted> {
        self.pin(&overlaps);
        let mut vetted = Vec::new();
        for (router, stated) in self.statements.iter() {
            vetted.extend(self.stated(router, stated, settings));
        }
        for Overlap { router, exemption, newcomer, idle, added } in overlaps {
            let standing = match self.standing(router, &exemption, settings) {
                // The IGP is believed wherever nothing needs approval.
                _ if !settings.needs_approval => Standing::Trusted,
                // The subnet came later, or nobody knows, so this router may be the wronged one.
                Standing::Unapproved if !newcomer && !idle => Standing::Followed,
                standing => standing,
            };
            vetted.push(Vetted { idle, added, ..Vetted::new(router, exemption, standing) });
        }
        if settings.needs_approval {
            self.followed.choose(&mut vetted, database, roster);
            self.pass_over_common_null_routes(&mut vetted, roster);
        }
        vetted
    }

    /// Keeps what the routers did when they were first met.
    fn pin(&mut self, overlaps: &[Overlap]) {
        let super::Kept { file, pins, .. } = &mut self.kept;
        for (router, stated) in self.statements.iter() {
            let completed = stated.addendum.is_some() && self.half_pinned.remove(&router);
            let first = !pins.has_router(router) || completed || self.pins_anew;
            if !first && file.is_none() {
                continue;
            }
            if first && stated.addendum.is_none() {
                self.half_pinned.insert(router);
            }
            // Should the file be taken away, what it approved stays in force.
            let own = overlaps.iter().filter(|overlap| overlap.router == router);
            let habits = stated
                .habits()
                .chain(self.statements.shapers(router))
                .chain(own.map(|overlap| overlap.exemption.clone()));
            let approved = |habit: &Exemption| file.iter().all(|file| file.approves(router, habit));
            pins.replace(
                router,
                habits.filter(approved).filter_map(|h| Approval::of(&h)).collect(),
            );
        }
        for Overlap { router, exemption, .. } in overlaps.iter().filter(|one| !one.newcomer) {
            // A first pin is of the statement, which may be yet to come.
            if file.is_none() && pins.has_router(*router) {
                Approval::of(exemption).into_iter().for_each(|pin| pins.insert(Some(*router), pin));
            }
        }
    }

    fn standing(&self, router: RouterId, exemption: &Exemption, settings: &Settings) -> Standing {
        let super::Kept { file, pins, .. } = &self.kept;
        match file {
            _ if !settings.trust_statements => Standing::Unapproved,
            Some(file) if file.approves(router, exemption) => Standing::Approved,
            _ if !settings.needs_approval || !self.awaited.is_empty() => Standing::Trusted,
            None if pins.approves(router, exemption) => Standing::Pinned,
            // With no file, any real queue excuses.
            None if matches!(exemption, Exemption::Shaper(_)) => Standing::Trusted,
            _ => Standing::Unapproved,
        }
    }

    fn stated(&self, router: RouterId, stated: &Stated, settings: &Settings) -> Vec<Vetted> {
        let vet = |exemption: Exemption| {
            let standing = self.standing(router, &exemption, settings);
            Vetted::new(router, exemption, standing)
        };
        let Stated { statement, addendum } = stated;
        let mut vetted = Vec::new();
        for route in &statement.overrides {
            let exemption = Exemption::Route(route.clone());
            vetted.push(match stated.is_missing(route) {
                true => Vetted {
                    reference: exemption.reference(router),
                    ..vet(Exemption::Missing(route.destination))
                },
                false => vet(exemption),
            });
        }
        vetted.extend(statement.filters.iter().cloned().map(Exemption::Filter).map(vet));
        let mtus = statement.mtus.iter().filter(|mtu| !self.statements.is_confirmed(router, mtu));
        vetted.extend(mtus.copied().map(Exemption::Mtu).map(vet));
        let Some(more) = addendum else { return vetted };

        // The rest changes no plan, so there is nothing to object to.
        let routed: BTreeSet<IpNet> = statement.overrides.iter().map(|r| r.destination).collect();
        let missing = more.missing.iter().filter(|prefix| !routed.contains(prefix));
        let rest = missing.copied().map(Exemption::Missing);
        let rest = rest.chain(self.statements.shapers(router).map(|one| self.bounded(router, one)));
        vetted.extend(rest.map(|exemption| Vetted { objected: false, ..vet(exemption) }));
        let dormant = more.dormant.iter().cloned().map(Exemption::Route);
        let idle = dormant.chain(more.marks_ecn.then_some(Exemption::Rewrite(Field::Ecn)));
        vetted.extend(idle.map(|exemption| Vetted::new(router, exemption, Standing::Dormant)));
        vetted
    }

    /// Gives a shaper whose agent knows no longest wait the one that the file holds it to.
    fn bounded(&self, router: RouterId, exemption: Exemption) -> Exemption {
        match (&self.kept.file, exemption) {
            (Some(file), Exemption::Shaper(shaper)) if shaper.longest_wait_ms.is_none() => {
                let waits = file.shapers(router, shaper.towards).map(|one| one.longest_wait_ms);
                Exemption::Shaper(shaper.waiting(Shaper::longest_wait(waits)))
            }
            (_, other) => other,
        }
    }

    /// Traffic that every router drops never enters a segment, so that needs no entry.
    fn pass_over_common_null_routes(&self, vetted: &mut [Vetted], roster: &Roster) {
        let held = |router: &RouterId| self.statements.of(*router).map(Stated::null_routes);
        let all = roster.0.keys().map(|router| held(router).unwrap_or_default());
        let common = all.reduce(|a, b| &a & &b).unwrap_or_default();
        for one in vetted.iter_mut().filter(|one| one.standing == Standing::Unapproved) {
            if matches!(&one.exemption, Exemption::Route(route) if common.contains(&route.destination))
            {
                one.standing = Standing::Dormant;
            }
        }
    }

    /// The file speaks for the routers that have no agent to state their routes and filters.
    pub(super) fn unstated_by(&self, roster: &Roster) -> Vec<Vetted> {
        let entries = self.kept.file.iter().flat_map(|file| file.entries());
        let vetted = entries.filter_map(|(router, approval)| {
            let router = router.filter(|&router| !roster.contains(router))?;
            Some(Vetted::new(router, approval.widest_use()?, Standing::Approved))
        });
        vetted.collect()
    }
}

/// The prefixes of the `chosen` overlaps, with their routers.
pub(super) fn claims(vetted: &[Vetted], chosen: impl Fn(&Vetted) -> bool) -> Claimed {
    let claims = vetted.iter().filter(|one| chosen(one)).filter_map(|one| match one.exemption {
        Exemption::Overlap { prefix, .. } => Some((prefix, one.router)),
        _ => None,
    });
    claims.collect()
}

/// All exemptions once each, by router.
pub(super) fn listed(vetted: Vec<Vetted>, mut all: Vec<Listed>) -> Vec<Listed> {
    all.extend(vetted.into_iter().map(|Vetted { router, exemption, standing, .. }| Listed {
        router,
        exemption,
        standing,
        packets: None,
    }));
    all.sort_by(|a, b| (a.router, &a.exemption).cmp(&(b.router, &b.exemption)));
    all.dedup_by(|a, b| (a.router, &a.exemption) == (b.router, &b.exemption));
    all
}
