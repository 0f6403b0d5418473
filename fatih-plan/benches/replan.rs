//! How long Sprintlink's busiest router takes to plan after a topology change, and in how much
//! memory. Each case runs in a process of its own, so that the peak is that case's.

use std::{env, path::Path, process::Command, sync::Arc};

use fatih_core::{
    routing::{Routing, World},
    segment::Plan,
    topology::{Advert, Area, Claim},
};
use fatih_plan::Network;
use ipnet::{IpNet, Ipv4Net};
use nix::sys::{
    resource::{UsageWho, getrusage},
    time::TimeValLike,
};

const PREFIXES: u32 = 100_000;
const K: u8 = 2;
const RUNS: usize = 5;
const CASES: [&str; 4] = ["weights", "weights, /30s", "hop count", "hop count, /30s"];

fn main() {
    let words: Vec<_> = env::args().collect();
    let Some(data) = env::var_os("FATIH_DATA") else {
        return println!("skipped: replanning on Sprintlink, since FATIH_DATA is unset");
    };
    if let Some(case) = CASES.iter().find(|case| words.iter().any(|word| word == *case)) {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(data);
        measure(case, Network::read(folder.join("topologies/sprintlink.intra")).unwrap());
    } else if words.iter().any(|word| word == "--bench") {
        println!("Sprintlink, k = {K}, {PREFIXES} prefixes; CPU time, the median of {RUNS} runs");
        for case in CASES {
            assert!(
                Command::new(env::current_exe().unwrap()).arg(case).status().unwrap().success()
            );
        }
    }
}

fn measure(case: &str, mut network: Network) {
    if case.starts_with("hop") {
        network = network.by_hop_count();
    }
    let world = world(&network, case.ends_with("/30s"));
    let routing = Arc::new(Routing::new(world.clone()).unwrap());
    // The busiest router is the one whose plan has traffic for the most pairs of classes.
    let load = |&router: &usize| {
        let plan = Plan::new(routing.clone(), Network::id(router), K).unwrap();
        plan.cells.iter().filter(|&&cell| cell != 0).count()
    };
    let routers = 0..network.names().len();
    let busiest = routers.filter(|&r| network.links(r).len() >= 20).max_by_key(load).unwrap();
    // As in the agent, the old plan is held while the new one is made.
    let mut plan = Plan::new(routing, Network::id(busiest), K).unwrap();
    let mut runs = [(); RUNS].map(|()| {
        let start = cpu_ms();
        let routing = Arc::new(Routing::new(world.clone()).unwrap());
        let routed = cpu_ms();
        plan = Plan::new(routing, Network::id(busiest), K).unwrap();
        (cpu_ms() - start, routed - start)
    });
    runs.sort_unstable();
    let (total, routes) = runs[RUNS / 2];
    let peak = getrusage(UsageWho::RUSAGE_SELF).unwrap().max_rss() / 1024;
    println!(
        "{case:<16} {total:>4} ms ({routes} for routes), peak {peak} MiB; {}: {} bundles, {} profiles",
        network.names()[busiest],
        plan.duties.len(),
        plan.profiles.len(),
    );
}

/// Every router has an agent and a share of the prefixes, half of them external.
fn world(network: &Network, numbered_links: bool) -> World {
    let routers = network.names().len();
    let net = |address: u32, length| IpNet::from(Ipv4Net::new_assert(address.into(), length));
    let mut database = network.database();
    let (mut scope, area) = database.pop_first().unwrap();
    let (mut inside, mut outside) = (area.adverts().to_vec(), Vec::new());
    let mut random = fastrand::Rng::with_seed(1);
    for number in 0..PREFIXES {
        // Gaps between the prefixes make the most ranges.
        let prefix = net(0x2000_0000 + (number << 9), 24);
        let author = Network::id(random.usize(..routers));
        if random.bool() {
            inside.push(Advert { author, claim: Claim::Stub { prefix, cost: 10 } });
        } else {
            let claim = Claim::External { prefix, cost: 20, type2: true, via: None };
            outside.push(Advert { author, claim });
        }
    }
    for (number, (a, b)) in (0..).zip(network.pairs()).filter(|_| numbered_links) {
        let subnet = 0x0a40_0000 + 4 * number;
        for (host, from, to) in [(1, a, b), (2, b, a)] {
            let cost = network.links(from).iter().find(|link| link.to == to).unwrap().cost;
            let address = Claim::Address(net(subnet + host, 32).addr());
            let claims = [Claim::Stub { prefix: net(subnet, 30), cost }, address];
            inside.extend(claims.map(|claim| Advert { author: Network::id(from), claim }));
        }
    }
    database.insert(scope, Arc::new(Area::new(false, inside)));
    scope.area = None;
    database.insert(scope, Arc::new(Area::new(false, outside)));
    World { database, agents: (0..routers).map(Network::id).collect(), ..World::default() }
}

fn cpu_ms() -> i64 {
    let usage = getrusage(UsageWho::RUSAGE_SELF).unwrap();
    (usage.user_time() + usage.system_time()).num_milliseconds()
}
