//! What one run is made of, all drawn from its seed.

use std::collections::{BTreeMap, BTreeSet};

use fatih_core::settings::{Settings, SummaryKind};
use fatih_plan::Network;

use crate::{Dice, Lie};

/// What a faulty router does to the traffic that it forwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    /// Nothing.
    None,
    /// It drops a tenth.
    Drop,
    /// It changes a tenth.
    Modify,
    /// It sends a tenth twice.
    Replay,
    /// It makes up a tenth more.
    Fabricate,
    /// It holds a tenth back for 40 ms.
    Reorder,
    /// It holds all back for 300 ms.
    Delay,
    /// It drops a tenth, and all of the agents' exchange.
    Block,
}

/// One run.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// Sets the latencies, the clocks and the keys.
    pub seed: u64,
    /// Every agent's settings.
    pub settings: Settings,
    /// The faulty routers, by number.
    pub faulty: BTreeMap<usize, (Harm, Lie)>,
    /// The routers between whose hosts a hundred packets flow each second.
    pub flows: Vec<(usize, usize)>,
    /// A link whose cost changes under the traffic.
    pub recosted: Option<(usize, usize)>,
    /// Whether that cost then goes down and up again every second.
    pub flapping: bool,
    /// For how long it runs.
    pub seconds: u64,
}

/// A ring with chords, whose small costs give many equal-cost paths.
pub fn random_network(seed: u64) -> Network {
    let mut dice = Dice(!seed);
    let routers = 5 + dice.below(8);
    let mut links: BTreeSet<_> = (0..routers).map(|at| (at, (at + 1) % routers)).collect();
    for _ in 0..dice.below(routers) {
        let (a, b) = (dice.below(routers), dice.below(routers));
        links.extend((a != b && !links.contains(&(b, a))).then_some((a, b)));
    }
    let mut text = String::new();
    for (a, b) in links {
        let cost = 1 + dice.below(3);
        text += &format!("r{a} r{b} {cost}\nr{b} r{a} {cost}\n");
    }
    Network::parse(&text).expect("it is a Rocketfuel map")
}

/// The routers that `from` reaches through those that are `allowed`.
pub(crate) fn reach(
    network: &Network,
    from: usize,
    allowed: impl Fn(usize) -> bool,
) -> BTreeSet<usize> {
    let (mut seen, mut open) = (BTreeSet::from([from]), vec![from]);
    while let Some(router) = open.pop() {
        open.extend(
            network
                .links(router)
                .iter()
                .map(|link| link.to)
                .filter(|&to| allowed(to) && seen.insert(to)),
        );
    }
    seen
}

impl Scenario {
    /// Random adversaries, of which at most k are adjacent, and which do not cut the network apart.
    pub fn random(network: &Network, k: u8, seed: u64) -> Self {
        let (mut dice, routers) = (Dice(seed), network.names().len());
        let mut settings = Settings::default();
        settings.k = k;
        settings.summary = dice.pick(&[
            SummaryKind::Flow,
            SummaryKind::Content,
            SummaryKind::Content,
            SummaryKind::Order,
        ]);
        settings.key_lifetime = std::time::Duration::from_secs(3);
        let harms = [
            Harm::None,
            Harm::Drop,
            Harm::Block,
            Harm::Modify,
            Harm::Replay,
            Harm::Fabricate,
            Harm::Delay,
            Harm::Reorder,
        ];
        let harms = &harms[..[3, 7, 8][settings.summary as usize]];

        let mut faulty = BTreeMap::new();
        let mut last = dice.below(routers);
        for _ in 0..1 + dice.below(2 + usize::from(k)) {
            // Half of them seek out a neighbour to collude with.
            let beside = network.links(last)[dice.below(network.links(last).len())].to;
            let anywhere = dice.below(routers);
            last = dice.pick(&[beside, anywhere]);
            let bad = |router| router == last || faulty.contains_key(&router);
            let correct: Vec<_> = (0..routers).filter(|&router| !bad(router)).collect();
            if reach(network, last, bad).len() <= k.into()
                && reach(network, correct[0], |r| !bad(r)).len() == correct.len()
            {
                faulty.insert(last, (dice.pick(harms), dice.pick(&Lie::ALL)));
            }
        }
        let mut flows: Vec<_> =
            (0..8).map(|_| (dice.below(routers), dice.below(routers))).collect();
        // Some traffic is aimed at each faulty router's neighbours, or a large network's would miss it.
        for &router in faulty.keys() {
            let links = network.links(router);
            flows.extend(
                (0..3).map(|_| {
                    (links[dice.below(links.len())].to, links[dice.below(links.len())].to)
                }),
            );
        }
        let (router, blocked) =
            (dice.below(routers), faulty.values().any(|faulty| faulty.0 == Harm::Block));
        let recosted = (dice.below(3) == 0).then(|| (router, network.links(router)[0].to));
        // A change is excused for twelve seconds around a silent router, and a blocked exchange
        // takes seven to tell from a dead peer.
        let seconds = 16 + 8 * u64::from(blocked) + 6 * u64::from(recosted.is_some());
        let seconds = faulty.values().map(|faulty| faulty.1.patience()).fold(seconds, u64::max);
        Self { seed, settings, faulty, flows, recosted, flapping: false, seconds }
    }
}
