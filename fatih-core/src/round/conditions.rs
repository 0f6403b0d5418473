//! What a judge is told of the other parts: the network around its bundle, and the policy.

use std::{collections::BTreeSet, time::Duration};

use fatih_common::record::Record;

use super::{
    context::Context,
    judge::{Account, Alibi, Classes, Conditions, Obstacle, Strays},
};
use crate::{
    policy::Dispute,
    routing::{Routing, Traffic, Way},
    segment::Bundle,
    topology::{Change, LONG_SETTLE, SLOW_SETTLE},
    types::{
        Accusation, Exemption, Field, Flow, Gap, Kind, LONGEST_WAIT, Last, Policy, Reference,
        RouterId, Settings, Shaper, SummaryKind, Time, links, ms, number,
    },
    wire::{Detail, MAX_QUOTED, Pulse, Remark, Shape},
};

pub(super) struct BundleConditions<'a> {
    cx: Context<'a>,
    bundle: &'a Bundle,
    ends: &'a [RouterId],
    /// When the bundle's traffic last changed.
    changed: Last,
    policy: Option<&'a Policy>,
    /// The exemptions that its traffic is watched in spite of, each with whether it is tolerated.
    disputes: Vec<(&'a Dispute, bool)>,
}

impl<'a> BundleConditions<'a> {
    pub fn new(cx: Context<'a>, bundle: &'a Bundle, ends: &'a [RouterId], changed: Last) -> Self {
        let Context { now, settings, vetting, .. } = cx;
        let disputes = vetting.disputes(now, &bundle.paths, settings).into_iter();
        let disputes = disputes.map(|one| (one, vetting.tolerates(now, one, ends, settings)));
        let policy = vetting.in_force(now, ends, settings);
        Self { cx, bundle, ends, changed, policy, disputes: disputes.collect() }
    }

    /// The neighbours of `middle` that are not in the bundle, and so are not in league with it.
    fn outsiders(&self, middle: RouterId) -> impl Iterator<Item = RouterId> {
        let neighbours = self.cx.topology.routing().neighbours(middle).into_iter();
        neighbours.filter(|router| !self.bundle.paths.iter().any(|path| path.contains(router)))
    }

    /// The pulse of a router between, unless its agent may have missed some of what is being judged.
    fn witness(&self, middle: RouterId) -> Option<&'a Pulse> {
        let steady = self.cx.peers.is_steady(self.cx.now, middle, self.cx.patience());
        if steady { self.cx.pulse(middle) } else { None }
    }

    /// Whether a suspicion can name those too.
    fn can_widen(&self) -> bool {
        self.bundle.widened(self.cx.topology.routing()).is_some()
    }

    /// Whether `router` names the class of `flow`'s source, or any, among its strays.
    fn says_strays(&self, router: RouterId, flow: Option<&Flow>) -> bool {
        let routing = self.cx.topology.routing();
        let name =
            flow.map(|flow| routing.source_name(routing.classes(number(flow.source)).source));
        let said = |waited| {
            let mut strays =
                self.cx.peers.strays((self.cx.now, self.cx.settings.round), router, waited);
            strays.any(|stray| name.is_none_or(|name| name == stray))
        };
        said(LONGEST_WAIT) && (said(Duration::ZERO) || self.classes() == Classes::Long)
    }

    /// The routers between that report strays which no outsider has passed to them.
    pub fn alone_with_strays(&self) -> Vec<RouterId> {
        let says = |router| self.says_strays(router, None);
        let middles = self.bundle.middles().into_iter();
        middles.filter(|&middle| says(middle) && !self.outsiders(middle).any(says)).collect()
    }

    /// Whether forged packets may have joined at `middle`, by more than its own word.
    fn admits_strays(&self, middle: RouterId, flow: Option<&Flow>) -> bool {
        let Some(policy) = self.policy.filter(|_| self.cx.settings.needs_approval) else {
            return true;
        };
        let routing = self.cx.topology.routing();
        let leads_there = |edge: RouterId| {
            let Some(flow) = flow else { return true };
            let way = routing.way_between(number(flow.source), number(flow.destination));
            let (entries, mut reached) = (Vec::from_iter(routing.node(edge)), Vec::new());
            way.into_iter().for_each(|way| Way { entries: &entries, ..way }.reach(&mut reached));
            reached.iter().any(|&node| routing.router(node) == middle)
        };
        // A claim to a host's address makes a stray of all that the host itself sends.
        let claimed = match flow.map(|flow| routing.classes(number(flow.source)).source) {
            Some(class) => {
                routing.sources.get(usize::from(class)).is_some_and(|s| s.claimed_by.is_some())
            }
            None => routing.sources.iter().any(|source| source.claimed_by.is_some()),
        };
        let mut edges = routing.routers().iter().copied().filter(|edge| !self.ends.contains(edge));
        claimed
            || self.outsiders(middle).any(|outsider| self.says_strays(outsider, flow))
            || edges
                .any(|edge| policy.approves(edge, &Exemption::ForgedSources) && leads_there(edge))
            || !self.can_widen()
    }

    /// From when on a change may have moved a packet.
    fn unsettled_since(&self, detail: &Detail) -> Time {
        self.cx.now - ms(detail.age_ms.into()) - self.cx.settle_time(self.bundle)
    }

    fn is_disputed(&self, router: RouterId) -> bool {
        let Context { now, topology, settings, .. } = self.cx;
        let lately = now - self.cx.settle_time(self.bundle) - settings.round * 2;
        topology.disputed_since(router).is_some() || topology.former_view(router, lately).is_some()
    }

    fn is_unprompted(&self) -> bool {
        self.cx.topology.history().igp_changes(self.cx.now - LONG_SETTLE) == 0
    }
}

