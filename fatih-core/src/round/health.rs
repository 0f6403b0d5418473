//! How one bundle has fared: its counts, whether it is being judged, and who is to blame if not.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use crate::types::{Gap, Last, Tally, Time, Verdict, secs};

/// Evasion is judged over this long.
pub(super) const WINDOW: Duration = secs(60);

#[derive(Default)]
pub(super) struct Unjudged {
    pub rounds: u64,
    pub packets: u64,
}

/// A stretch of time that was judged, or that the bundle's own routers dodged.
struct Stretch {
    until: Time,
    length: Duration,
    dodged: bool,
}

#[derive(Default)]
pub(super) struct Health {
    pub tally: Tally,
    pub unjudged: BTreeMap<Gap, Unjudged>,
    pub level: u8,
    /// Since when it has been in the plan, when it last had a verdict, and when one judged.
    pub since: Time,
    pub heard: Last,
    pub judged: Last,
    /// Why the last round was not judged.
    pub gap: Option<Gap>,
    pub congested: Last,
    /// Whether its present blindness is in the log.
    reported: bool,
    starved: bool,
    /// Up to when time is accounted for.
    accounted: Time,
    stretches: VecDeque<Stretch>,
    /// When its own routers lately brought it back into the plan.
    returns: VecDeque<Time>,
}

impl Health {
    pub fn new(now: Time) -> Self {
        Self { since: now, accounted: now, ..Self::default() }
    }

    /// The bundle has come into the plan, perhaps not for the first time.
    pub fn start(&mut self, now: Time) {
        self.since = now;
        self.forgive(now);
    }

    /// Notes a return to the plan, and says whether it is the last of `most` within `span`.
    pub fn returned(&mut self, now: Time, most: usize, span: Duration) -> bool {
        self.returns.retain(|&then| now - then < span);
        self.returns.push_back(now);
        let restless = self.returns.len() >= most;
        if restless {
            self.returns.clear();
        }
        restless
    }

    /// Takes a verdict, whose sample may have been needlessly small (`starved`).
    pub fn hear(&mut self, now: Time, verdict: &Verdict, starved: bool, dodged: bool) {
        self.tally += verdict.tally;
        self.heard.set(now);
        self.level = verdict.level;
        for &(gap, packets) in &verdict.unjudged {
            let unjudged = self.unjudged.entry(gap).or_default();
            unjudged.packets = unjudged.packets.saturating_add(packets);
        }
        if verdict.tally.congested > 0 {
            self.congested.set(now);
        }
        // The sample stays coarse for a round after a burst, so only a second one counts.
        let starving = std::mem::replace(&mut self.starved, starved) && starved;
        self.gap = if starving { Some(Gap::Starved) } else { verdict.void };
        let judged = verdict.void.is_none() && verdict.tally.rounds > 0;
        if let Some(gap) = verdict.void {
            self.miss_round(gap);
        } else if judged {
            self.judged.set(now);
            self.reported &= starving;
        }
        // Each overrun has a line of its own.
        self.reported |= verdict.overruns > 0;
        if dodged || judged {
            self.account(now, dodged);
        } else if verdict.void.is_some() {
            self.forgive(now);
        }
    }

    pub fn miss_round(&mut self, gap: Gap) {
        self.unjudged.entry(gap).or_default().rounds += 1;
    }

    /// Says whether the present blindness is yet to be logged, which it then is.
    pub fn report_blindness(&mut self) -> bool {
        !std::mem::replace(&mut self.reported, true)
    }

    pub fn is_heard_since_start(&self) -> bool {
        self.heard.0.is_some_and(|heard| heard >= self.since)
    }

    pub fn is_judged_since_start(&self) -> bool {
        self.judged.0.is_some_and(|judged| judged >= self.since)
    }

    /// For how long nothing has been judged, dodged or forgiven.
    pub fn unaccounted(&self, now: Time) -> Duration {
        now - self.accounted
    }

    pub fn account(&mut self, now: Time, dodged: bool) {
        self.stretches.push_back(Stretch { until: now, length: self.unaccounted(now), dodged });
        self.accounted = now;
        while self.stretches.get(1).is_some_and(|second| now - second.until > WINDOW) {
            self.stretches.pop_front();
        }
    }

    /// Lets the time up to now count for nothing.
    pub fn forgive(&mut self, now: Time) {
        self.accounted = now;
    }

    /// Whether, of a minute that was watched, more was dodged than judged. It then starts anew.
    /// One link's failure must not count, although the database may `lag` behind it.
    pub fn evaded(&mut self, now: Time, lag: Duration) -> bool {
        let recent = self.stretches.iter().filter(|stretch| now - stretch.until <= WINDOW);
        let total = |dodged| {
            recent.clone().filter(|s| s.dodged == dodged).map(|s| s.length).sum::<Duration>()
        };
        let first = self.stretches.front();
        let watched = first.is_some_and(|first| now - first.until + first.length >= WINDOW);
        let evaded =
            watched && total(true) > total(false).max((WINDOW / 3 + lag).min(WINDOW * 3 / 4));
        if evaded {
            self.stretches.clear();
        }
        evaded
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at;

    #[test]
    fn a_slow_igp_leaves_room_for_one_failed_link_and_no_more() {
        for (lag, dodged, evaded) in
            [(0, 38, true), (30, 38, false), (30, 50, true), (255, 50, true)]
        {
            let mut health = Health::new(at(0));
            (1..=60).for_each(|second| health.account(at(1000 * second), second <= dodged));
            assert_eq!(health.evaded(at(60_000), secs(lag)), evaded, "{lag} and {dodged}");
        }
    }
}
