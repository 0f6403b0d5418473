//! Path filters for protected prefixes: only paths that have lasted and been verified may be used.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Alarm, CONVERGENCE, Subject};
use crate::{
    finding::{Kind, Severity, digest},
    model::{Asn, Path},
    time::Time,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Mode {
    /// Changes only at the end of a period
    Simple,
    /// Also admits a path after the holding time, and forgets slowly
    Adaptive,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Parameters {
    pub mode: Mode,
    /// T, in seconds.
    pub period: u32,
    /// T_r, in seconds.
    pub hold: u32,
    /// U_min: the share of a period for which a base path is in use.
    pub least_usage: f64,
    /// α: the weight of the past in the average usage.
    pub memory: f64,
    /// P_v: the chance that a path already in the filter is verified again.
    pub recheck: f64,
}

/// A path as a filter can match it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Pattern {
    pub hops: Vec<Asn>,
    pub ends_in_set: bool,
}

/// The filter of one prefix.
#[derive(Debug, Default)]
pub(crate) struct Filter {
    /// The start of the period, and the time up to which usage is counted.
    pub clock: Option<(Time, Time)>,
    pub paths: BTreeMap<Pattern, Usage>,
    seeded: Option<Time>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    /// T_k(p).
    seconds: u32,
    /// U(p).
    average: f64,
    admitted: bool,
    /// Verified in this period.
    checked: bool,
    /// It has come from an internal peer, where the router sees it without its one hop.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    internal: bool,
    #[serde(skip)]
    announced: bool,
    /// It was announced when the data broke off at this time, and has not been heard since.
    #[serde(skip)]
    unheard_since: Option<Time>,
}

impl From<Path<'_>> for Pattern {
    fn from(path: Path<'_>) -> Self {
        Self { hops: path.hops().to_vec(), ends_in_set: !path.set().is_empty() }
    }
}

impl Usage {
    fn count(&mut self, seconds: u32, with: &Parameters, verify: impl Fn() -> bool) {
        self.seconds = self.seconds.saturating_add(seconds);
        let due = with.mode == Mode::Adaptive && self.seconds >= with.hold;
        if due && !self.admitted && verify() {
            (self.admitted, self.checked) = (true, true);
        }
    }
}

impl Filter {
    pub fn admitted(&self) -> impl Iterator<Item = &Pattern> {
        self.paths.iter().filter(|(_, usage)| usage.admitted).map(|(pattern, _)| pattern)
    }

    /// The admitted paths as the router sees them.
    pub fn as_received(&self) -> BTreeSet<Pattern> {
        let internal = self.paths.iter().filter(|(_, usage)| usage.admitted && usage.internal);
        let empty = internal.map(|(pattern, _)| Pattern { hops: Vec::new(), ..*pattern });
        self.admitted().cloned().chain(empty).collect()
    }

    pub fn note_internal(&mut self, pattern: &Pattern) {
        if let Some(usage) = self.paths.get_mut(pattern) {
            usage.internal = true;
        }
    }

    /// Takes the paths that are announced from now on, each with whether it has been heard since
    /// the last gap in the data. One that has not may keep its place, since dropping a true path
    /// cuts traffic off, but it cannot earn one.
    pub fn observe(&mut self, announced: impl Iterator<Item = (Pattern, bool)>) {
        let mut heard = BTreeMap::new();
        for (pattern, fresh) in announced {
            self.paths.entry(pattern.clone()).or_default();
            *heard.entry(pattern).or_insert(false) |= fresh;
        }
        let counted = self.clock.map(|(_, counted)| counted);
        for (pattern, usage) in &mut self.paths {
            usage.announced = heard.get(pattern).is_some_and(|fresh| *fresh || usage.admitted);
            let waits = heard.contains_key(pattern) && !usage.announced;
            usage.unheard_since = usage.unheard_since.or(counted).filter(|_| waits);
        }
    }

    /// A path that a table shows to be still there after a gap is taken to have lasted.
    pub fn confirm(
        &mut self,
        now: Time,
        pattern: &Pattern,
        with: &Parameters,
        verify: impl Fn(&[Asn]) -> bool,
    ) {
        if let Some(usage) = self.paths.get_mut(pattern)
            && let Some(since) = usage.unheard_since.take()
        {
            usage.count(now.since(since), with, || verify(&pattern.hops));
        }
    }

    /// An empty filter starts from the verified paths of the first table.
    pub fn seed(&mut self, now: Time, pattern: Pattern, verify: impl Fn(&[Asn]) -> bool) {
        if self.admitted().next().is_none() {
            self.seeded = Some(now);
        }
        if self.seeded.is_some_and(|at| now.since(at) <= CONVERGENCE) && verify(&pattern.hops) {
            let usage = self.paths.entry(pattern).or_default();
            (usage.admitted, usage.checked) = (true, true);
        }
    }

    /// Counts usage up to `now`, and adjusts the filter as periods end.
    pub fn advance(&mut self, now: Time, with: &Parameters, verify: impl Fn(&[Asn]) -> bool) {
        let (mut start, mut counted) =
            self.clock.filter(|_| !self.paths.is_empty()).unwrap_or((now, now));
        while counted < now && !self.paths.is_empty() {
            let end = start.plus(with.period).max(counted);
            let elapsed = end.min(now).since(counted);
            counted = end.min(now);
            for (pattern, usage) in self.paths.iter_mut().filter(|(_, usage)| usage.announced) {
                usage.count(elapsed, with, || verify(&pattern.hops));
            }
            if counted == end {
                self.end_period(end, with, &verify);
                start = end;
            }
        }
        self.clock = Some((start, counted));
    }

