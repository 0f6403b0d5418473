//! The two ends of the segment 1, 2, 3, with nothing between them but this test.

use std::collections::VecDeque;

use fatih_common::{
    record::{Record, Rewritable},
    slot::Counters,
};

use super::*;
use crate::{
    flood::Flood,
    peers::Peers,
    policy::Vetting,
    routing::Cache,
    segment::Role,
    testing::{DIAMOND, at, database, id, key, path, roster},
    topology::Topology,
    types::{Evidence, number},
    wire::{Pulse, Version},
};

struct End {
    rounds: Rounds,
    settings: Settings,
    peers: Peers,
    flood: Flood,
    topology: Topology,
    vetting: Vetting,
    inbox: VecDeque<(RouterId, Message)>,
    /// The slot of the segment from 1 to 3.
    slot: u16,
    /// Those of the packets that it records.
    flags: u8,
    alarms: Vec<Alarm>,
    notices: Vec<LogEntry>,
}

impl End {
    fn new(me: u8, role: Role) -> Self {
        let mut end = Self {
            rounds: Rounds::new(at(1000), Entropy::new(&[me; 32], b"")),
            settings: Settings::default(),
            peers: Peers::new(id(me), Arc::new(roster(4))),
            flood: Flood::new(id(me), Arc::new(key(me)), 0),
            topology: Topology::new(at(0), Cache::default()),
            vetting: Vetting::new(id(me), Default::default()),
            inbox: VecDeque::new(),
            slot: 0,
            flags: 0,
            alarms: Vec::new(),
            notices: Vec::new(),
        };
        end.topology.handle_database(Some(database(&DIAMOND)));
        end.topology.poll_plan(at(0), &end.peers, &end.settings);
        let pulse = Arc::new(Pulse { world: end.topology.digest(), ..Pulse::default() });
        for peer in [1, 2, 3].map(id) {
            end.peers.handle_connected(at(0), peer, Version::NEWEST);
            end.peers.handle_pulse(at(0), peer, pulse.clone());
        }
        end.rounds.handle_link(at(0), id(2), LinkState { watched: true, ..LinkState::default() });
        let events = end.with(at(0), |rounds, cx| rounds.handle_plan(cx, true));
        let [RoundEvent::Classify { plan, slots }] = &events[..] else { panic!("no plan") };
        end.slot = slots[plan.duties.iter().position(|duty| duty.role == role).unwrap()].unwrap();
        end
    }

    fn with<T>(&mut self, now: Time, work: impl FnOnce(&mut Rounds, Context) -> T) -> T {
        let Self { rounds, settings, peers, flood, topology, vetting, .. } = self;
        work(rounds, Context { now, settings, peers, flood, topology, vetting })
    }

    fn record(&mut self, now: Time, packet: u64, draw: u32) {
        let address = |router| [0, number(id(router).0.into()) as u64];
        let record = Record {
            fingerprint: [packet.wrapping_mul(0x9e37_79b9_7f4a_7c15); 2],
            time: now.0,
            source: address(1),
            destination: address(3),
            draw,
            ports: [packet as u16 % 7, 9],
            slot: self.slot,
            len: 100,
            tag: packet as u16,
            protocol: 17,
            flags: self.flags,
        };
        self.rounds.handle_record(&Sighting::new(record, Rewritable::default()), &self.settings);
    }

    /// Does what is due, and gives what it sends.
    fn step(&mut self, now: Time) -> Vec<(RouterId, Message)> {
        [1, 2, 3].into_iter().for_each(|peer| _ = self.peers.handle_heard(now, id(peer)));
        let (counts, inbox): (Counts, _) =
            (&|_| Counters::default(), std::mem::take(&mut self.inbox));
        let events = self.with(now, |rounds, cx| {
            let mut events = rounds.poll_waiting(cx, counts);
            for (from, message) in inbox {
                events.extend(rounds.handle_message(cx, from, message, counts));
            }
            events.into_iter().chain(rounds.poll(cx, counts, |_| false))
        });
        let mut sent = Vec::new();
        for event in events {
            match event {
                RoundEvent::Send { to, message } => sent.push((to, message)),
                RoundEvent::Alarm(alarm) => self.alarms.push(alarm),
                RoundEvent::Notice(notice) => self.notices.push(notice),
                _ => {}
            }
        }
        sent
    }

    fn there(&mut self, now: Time) -> BundleStatus {
        let all = self.with(now, |rounds, cx| rounds.status(cx));
        all.into_iter().find(|status| status.bundle.paths == [path(&[1, 2, 3])]).unwrap()
    }
}

/// Sends a packet each millisecond. `arrives` and `delivered` choose the packets and messages.
fn run(seconds: u64, arrives: fn(u64) -> bool, delivered: fn(&Message) -> bool) -> [End; 2] {
    run_every(1, seconds, arrives, delivered)
}

