//! Any answer of FRR's is refused, or gives a database that routes can be computed from.

#![no_main]

use std::sync::Arc;

use fatih_agent::frr::{Adverts, isis, ospf2, ospf3};
use fatih_core::{
    routing::{Routing, World},
    segment::Plan,
    topology::{Area, Family, Scope},
};

libfuzzer_sys::fuzz_target!(|text: &str| {
    // Each line is one answer.
    let (mut v4, mut v6) = (Adverts::new(), Adverts::new());
    let mut previous = "{}";
    for answer in text.lines() {
        _ = (ospf2::overview(answer), ospf3::overview(answer));
        _ = (ospf2::adjacencies(previous, answer), ospf3::adjacencies(previous, answer));
        _ = (ospf2::database(answer, &mut v4), ospf3::database(answer, &mut v6));
        previous = answer;
    }
    // isisd's answers have many lines, so form feeds part those.
    let mut answers = text.split('\x0c').cycle();
    let database = isis::database(&mut |_| Ok(answers.next().unwrap_or_default().into()));
    let mut world = World { database: database.unwrap_or_default(), ..World::default() };
    for (family, areas) in [(Family::Ipv4, v4), (Family::Ipv6, v6)] {
        for (area, adverts) in areas {
            world.database.insert(Scope { family, area }, Arc::new(Area::new(false, adverts)));
        }
    }
    let adverts = world.database.values().flat_map(|area| area.adverts());
    world.agents = adverts.map(|advert| advert.author).collect();
    let Some(&router) = world.agents.first() else { return };
    _ = Routing::new(world).and_then(|routing| Plan::new(Arc::new(routing), router, 1));
});
