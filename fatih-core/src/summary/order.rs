//! The paper's measure of reordering, |S| - |LCS|, taken within each flow.

use std::hash::BuildHasher;

use fatih_common::record::Record;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::Fingerprint;

/// The most packets whose order is compared in one round.
pub const MAX_WINDOW: usize = 4096;

/// Tells flows apart within one router.
fn flow(record: &Record) -> u64 {
    FxBuildHasher.hash_one((record.source, record.destination, record.ports, record.protocol))
}

/// A digest that is the same for two rounds just if each flow has the same order in both.
pub(crate) fn digest<'a>(records: impl Iterator<Item = &'a Record>, epoch: u32) -> u64 {
    let mut latest = FxHashMap::default();
    records.fold(0, |sum: u64, record| {
        let Fingerprint(this) = Fingerprint::of(record, epoch);
        let before = latest.insert(flow(record), this).unwrap_or(1);
        sum.wrapping_add(before.wrapping_mul(this.rotate_left(29) | 1))
    })
}

/// How many of the packets `sent` were received, and how many of those were out of order.
/// Packets that occur twice have no one place, and are left out.
pub(crate) fn measure<'a>(
    sent: &[u32],
    received: impl Iterator<Item = &'a Record>,
    epoch: u32,
) -> (u64, u64) {
    let mut places = FxHashMap::<u32, Option<usize>>::default();
    for (place, &short) in sent.iter().enumerate() {
        places.entry(short).and_modify(|place| *place = None).or_insert(Some(place));
    }
    // With distinct packets, the longest common subsequence is the longest rising one.
    let mut rising = FxHashMap::<u64, Vec<usize>>::default();
    let mut compared = 0;
    for record in received {
        let short = Fingerprint::of(record, epoch).short();
        let Some(place) = places.get_mut(&short).and_then(Option::take) else { continue };
        compared += 1;
        let ends = rising.entry(flow(record)).or_default();
        let at = ends.partition_point(|&end| end < place);
        match ends.get_mut(at) {
            Some(end) => *end = place,
            None => ends.push(place),
        }
    }
    (compared, compared - rising.values().map(|ends| ends.len() as u64).sum::<u64>())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn records(packets: &[(u64, u16)]) -> Vec<Record> {
        let record = |&(number, port): &(u64, u16)| Record {
            fingerprint: [number << 3, 0],
            ports: [port, 0],
            ..Record::default()
        };
        packets.iter().map(record).collect()
    }

    #[test]
    fn one_late_packet_counts_once_and_losses_not_at_all() {
        let received = records(&[(1, 0), (3, 0), (5, 0), (6, 0), (2, 0), (9, 0)]);
        assert_eq!(measure(&[1, 2, 3, 4, 5, 6], received.iter(), 0), (5, 1));
    }

    #[test]
    fn flows_may_overtake_each_other() {
        let sent = records(&[(1, 7), (2, 8), (3, 7), (4, 8)]);
        let crossed = records(&[(2, 8), (4, 8), (1, 7), (3, 7)]);
        let swapped = records(&[(3, 7), (2, 8), (1, 7), (4, 8)]);
        assert_eq!(measure(&[1, 2, 3, 4], crossed.iter(), 0), (4, 0));
        assert_eq!(digest(sent.iter(), 0), digest(crossed.iter(), 0));
        assert_ne!(digest(sent.iter(), 0), digest(swapped.iter(), 0));
    }
}