/// The same with a `pause` of so many milliseconds between packets.
fn run_every(
    pause: u64,
    seconds: u64,
    arrives: fn(u64) -> bool,
    delivered: fn(&Message) -> bool,
) -> [End; 2] {
    run_with(seconds, delivered, |millis, ends| {
        if millis % pause == 0 {
            let reached = &mut ends[..1 + usize::from(arrives(millis))];
            reached.iter_mut().for_each(|end| end.record(at(millis), millis, millis as u32));
        }
    })
}

/// The same with any `traffic` in each millisecond.
fn run_with(
    seconds: u64,
    delivered: fn(&Message) -> bool,
    traffic: impl Fn(u64, &mut [End; 2]),
) -> [End; 2] {
    let mut ends = [End::new(1, Role::Sender), End::new(3, Role::Receiver)];
    for millis in 1..seconds * 1000 {
        traffic(millis, &mut ends);
        for (index, from) in [(0, id(1)), (1, id(3))] {
            for (to, message) in ends[index].step(at(millis)) {
                if to == from || delivered(&message) {
                    ends[usize::from(to == id(3))].inbox.push_back((from, message));
                }
            }
        }
    }
    ends
}

#[test]
fn clean_rounds_are_judged_at_both_ends_and_raise_nothing() {
    for mut end in run(6, |_| true, |_| true) {
        let BundleStatus { sight, tally, .. } = end.there(at(6000));
        assert_eq!(
            (sight, tally.rounds, tally.sent, tally.received),
            (Sight::Judged, 4, 4000, 4000)
        );
        assert!(end.alarms.is_empty() && end.notices.is_empty());
    }
}

#[test]
fn one_percent_of_loss_is_counted_to_the_packet_and_alarms_both_ends_a_round_later() {
    let lossy = |packet| !(2000..3000).contains(&packet) || packet % 100 != 50;
    assert!(run(4, lossy, |_| true).iter().all(|end| end.alarms.is_empty()));
    for end in run(5, lossy, |_| true) {
        let [Alarm { segments, kinds, evidence: Evidence { tally, .. }, .. }] = &end.alarms[..]
        else {
            panic!("{:?}", end.alarms)
        };
        assert_eq!(
            (&segments[..], kinds, tally.lost),
            (&[path(&[1, 2, 3])][..], &[Kind::Loss].into(), 10)
        );
    }
}

#[test]
fn three_blips_in_a_trickle_raise_nothing_although_they_are_seconds_apart_and_a_fourth_does() {
    let blips = |packet| packet < 2000 || !(500..650).contains(&(packet % 2000));
    for (seconds, alarms) in [(9, 0), (11, 1)] {
        let [sender, _] = run_every(10, seconds, blips, |_| true);
        assert_eq!(sender.alarms.len(), alarms);
    }
}

#[test]
fn changes_and_repeats_in_a_flow_of_alike_packets_are_seen_whichever_thinned_samples_it_is_in() {
    /// The packets that arrive in place of one.
    type Harm = fn(u64) -> Vec<u64>;
    let harms: [(Harm, Kind); 2] = [
        (|packet| vec![packet + (7 << 16)], Kind::Loss),
        (|packet| vec![packet; 2], Kind::Fabrication),
    ];
    // The first is in all but the thinnest, and the second in none.
    for (draw, (arrivals, kind)) in [1 << 12, u32::MAX].iter().flat_map(|&d| harms.map(|h| (d, h)))
    {
        let traffic = |millis, [sender, receiver]: &mut [End; 2]| {
            for packet in 4 * millis..4 * (millis + 1) {
                sender.record(at(millis), packet, draw);
                arrivals(packet).into_iter().for_each(|one| receiver.record(at(millis), one, draw));
            }
        };
        let [mut sender, _] = run_with(8, |_| true, traffic);
        assert_eq!(sender.there(at(8000)).tally.rounds, 5);
        assert!(sender.alarms.iter().any(|alarm| alarm.kinds.contains(&kind)), "{draw} {kind:?}");
    }
}

#[test]
fn so_are_repeats_in_every_third_round() {
    let traffic = |millis, [sender, receiver]: &mut [End; 2]| {
        let repeats = millis % 3000 > 2100 && millis % 3000 < 2900;
        for packet in 4 * millis..4 * (millis + 1) {
            sender.record(at(millis), packet, u32::MAX);
            (0..=u8::from(repeats)).for_each(|_| receiver.record(at(millis), packet, u32::MAX));
        }
    };
    let [sender, _] = run_with(8, |_| true, traffic);
    assert!(sender.alarms.iter().any(|alarm| alarm.kinds.contains(&Kind::Fabrication)));
}

#[test]
fn bursts_of_alike_packets_that_arrive_a_round_late_raise_nothing_however_far_apart() {
    let traffic = |millis, [sender, receiver]: &mut [End; 2]| {
        let burst = |millis: u64| {
            (8 * millis..8 * (millis + 1)).filter(move |_| (2600..2950).contains(&(millis % 4000)))
        };
        burst(millis).for_each(|packet| sender.record(at(millis), packet, u32::MAX));
        burst(millis.saturating_sub(1000))
            .for_each(|packet| receiver.record(at(millis), packet, u32::MAX));
        [sender, receiver]
            .into_iter()
            .for_each(|end| end.record(at(millis), !millis, millis as u32));
    };
    let [mut sender, _] = run_with(19, |_| true, traffic);
    let Tally { sent, fabricated, .. } = sender.there(at(19_000)).tally;
    assert!(sender.alarms.is_empty() && sent > 20_000 && fabricated == 0, "{:?}", sender.alarms);
}

