//! Notices when much of the traffic goes unwatched. The coverage would be slow to show that, as
//! it counts from the agent's start.

use std::{collections::BTreeMap, time::Duration};

use fatih_common::slot::{COVERAGES, Coverage};
use fatih_core::time::Time;

use crate::report::{REASONS, Unwatched};

/// Much is this share of the packets, and at least this many, in two periods in a row.
const PERCENT: u64 = 10;
const PACKETS: u64 = 100;
const PERIOD: Duration = Duration::from_secs(5);
/// A reason that comes and goes is logged this seldom.
const REPEATED: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Lookout {
    /// The counters at the end of the last period.
    read: Option<(Time, [u64; COVERAGES])>,
    was_much: bool,
    unwatched: Vec<Unwatched>,
    /// When each reason last held.
    seen: BTreeMap<String, Time>,
}

impl Lookout {
    pub fn is_due(&self, now: Time) -> bool {
        self.read.is_none_or(|(then, _)| now - then >= PERIOD)
    }

    /// Ends a period, and gives what is new.
    pub fn look(&mut self, now: Time, counters: [u64; COVERAGES]) -> Vec<Unwatched> {
        let before = self.read.replace((now, counters)).map_or(counters, |(_, before)| before);
        let sent = |counter: usize| counters[counter].saturating_sub(before[counter]);
        let missed: u64 = REASONS.iter().map(|reason| sent(reason.counter)).sum();
        let total = missed + sent(Coverage::Watched as usize);
        let is_much = missed >= PACKETS && missed * 100 >= total * PERCENT;
        self.unwatched.clear();
        if std::mem::replace(&mut self.was_much, is_much) && is_much {
            // It may take several reasons together. Those with under half of the largest are left out.
            let largest = REASONS.iter().map(|reason| sent(reason.counter)).max().unwrap_or(0);
            let telling = REASONS.into_iter().filter(|reason| sent(reason.counter) * 2 >= largest);
            self.unwatched.extend(telling.map(|reason| Unwatched {
                cause: reason.into(),
                percent: (sent(reason.counter) * 100).div_ceil(total) as u8,
            }));
            self.unwatched.sort_by_key(|one| std::cmp::Reverse(one.percent));
        }
        let mut news = self.unwatched.clone();
        news.retain(|one| {
            self.seen
                .insert(one.cause.reason.clone(), now)
                .is_none_or(|then| now - then >= REPEATED)
        });
        news
    }

    pub fn unwatched(&self) -> &[Unwatched] {
        &self.unwatched
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each period's watched, unrouted and stray packets, what then stands and what is logged.
    fn play(periods: &[[u64; 3]]) -> Vec<(String, usize)> {
        let (mut lookout, mut counters, mut now) = (Lookout::default(), [0; COVERAGES], Time(0));
        lookout.look(now, counters);
        let period = |packets: &[u64; 3]| {
            for (kind, more) in
                [Coverage::Watched, Coverage::NoRoute, Coverage::Stray].iter().zip(packets)
            {
                counters[*kind as usize] += more;
            }
            now = now + PERIOD;
            let news = lookout.look(now, counters).len();
            let standing = lookout
                .unwatched()
                .iter()
                .map(|one| format!("{}{}", one.cause.reason, one.percent));
            (standing.collect(), news)
        };
        periods.iter().map(period).collect()
    }

    #[test]
    fn a_lasting_share_stands_while_it_lasts_and_is_logged_once() {
        let (much, little) = ([500, 500, 1], [950, 50, 0]);
        let found = play(&[[1 << 40, 0, 0], much, much, much, little, much, much]);
        let standing = Vec::from_iter(found.iter().map(|one| one.0.as_str()));
        assert_eq!(standing, ["", "", "no-route50", "no-route50", "", "", "no-route50"]);
        assert_eq!(found.iter().map(|one| one.1).sum::<usize>(), 1);
    }

    #[test]
    fn small_reasons_add_up_but_a_few_packets_are_not_much() {
        assert_eq!(play(&[[880, 50, 70]; 2])[1], ("stray7no-route5".into(), 2));
        assert_eq!(play(&[[0, 99, 0]; 2])[1], (String::new(), 0));
    }
}
