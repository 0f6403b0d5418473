//! Trust from stability: the share of the days of a sliding window on which something was routed.

use crate::time::Time;

/// The history of a prefix-origin pair, an AS link or a path. The default has never been seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    pub first: Time,
    /// The active sequence. The lowest bit is `day`, the next the day before, and so on.
    pub days: u32,
    pub day: u16,
    /// It has been in a table, and so is older than `first` by an unknown time.
    pub tabled: bool,
    /// A finding of some weight doubts it. Until it has earned trust it vouches for nothing.
    pub disputed: bool,
}

impl Record {
    pub fn mark(&mut self, now: Time) {
        let today = now.day();
        if self.days == 0 {
            (self.first, self.day) = (now, today);
        }
        if today > self.day {
            self.days = self.days.checked_shl((today - self.day).into()).unwrap_or(0);
            self.day = today;
        }
        self.days |= 1u32.checked_shl((self.day - today).into()).unwrap_or(0);
    }

    pub fn seen_on(&self, day: u16) -> bool {
        self.day == day && self.days & 1 == 1
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    /// K, from 2 to 32.
    pub days: u8,
    /// α: what has more trust than this is trustworthy.
    pub threshold: f64,
}

impl Window {
    /// μ = f(v) / K.
    pub fn trust(self, record: &Record, now: Time) -> f64 {
        let idle = now.day().saturating_sub(record.day).min(32);
        let active = (u64::from(record.days) << idle) & ((1 << self.days) - 1);
        f64::from(active.count_ones()) / f64::from(self.days)
    }

    pub fn trusts(self, record: &Record, now: Time) -> bool {
        self.trust(record, now) > self.threshold
    }

    pub fn remembers(self, record: &Record, now: Time) -> bool {
        self.trust(record, now) > 0.0
    }

    /// Whether the record may serve as evidence about other routes.
    pub fn accepts(self, record: &Record, now: Time) -> bool {
        !record.disputed || self.trusts(record, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::DAY;

    const WINDOW: Window = Window { days: 10, threshold: 0.5 };
    /// 2008-01-01.
    const START: Time = Time(1_199_145_600);

    fn record(sequence: &str) -> Record {
        let mut record = Record::default();
        for (day, _) in sequence.match_indices('1') {
            record.mark(START.plus(day as u32 * DAY));
        }
        record
    }

    #[test]
    fn the_papers_sequences_have_its_trust_values() {
        let table =
            [("1000000000", 0.1), ("0000011111", 0.5), ("1111111111", 1.0), ("1011101111", 0.8)];
        for (sequence, trust) in table {
            let tenth_day = START.plus(9 * DAY);
            assert_eq!(WINDOW.trust(&record(sequence), tenth_day), trust, "{sequence}");
            assert_eq!(WINDOW.trusts(&record(sequence), tenth_day), trust > 0.5, "{sequence}");
        }
    }

    #[test]
    fn days_slide_out_of_the_window() {
        let trust = |day| WINDOW.trust(&record("111"), START.plus(day * DAY));
        assert_eq!([9, 10, 11, 12, 400].map(trust), [0.3, 0.2, 0.1, 0.0, 0.0]);
    }

    #[test]
    fn reading_a_day_again_earns_nothing() {
        let mut again = record("101");
        again.mark(START);
        assert_eq!(again, record("101"));
    }
}