fn traffic(detail: &Detail) -> Traffic {
    let Shape { len, flags, .. } = detail.shape();
    Traffic::Packet { flow: detail.flow, len, fragment: flags & Record::FRAGMENT != 0 }
}

impl Conditions for BundleConditions<'_> {
    fn settings(&self) -> &Settings {
        self.cx.settings
    }

    fn obstacle(&self) -> Option<Obstacle> {
        let Context { now, peers, topology, .. } = self.cx;
        if topology.disturbed(now, &self.bundle.paths, now - SLOW_SETTLE, peers) {
            return Some(Obstacle { gap: Gap::Disturbed, dodged: true });
        }
        // Counters cannot tell the packets that are tolerated from the others.
        if self.cx.settings.summary == SummaryKind::Flow && self.disputes.iter().any(|one| one.1) {
            return Some(Obstacle { gap: Gap::Declared, dodged: false });
        }
        // A router between may have been told something else. It gets the benefit of the doubt
        // until it has shown its copy, or for as long as the IGP could take to deliver an LSA.
        let doubted = |&middle: &RouterId| {
            topology.disputed_since(middle).is_some_and(|since| now - since < LONG_SETTLE)
                && self.cx.alternative(middle).is_none()
        };
        let doubt = self.bundle.middles().iter().any(doubted);
        doubt.then(|| Obstacle { gap: Gap::ViewsDiffer, dodged: self.is_unprompted() })
    }

    fn settling(&self) -> bool {
        self.cx.settling(self.bundle, self.changed)
    }

    fn rerouted(&self, detail: &Detail) -> bool {
        let (cx, packet, routing) = (self.cx, traffic(detail), self.cx.topology.routing());
        let differs = |other: &Routing| other.signature(packet) != routing.signature(packet);
        let since = self.unsettled_since(detail);
        let views = |middle| [cx.alternative(middle), cx.topology.former_view(middle, since)];
        cx.topology.history().changed(routing, packet, since)
            || self.bundle.middles().into_iter().flat_map(views).flatten().any(differs)
    }

    fn rerouted_while_waiting(&self, detail: &Detail) -> bool {
        let (topology, seen) = (self.cx.topology, self.cx.now - ms(detail.age_ms.into()));
        topology.history().changed(topology.routing(), traffic(detail), seen - LONGEST_WAIT)
    }

    fn flapped(&self) -> bool {
        self.cx.flapped(self.bundle)
    }

    fn restated(&self) -> bool {
        self.is_unprompted() && self.flapped()
    }

    fn flapped_under(&self, detail: &Detail) -> bool {
        let (topology, since) = (self.cx.topology, self.unsettled_since(detail));
        let routers: BTreeSet<_> = self.bundle.paths.iter().flatten().copied().collect();
        let theirs = |change: &Change| change.is_by(&routers);
        topology.history().changed_only_by(theirs, topology.routing(), traffic(detail), since)
    }

    fn stirred_under(&self, detail: &Detail) -> bool {
        let Context { topology, vetting, .. } = self.cx;
        let middles = self.bundle.middles();
        // Hosts can make a router's prefixes come and go, but not those of another router.
        let stirs = |change: &Change| {
            middles.iter().any(|&middle| {
                change.involves(middle)
                    || change.is_advertised_by(middle) && vetting.has_claimed(middle)
            })
        };
        let since = self.unsettled_since(detail);
        topology.history().changed_only_by(stirs, topology.routing(), traffic(detail), since)
            && self.can_widen()
    }

    fn is_blind_to_offloads(&self) -> bool {
        self.ends.iter().any(|&end| self.cx.vetting.is_blind_to_offloads(end))
    }

    fn dissents_alone(&self) -> bool {
        let alone = |&middle: &RouterId| {
            self.is_disputed(middle) && !self.outsiders(middle).any(|other| self.is_disputed(other))
        };
        self.bundle.middles().iter().any(alone) && self.is_unprompted() && self.can_widen()
    }

    fn agreed(&self) -> bool {
        // Any router can state and withdraw so fast that only one end plans for it in between.
        let mut stirring = self.cx.vetting.stirring(self.cx.now - LONG_SETTLE);
        stirring.all(|router| self.bundle.paths.iter().any(|path| path.contains(&router)))
            && self.cx.agreed(self.ends)
    }

    fn strayed(&self, flow: Option<&Flow>) -> Strays {
        let (cx, says) = (self.cx, |router| self.says_strays(router, flow));
        let word = |middle: RouterId| match cx.peers.roster().contains(middle) {
            true if !cx.settings.trust_statements => Strays::None,
            true if !says(middle) && self.witness(middle).is_some() => Strays::None,
            true if !self.admits_strays(middle, flow) => Strays::Unwatched,
            true if says(middle) => Strays::Seen,
            true => Strays::Unknown,
            // For a router without an agent, its neighbours speak, or the policy.
            false if cx.topology.routing().neighbours(middle).into_iter().any(says) => Strays::Seen,
            false if self.policy.is_some_and(|p| p.approves(middle, &Exemption::ForgedSources)) => {
                Strays::Unknown
            }
            false => Strays::Unwatched,
        };
        self.bundle.middles().into_iter().map(word).max().unwrap_or(Strays::None)
    }

    fn inner_queue(&self) -> bool {
        // The router after a link vouches for the one before it.
        let queued = |(from, to): (RouterId, RouterId)| {
            self.witness(to).is_none_or(|pulse| pulse.queued.contains(&from))
        };
        self.bundle.paths.iter().any(|path| links(path).skip(1).take(path.len() - 3).any(queued))
    }

    fn classes(&self) -> Classes {
        let inner = self.bundle.paths.iter().flat_map(|path| links(path).skip(1));
        // With no policy file, any real class would excuse as much as a stated one.
        let approved = self.policy.is_some() || !self.cx.settings.trust_statements;
        let classes = |link @ (from, to)| {
            let is_short = |shaper: &Shaper| {
                shaper
                    .longest_wait_ms
                    .is_some_and(|wait| 2 * ms(wait.into()) <= self.cx.settings.round)
            };
            match self.policy {
                _ if !self.cx.vetting.has_classes(link, approved) => Classes::None,
                Some(policy) if policy.shapers(from, to).all(is_short) => Classes::Short,
                _ => Classes::Long,
            }
        };
        inner.map(classes).max().unwrap_or_default()
    }

    fn first_has_classes(&self) -> bool {
        self.bundle.paths.iter().any(|path| self.cx.vetting.has_classes((path[0], path[1]), false))
    }

    fn is_under_policy(&self) -> bool {
        self.policy.is_some()
    }

    fn forbids(&self, field: Field) -> bool {
        // A first router's queue comes after its hook, and so may mark what it has recorded.
        let firsts = if field == Field::Ecn { self.bundle.firsts() } else { BTreeSet::new() };
        let mut routers = self.bundle.middles().into_iter().chain(firsts);
        self.policy.is_some_and(|p| !routers.any(|r| p.approves(r, &Exemption::Rewrite(field))))
    }

    fn account(&self, detail: Option<&Detail>) -> Option<Account> {
        let affects = |(dispute, _): &&(&Dispute, bool)| match detail {
            Some(detail) => {
                let shape = detail.shape();
                dispute.exemption.affects(
                    &detail.flow,
                    shape.len,
                    shape.flags & Record::FRAGMENT != 0,
                )
            }
            None => !matches!(dispute.exemption, Exemption::Shaper(_)),
        };
        let seen = self.cx.now - ms(detail.map_or(0, |detail| detail.age_ms.into()));
        let account = |&(dispute, tolerated): &(&Dispute, bool)| {
            let spreads = |sender| self.cx.vetting.is_spreading(seen, dispute, sender);
            match tolerated {
                true => Account::Excused(Gap::Declared),
                false if self.bundle.firsts().into_iter().any(spreads) => {
                    Account::Excused(Gap::Converging)
                }
                false => {
                    Account::Stated { certain: dispute.is_certain(), reference: dispute.reference }
                }
            }
        };
        self.disputes.iter().filter(affects).map(account).max()
    }

    fn spread(&self, quoted: &BTreeSet<Reference>) -> Option<Alibi> {
        let (Context { now, vetting, .. }, firsts) = (self.cx, self.bundle.firsts());
        let spread = |dispute: &Dispute| {
            if firsts.iter().any(|&sender| vetting.is_spreading(now, dispute, sender)) {
                return Some(Alibi::Arrived);
            }
            vetting.may_spread(now, dispute).then_some(Alibi::Underway)
        };
        let disputes = self.disputes.iter().map(|one| one.0);
        disputes.filter(|one| quoted.contains(&one.reference)).map(spread).min().flatten()
    }

    fn explain(&self, accusation: &Accusation, quoted: &BTreeSet<Reference>, remark: &mut Remark) {
        let accused = |kind| accusation.kinds.contains(&kind);
        let throttled = self.policy.is_some() && (accused(Kind::Loss) || accused(Kind::Delay));
        let stated = self.disputes.iter().map(|one| one.0).filter(|one| {
            quoted.contains(&one.reference)
                || throttled && matches!(one.exemption, Exemption::Shaper(_))
        });
        remark.stated.extend(stated.map(|one| (one.router, one.exemption.clone())));
        let middles = self.bundle.middles();
        for &field in Field::ALL.iter().filter(|&&f| remark.rewritten.of(f) > 0 && self.forbids(f))
        {
            // Of several routers between, nobody knows which.
            let only =
                middles.first().filter(|_| middles.len() == 1 && accused(Kind::Modification));
            remark.stated.extend(only.map(|&middle| (middle, Exemption::Rewrite(field))));
        }
        // Strays, false databases and flaps may be the doing of a neighbour.
        if accused(Kind::Fabrication) && self.policy.is_some() && self.cx.settings.needs_approval {
            let saying = middles.iter().filter(|&&middle| self.says_strays(middle, None));
            remark.stated.extend(saying.clone().map(|&middle| (middle, Exemption::ForgedSources)));
            let mute = |&middle: &RouterId| {
                self.cx.peers.is_peer(middle) && self.witness(middle).is_none()
            };
            remark.wide = saying.count() > 0 || middles.iter().any(mute);
        }
        remark.wide |= accused(Kind::Evasion)
            && (middles.iter().any(|&m| self.is_disputed(m))
                || !self.is_unprompted() && !self.flapped());
        remark.stated.truncate(MAX_QUOTED);
    }
}
