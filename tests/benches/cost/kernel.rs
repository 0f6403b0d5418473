//! One observation's time in the kernel, by its test run. No packet leaves it.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
    thread,
};

use anyhow::{Result, ensure};
use aya::programs::{SchedClassifier, TestRun, TestRunOptions};
use fatih_agent::capture::{Capture, Port};
use fatih_common::{hash::MAX_LEVEL, slot::Slot};
use fatih_core::{
    identity::RouterId,
    routing::{Routing, World},
    segment::Plan,
    topology::{Advert, Area, Claim, Family, Scope},
};
use fatih_lab::Packet;
use ipnet::Ipv4Net;

use crate::Samples;

const TURNS: usize = 41;
const PACKETS: usize = 512;
/// The kernel runs each packet this often, to rise above the clock's own cost.
const REPEAT: u32 = 16;
const EGRESS: &str = "fatih_egress";

/// How the packets are recorded: the keys in use, and the sampling level.
const CASES: [(&str, usize, u16, u8); 4] = [
    ("`flow`", 64, 0, 0),
    ("packet not sampled", 1514, 1, MAX_LEVEL),
    ("`content`, 64 bytes", 64, 1, 0),
    ("`content`, 1,514 bytes", 1514, 1, 0),
];

/// A first router whose neighbour leads on to `segments` routers, with prefixes all over.
struct Rig {
    capture: Capture,
    slots: u16,
    pairs: Vec<(IpAddr, IpAddr)>,
}

fn scatter(number: u32) -> u32 {
    number.wrapping_mul(0x9e37_79b1)
}

impl Rig {
    fn new(prefixes: u32, segments: u32) -> Result<Self> {
        let (me, middle) = (RouterId::from(1), RouterId::from(2));
        let mut adverts = Vec::new();
        for other in [me].into_iter().chain((0..segments).map(|last| RouterId::from(3 + last))) {
            adverts.extend(
                [(other, middle), (middle, other)]
                    .map(|(author, to)| Advert { author, claim: Claim::Link { to, cost: 1 } }),
            );
        }
        // Distinct /26s of 10.0.0.0/8. Every other one is this router's.
        let network = |number: u32| 10 << 24 | (scatter(number) & 0x3_ffff) << 6;
        for number in 0..prefixes {
            let author =
                if number % 2 == 0 { me } else { RouterId::from(3 + number / 2 % segments) };
            adverts.push(Advert {
                author,
                claim: Claim::Stub {
                    prefix: Ipv4Net::new(network(number).into(), 26)?.into(),
                    cost: 1,
                },
            });
        }
        let agents = adverts.iter().map(|advert| advert.author).collect();
        let scope = Scope { family: Family::Ipv4, area: Some(Ipv4Addr::UNSPECIFIED) };
        let database = [(scope, Arc::new(Area::new(false, adverts)))].into();
        let plan = Plan::new(
            Arc::new(Routing::new(World { database, agents, ..World::default() })?),
            me,
            1,
        )?;

        let mut capture = Capture::load(4 << 20)?;
        let slots: Vec<_> = (0..plan.duties.len() as u16).map(Some).collect();
        // A test run's packets are on the loopback interface.
        capture.classify(
            &plan,
            &slots,
            &[Port {
                ifindex: 1,
                mtu: 1500,
                load: 0,
                flags: 0,
                neighbours: vec![(middle, [0; 6])],
            }],
        )?;
        let host = |seed: u32, odd: u32| {
            IpAddr::from(Ipv4Addr::from(
                network((scatter(seed) >> 8) % (prefixes / 2) * 2 + odd) + 9,
            ))
        };
        let pairs = (0..(TURNS * PACKETS) as u32)
            .map(|packet| (host(2 * packet, 0), host(2 * packet + 1, 1)))
            .collect();
        Ok(Self { capture, slots: slots.len() as u16, pairs })
    }