#[test]
fn a_round_waits_a_while_for_a_late_count_of_the_senders_own_drops() {
    for (late_until, alarms) in [(5500, 0), (9000, 1)] {
        let traffic = |millis, [sender, receiver]: &mut [End; 2]| {
            sender.record(at(millis), millis, millis as u32);
            if !(2200..2700).contains(&millis) || millis % 10 != 0 {
                receiver.record(at(millis), millis, millis as u32);
            }
            if millis % 300 == 0 && !(2200..late_until).contains(&millis) {
                let dropped_out = if millis < 2200 { 0 } else { 50 };
                let state = LinkState { dropped_out, watched: true, ..LinkState::default() };
                sender.rounds.handle_link(at(millis), id(2), state);
                sender.rounds.handle_survey(at(millis));
            }
        };
        let [mut sender, _] = run_with(9, |_| true, traffic);
        assert_eq!((sender.alarms.len(), sender.there(at(9000)).tally.lost), (alarms, 50));
    }
}

#[test]
fn a_tunnels_alike_packets_that_an_offload_changes_are_excused_in_a_slice() {
    let [mut sender, _] = run_with(
        8,
        |_| true,
        |millis, ends| {
            for (end, change) in ends.iter_mut().zip([0, 7 << 16]) {
                end.flags = Record::TUNNEL;
                (0..4).for_each(|n| end.record(at(millis), 4 * millis + n + change, u32::MAX));
            }
        },
    );
    let status = sender.there(at(8000));
    assert!(sender.alarms.is_empty() && status.unjudged.contains_key(&Gap::Offload), "{status:?}");
}

#[test]
fn a_buffer_that_cannot_be_split_excuses_no_tunnel_packet_that_was_opened() {
    for (flags, suspected) in [(Record::TUNNEL, false), (Record::TUNNEL | Record::OPENED, true)] {
        let [sender, _] = run_with(
            8,
            |_| true,
            |millis, [sender, receiver]| {
                receiver.flags = Record::TUNNEL | Record::OPAQUE;
                receiver.record(at(millis), 0, 0);
                (sender.flags, receiver.flags) = (flags, flags);
                sender.record(at(millis), millis, 0);
                if millis % 20 != 0 {
                    receiver.record(at(millis), millis, 0);
                }
            },
        );
        assert_eq!(!sender.alarms.is_empty(), suspected);
    }
}

#[test]
fn an_end_that_is_alive_and_never_answers_is_logged_as_blind_and_then_suspected() {
    let unanswered = |message: &Message| !matches!(message, Message::Tell { .. });
    let [early, _] = run(10, |_| true, unanswered);
    assert!(early.alarms.is_empty());
    let blind = |event: &LogEntry| matches!(event, LogEntry::Blind { segments, .. } if segments[0][0] == id(1));
    assert_eq!(early.notices.iter().filter(|event| blind(event)).count(), 1);
    let [late, _] = run(63, |_| true, unanswered);
    assert!(late.alarms.iter().any(|alarm| alarm.kinds == [Kind::Evasion].into()));
}

#[test]
fn only_a_bundles_judge_can_open_a_session() {
    let mut end = End::new(3, Role::Receiver);
    let bundle = end.there(at(0)).bundle.id;
    for (from, answer) in [(2, Answer::Unknown), (1, Answer::Ready)] {
        let session = Session(from.into());
        end.inbox.push_back((id(from), Message::Open { bundle, session, secret: [1; 32] }));
        assert_eq!(end.step(at(1))[0], (id(from), Message::Tell { session, step: 0, answer }));
    }
}

#[test]
fn a_verdict_counts_once_although_its_bundle_has_just_left_the_plan() {
    let [_, mut end] = run(3, |_| true, |_| true);
    let bundle = end.there(at(3000)).bundle.id;
    let session = end.rounds.watches[&bundle].session.unwrap();
    end.topology.handle_database(Some(database(&[(1, 4, 1), (4, 3, 1)])));
    end.topology.poll_plan(at(3000), &end.peers, &end.settings);
    end.with(at(3000), |rounds, cx| rounds.handle_plan(cx, false));
    assert_eq!(end.there(at(3000)).sight, Sight::Unused);

    let (kinds, evidence) = ([Kind::Loss].into(), Evidence::default());
    let accusation = Some(Accusation { kinds, age_ms: 0, evidence });
    let verdict = Box::new(Verdict { accusation, ..Verdict::default() });
    for (from, alarms) in [(2, 0), (1, 1), (1, 1)] {
        end.inbox.push_back((id(from), Message::Verdict { session, verdict: verdict.clone() }));
        end.step(at(3001));
        assert_eq!(end.alarms.len(), alarms);
    }
}
