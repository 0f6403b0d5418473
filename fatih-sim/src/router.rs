//! One router: the real node, and a model of what the kernel does for it.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use fatih_common::{
    hash::sampled,
    record::Record,
    slot::{Counters, Load, Slot},
};
use fatih_core::{
    event::Event,
    identity::RouterId,
    node::Node,
    segment::{Bundle, Plan, Role},
    time::Time,
    topology::number,
};

use crate::{Liar, mix};

#[derive(Clone, Debug)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub flow: u16,
    pub number: u64,
    pub content: u64,
    pub ttl: u8,
    /// The bundles that it has been sent into.
    pub entered: Vec<Arc<Bundle>>,
}

pub struct Router {
    pub node: Node,
    pub liar: Liar,
    /// Its clock's offset in nanoseconds, and its drift in parts per million.
    pub clock: (u64, u64),
    pub plan: (Arc<Plan>, Vec<Option<u16>>),
    pub slots: BTreeMap<u16, Box<Slot>>,
    pub counters: BTreeMap<u16, Counters>,
    pub loads: BTreeMap<RouterId, Load>,
    /// Whether it has had input since its last poll.
    pub prompted: bool,
    pub log: Vec<(u64, Event)>,
}

impl Router {
    pub fn time(&self, now: u64) -> Time {
        Time(now + self.clock.0 + now / 1_000_000 * self.clock.1)
    }

    /// Does what the hooks do when `packet` crosses the link to `neighbour`.
    pub fn observe(&mut self, now: u64, packet: &mut Packet, neighbour: RouterId, egress: bool) {
        let (time, (plan, slots)) = (self.time(now), &self.plan);
        let [source, destination] = [packet.source, packet.destination].map(number);
        if !egress {
            let load = self.loads.entry(neighbour).or_default();
            *load = Load { packets: load.packets + 1, bytes: load.bytes + 200 };
        }
        let crossings =
            plan.profile(source, destination).into_iter().flat_map(|profile| &profile.crossings);
        let Some(crossing) =
            crossings.into_iter().find(|c| (c.neighbour, c.egress) == (neighbour, egress))
        else {
            return self.node.handle_stray(time, plan, plan.routing.classes(source).source);
        };
        for &index in &crossing.duties {
            let (duty, Some(slot)) = (&plan.duties[index as usize], slots[index as usize]) else {
                continue;
            };
            let hops = if duty.role == Role::Sender { duty.bundle.length() as u8 - 2 } else { 0 };
            if packet.ttl <= hops {
                continue;
            }
            packet.entered.extend(egress.then(|| duty.bundle.clone()));
            self.counters.entry(slot).or_default().packets += 1;
            let Some(how) = self.slots.get(&slot).filter(|how| how.keys != 0) else { continue };
            let draw = mix(packet.number ^ u64::from(how.sample[0][0])) as u32;
            let content = mix(packet.content) ^ u64::from(packet.ttl - hops);
            let fingerprint =
                |key: usize| u64::from(how.keys >> key & 1) * mix(content ^ how.key[key].prf[0]);
            let halves = |address: u128| [(address >> 64) as u64, address as u64];
            if sampled(draw, how.level as u8) {
                self.node.handle_record(&Record {
                    fingerprint: [0, 1].map(fingerprint),
                    time: time.0,
                    source: halves(source),
                    destination: halves(destination),
                    draw,
                    ports: [packet.flow, 9],
                    slot,
                    len: 200,
                    tag: packet.number as u16,
                    protocol: 17,
                    flags: 0,
                });
            }
        }
    }
}