    fn record(&mut self, keys: u16, level: u8) -> Result<()> {
        let mut slot = Slot { keys, level: level.into(), live: 1, ..Slot::default() };
        (0..)
            .zip(slot.sample.as_flattened_mut().iter_mut().chain(slot.key[0].nh.as_flattened_mut()))
            .for_each(|(at, word)| *word = scatter(at + 1));
        (0..self.slots).try_for_each(|number| self.capture.set_slot(number, &slot))
    }

    fn frames(&self, turn: usize, len: usize) -> Vec<Vec<u8>> {
        let frame = |&(from, to): &(IpAddr, IpAddr)| {
            let packet = Packet::udp((from, 1000), (to, 2000), &vec![turn as u8; len - 42]).bytes();
            [&[0; 12][..], &[8, 0], &packet].concat()
        };
        self.pairs[turn * PACKETS..][..PACKETS].iter().map(frame).collect()
    }

    fn program(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        Ok(self.capture.program(name)?.try_into()?)
    }

    /// The nanoseconds of one observation in `case`, on each of `cpus` threads at once.
    fn observe(
        &mut self,
        turn: usize,
        (_, len, keys, level): (&str, usize, u16, u8),
        cpus: usize,
    ) -> Result<f64> {
        self.record(keys, level)?;
        let (frames, before) = (self.frames(turn, len), self.capture.coverage()?[0]);
        let program = &*self.program(EGRESS)?;
        let times = thread::scope(|scope| {
            let threads: Vec<_> =
                (0..cpus).map(|_| scope.spawn(|| time(program, &frames))).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().expect("it does not panic"))
                .sum::<Result<f64>>()
        })?;
        let mut records = 0;
        self.capture.drain(|_| records += 1);
        let packets = cpus * PACKETS * REPEAT as usize;
        ensure!(
            self.capture.coverage()?[0] - before == packets as u64,
            "not every packet was in a segment"
        );
        ensure!(
            records == packets || keys == 0 || level > 0,
            "only {records} of {packets} packets were recorded"
        );
        Ok(times / cpus as f64)
    }
}

/// The median nanoseconds of one run, which leaves out the runs that were interrupted.
fn time(program: &SchedClassifier, frames: &[Vec<u8>]) -> Result<f64> {
    let run = |frame: &Vec<u8>| {
        let options =
            TestRunOptions { data_in: Some(frame), repeat: REPEAT, ..TestRunOptions::default() };
        Ok(program.test_run(options)?.duration.as_nanos() as f64)
    };
    Ok(Samples(frames.iter().map(run).collect::<Result<_>>()?).median())
}

/// Gives the unit P in nanoseconds, and prints the table if it is `wanted`.
pub fn run(wanted: bool) -> Result<f64> {
    let (mut usual, mut large) = (Rig::new(10_000, 20)?, Rig::new(100_000, 200)?);
    let mut unit = Samples::default();
    let mut costs = vec![[(); 3].map(|()| Samples::default()); CASES.len()];
    for turn in 0..TURNS {
        let frames = usual.frames(turn, 64);
        let empty = time(usual.program("yardstick_empty")?, &frames)?;
        unit.0.push(time(usual.program("yardstick_nh")?, &frames)? - empty);
        for (case, [one, two, tenfold]) in CASES.into_iter().zip(&mut costs).filter(|_| wanted) {
            one.0.push(usual.observe(turn, case, 1)? - empty);
            two.0.push(usual.observe(turn, case, 2)? - empty);
            tenfold.0.push(large.observe(turn, case, 1)? - empty);
        }
    }
    println!("\nP, one bare NH pass over 1,500 bytes: {} ns", unit.show(1.0, 0));
    if wanted {
        println!(
            "\n| One observation, in P | 10,000 prefixes, 20 segments | on two CPUs at once | ten times the prefixes and segments |\n|---|---|---|---|"
        );
        for ((name, ..), costs) in CASES.iter().zip(costs) {
            println!(
                "| {name} | {} |",
                costs
                    .map(|cost| cost.with(&unit, |cost, unit| cost / unit).show(1.0, 2))
                    .join(" | ")
            );
        }
    }
    Ok(unit.median())
}
