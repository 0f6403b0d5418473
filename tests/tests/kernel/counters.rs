//! What is counted for the status: meters, exemptions, and buffers that cannot be split.

use std::sync::Arc;

use anyhow::Result;
use fatih_common::slot::{COVERAGES, Coverage, LABELLED, Slot, UNSPLIT};
use fatih_core::{
    identity::RouterId,
    segment::{Plan, Role},
    topology::Filter,
};
use fatih_tests::rig::{At, LOOPBACK, Rig};

use crate::packets::{ACK, TCP, UDP, frame, ipv4, ipv6, noise, tcp, udp};

tests![
    a_meter_counts_all_that_leaves_and_changes_no_coverage,
    exemptions_are_counted_across_tables,
    a_buffer_that_cannot_be_split_is_not_counted_as_watched,
    what_leaves_under_a_label_is_counted_as_such,
];

const METER: u16 = 9;

/// Gives the egress this many segments, with slots from one on, and perhaps a meter after them.
fn lay_out(plan: &mut Plan, slots: &mut Vec<Option<u16>>, segments: u16, meter: &[Option<u16>]) {
    let mut segment = plan.duties[1].clone();
    let mut last = segment.clone();
    Arc::make_mut(&mut last.bundle).paths[0].truncate(2);
    segment.exemptions.mtu = 1000;
    plan.duties.truncate(1);
    plan.duties.extend(vec![segment; segments.into()]);
    plan.duties.extend(meter.iter().map(|_| last.clone()));
    *slots = (0..=segments).map(Some).chain(meter.iter().copied()).collect();
    let egress = &mut plan.profiles[1].crossings[1];
    egress.duties = (1..plan.duties.len() as u32).collect();
    if segments == 0 {
        egress.coverage = Coverage::Override;
    }
}

fn a_meter_counts_all_that_leaves_and_changes_no_coverage() -> Result<()> {
    let mut rig = Rig::load()?;
    rig.capture.set_slot(METER, &Slot { keys: Slot::METER, live: 1, ..Slot::default() })?;
    let mut expiring = ipv4(UDP, &[], &udp(&noise(40)));
    expiring[8] = 1;
    let sent = [
        (ipv4(UDP, &[], &udp(&noise(40))), 0),
        (ipv6(TCP, &tcp(ACK, &[], &noise(40))), 0),
        (ipv4(UDP, &[], &udp(&noise(1200))), 0),
        (expiring, 0),
        (ipv4(TCP, &[], &tcp(ACK, &[], &noise(3000))), 500),
    ];
    for (segments, keys) in [0, 1, 2, 3, 7].into_iter().flat_map(|n| [(n, 0), (n, 1)]) {
        (1..=segments)
            .try_for_each(|slot| rig.capture.set_slot(slot, &Slot { keys, ..rig.slot }))?;
        let mut run = |meter: &[Option<u16>]| {
            rig.watch_with(&[(LOOPBACK, 0)], Role::Sender, |plan, slots, _| {
                lay_out(plan, slots, segments, meter)
            })?;
            let counts = |rig: &Rig| {
                let slots = (1..=METER).map(|slot| Ok(rig.capture.counters(slot)?.packets));
                slots.chain(rig.capture.coverage()?.map(Ok)).collect::<Result<Vec<_>>>()
            };
            let (before, mut records) = (counts(&rig)?, 0);
            for (ip, split) in &sent {
                records += rig.run_offloaded(At::Egress, &frame(ip), *split)?.len();
            }
            let mut grown: Vec<_> = counts(&rig)?.iter().zip(before).map(|(a, b)| a - b).collect();
            anyhow::Ok((grown.remove(usize::from(METER) - 1), grown, records))
        };
        let (without, with, no_room) = (run(&[])?, run(&[Some(METER)])?, run(&[None])?);
        assert_eq!(with, (10, without.1.clone(), without.2), "{segments} segments");
        assert_eq!(no_room, without, "{segments} segments");
    }
    Ok(())
}

pub fn exemptions_are_counted_across_tables() -> Result<()> {
    let mut rig = Rig::load()?;
    let of = |protocol| Filter { protocol: Some(protocol), ..Filter::default() };
    // Each table numbers the filters in its own way, and the last has none.
    for (turn, protocols) in (1..).zip([&[TCP, UDP][..], &[UDP, TCP], &[47, UDP, TCP], &[]]) {
        rig.watch_with(&[(LOOPBACK, 0)], Role::Sender, |plan, slots, _| {
            lay_out(plan, slots, 2, &[]);
            for duty in &mut plan.duties {
                duty.exemptions.filters = protocols.iter().copied().map(of).collect();
            }
        })?;
        for at in [At::Egress, At::Ingress] {
            rig.run(at, &frame(&ipv6(UDP, &udp(&noise(40)))))?;
            rig.run_offloaded(at, &frame(&ipv4(TCP, &[], &tcp(ACK, &[], &noise(3000)))), 500)?;
            rig.run_offloaded(at, &frame(&ipv4(UDP, &[], &udp(&noise(3000)))), 1500)?;
        }
        let (exempt, filtering) = (rig.capture.exempt()?, turn.min(3));
        assert_eq!(exempt.filtered, [(of(TCP), 6 * filtering), (of(UDP), filtering)].into());
        assert_eq!(exempt.too_big, [(RouterId::from(2), 2 * turn)].into());
    }
    Ok(())
}

fn a_buffer_that_cannot_be_split_is_not_counted_as_watched() -> Result<()> {
    let gre = frame(&ipv4(47, &[], &noise(3000)));
    for (keys, live, reason) in
        [(1, 1, UNSPLIT), (1, 0, Coverage::Unjudged as usize), (0, 1, Coverage::Watched as usize)]
    {
        let (mut rig, mut wanted) = (Rig::load()?, [0; COVERAGES]);
        rig.record(Slot { keys, live, ..rig.slot })?;
        rig.run_offloaded(At::Egress, &gre, 1400)?;
        wanted[reason] = 1;
        assert_eq!(rig.capture.coverage()?, wanted);
    }
    Ok(())
}

fn what_leaves_under_a_label_is_counted_as_such() -> Result<()> {
    let mut rig = Rig::load()?;
    let mut labelled = frame(&ipv4(UDP, &[], &udp(&noise(100))));
    labelled.splice(12..14, [0x88, 0x47, 0, 1, 1, 64]);
    for at in At::ALL {
        assert_eq!(rig.run(at, &labelled)?, []);
    }
    let counted = rig.capture.coverage()?;
    assert_eq!((counted[LABELLED], counted.iter().sum::<u64>()), (1, 1));
    Ok(())
}