    fn end_period(&mut self, end: Time, with: &Parameters, verify: impl Fn(&[Asn]) -> bool) {
        self.paths.retain(|pattern, usage| {
            let share = f64::from(usage.seconds.min(with.period)) / f64::from(with.period);
            usage.average = with.memory * usage.average + (1.0 - with.memory) * share;
            let remembered =
                with.mode == Mode::Adaptive && usage.admitted && usage.average >= with.least_usage;
            let unchallenged =
                usage.admitted && (usage.checked || draw(end, pattern) >= with.recheck);
            usage.admitted = (share >= with.least_usage || remembered)
                && (unchallenged || verify(&pattern.hops));
            (usage.seconds, usage.checked) = (0, false);
            usage.admitted || usage.announced || usage.unheard_since.is_some()
        });
    }

    /// An empty filter is still learning, and rejects nothing.
    pub fn check(&self, prefix: IpNet, path: Path<'_>) -> Option<Alarm> {
        self.admitted().next()?;
        let origin = path.origin()?;
        if self.paths.get(&path.into()).is_some_and(|usage| usage.admitted) {
            return None;
        }
        // Pointing at what is new about the path joins this alarm to those of the other checks.
        let on_filter =
            |part: [Asn; 2]| self.admitted().any(|it| it.hops.windows(2).any(|pair| pair == part));
        let new_link = path.links().rev().find(|link| !on_filter([link.near, link.far]));
        let (severity, subject, suspect) = match new_link {
            _ if self.admitted().all(|it| it.hops.last() != Some(&origin)) => {
                (Severity::Medium, Subject::Origin(origin), origin)
            }
            Some(link) => (Severity::Low, Subject::Link(link), link.near),
            None => (Severity::Low, Subject::Hops(path.hops().into()), path.hops()[0]),
        };
        let reason = format!("The path {path} is not in the filter that protects {prefix}.");
        Some(Alarm::new(Kind::PathFilter, severity, subject, suspect, reason))
    }
}

/// A number from 0 to 1 that looks random but lets a run be repeated.
fn draw(end: Time, pattern: &Pattern) -> f64 {
    let bytes: Vec<_> =
        pattern.hops.iter().chain([&end.0]).flat_map(|it| it.to_be_bytes()).collect();
    f64::from(digest(&bytes)) / (f64::from(u32::MAX) + 1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::{DAY, HOUR};

    const WEEK: u32 = 7 * DAY;
    const ADAPTIVE: Parameters = Parameters {
        mode: Mode::Adaptive,
        period: WEEK,
        hold: HOUR,
        least_usage: 0.1,
        memory: 0.75,
        recheck: 0.1,
    };
    const SIMPLE: Parameters = Parameters { mode: Mode::Simple, ..ADAPTIVE };

    fn announcing(paths: impl Iterator<Item = Asn>) -> Filter {
        let mut filter = Filter::default();
        filter.advance(Time(0), &ADAPTIVE, |_| true);
        filter.observe(
            paths.map(|asn| (Pattern { hops: vec![asn, 3557], ends_in_set: false }, true)),
        );
        filter
    }

    fn size_at(filter: &mut Filter, time: u32, with: &Parameters) -> usize {
        filter.advance(Time(time), with, |_| true);
        filter.admitted().count()
    }

    #[test]
    fn a_new_path_waits_an_hour_if_adaptive_and_a_period_if_simple() {
        for (with, wait) in [(ADAPTIVE, HOUR), (SIMPLE, WEEK)] {
            let mut filter = announcing(1..2);
            assert_eq!(size_at(&mut filter, wait - 1, &with), 0);
            assert_eq!(size_at(&mut filter, wait, &with), 1);
        }
    }

    #[test]
    fn only_paths_used_for_a_tenth_of_the_period_outlive_it() {
        for with in [ADAPTIVE, SIMPLE] {
            for (used, kept) in [(WEEK / 10 - 1, 0), (WEEK / 10, 1)] {
                let mut filter = announcing(1..2);
                size_at(&mut filter, used, &with);
                filter.observe([].into_iter());
                assert_eq!(size_at(&mut filter, WEEK, &with), kept);
            }
        }
    }

    /// The dissertation's ⌈log U_min / log α⌉ is 9.
    #[test]
    fn a_path_that_was_always_used_stays_nine_periods_if_adaptive_and_one_if_simple() {
        for (with, periods) in [(ADAPTIVE, 9), (SIMPLE, 1)] {
            let mut filter = announcing(1..2);
            size_at(&mut filter, 100 * WEEK, &with);
            filter.observe([].into_iter());
            assert_eq!(size_at(&mut filter, (100 + periods) * WEEK - 1, &with), 1);
            assert_eq!(size_at(&mut filter, (100 + periods) * WEEK, &with), 0);
        }
    }

    #[test]
    fn a_path_that_fails_verification_never_enters() {
        for with in [ADAPTIVE, SIMPLE] {
            let mut filter = announcing(1..3);
            filter.advance(Time(3 * WEEK), &with, |hops| hops[0] == 1);
            assert_eq!(filter.admitted().map(|it| it.hops[0]).collect::<Vec<_>>(), [1]);
        }
    }

    #[test]
    fn a_tenth_of_the_paths_are_verified_again_each_period() {
        let mut filter = announcing(0..2000);
        assert_eq!(size_at(&mut filter, WEEK, &SIMPLE), 2000);
        filter.advance(Time(2 * WEEK), &SIMPLE, |_| false);
        let dropped = 2000 - filter.admitted().count();
        assert!((150..250).contains(&dropped), "{dropped}");
    }
}
