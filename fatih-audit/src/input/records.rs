//! The records of an MRT file, each with its place, and with its time held against its neighbours'.

use std::{collections::VecDeque, fmt};

use bgpkit_parser::{ParserError, RawMrtRecord, chunk_mrt_record};

use super::compression;
use crate::time::{DAY, HOUR, Time};

/// Collectors write a little out of order, but never by this much.
const DISORDER: u32 = HOUR;
/// A pause after the first record, or before the last, looks just like a damaged time. One that
/// is longer than this would cost most of the history.
const LONGEST_PAUSE: u32 = 7 * DAY;

pub(super) struct Records {
    reader: compression::Reader,
    /// The next record and the two after it, as far as the file goes.
    ahead: VecDeque<Record>,
    /// Where the reader is.
    place: Place,
    /// The time of the last record that was believed.
    previous: Option<Time>,
    latest_credible: Time,
    ended: bool,
    /// Why the rest of the file cannot be read.
    pub stopped: Option<String>,
}

pub(super) struct Record {
    pub raw: RawMrtRecord,
    pub place: Place,
    /// What is wrong with the time that it had. It now has a neighbour's.
    pub mistimed: Option<String>,
}

#[derive(Clone, Copy)]
pub(super) struct Place {
    number: u64,
    offset: u64,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "record {} at byte {} of the uncompressed data", self.number, self.offset)
    }
}

impl Records {
    pub fn new(reader: compression::Reader) -> Self {
        let mut records = Self {
            reader,
            ahead: VecDeque::new(),
            place: Place { number: 1, offset: 0 },
            previous: None,
            latest_credible: Time::now().plus(DAY),
            ended: false,
            stopped: None,
        };
        records.refill();
        records
    }

    pub fn peek(&self) -> Option<&RawMrtRecord> {
        self.ahead.front().map(|record| &record.raw)
    }

    /// The time of the next record, unless that is damaged.
    pub fn credible_time(&self) -> Option<Time> {
        self.ahead.front().filter(|record| record.mistimed.is_none()).and(self.previous)
    }

    pub fn take(&mut self) -> Option<Record> {
        let record = self.ahead.pop_front()?;
        self.refill();
        Some(record)
    }

    fn refill(&mut self) {
        while !self.ended && self.ahead.len() < 3 {
            match self.read() {
                Ok(record) => self.ahead.push_back(record),
                Err(stopped) => (self.ended, self.stopped) = (true, stopped),
            }
        }
        self.check_time();
    }

    /// The error is `None` at the file's proper end.
    fn read(&mut self) -> Result<Record, Option<String>> {
        let place = self.place;
        let raw = chunk_mrt_record(&mut self.reader).map_err(|error| match error.error {
            ParserError::EofExpected => None,
            ParserError::IoError(error) | ParserError::EofError(error) => {
                Some(match compression::is_cut_short(&error) {
                    true => format!("cut short in {place}"),
                    false => format!("unreadable from {place}: {error}"),
                })
            }
            _ if place.number == 1 => Some("not an MRT file, whether plain, gzip or bzip2".into()),
            error => Some(format!("unreadable from {place}: {error}")),
        })?;
        // As a crash or an unfinished download leaves it. The parser sees empty records of type 0.
        if raw.header_bytes.iter().all(|byte| *byte == 0) {
            return Err(Some(format!("unreadable from {place}: it is filled with zeros")));
        }
        self.place.number += 1;
        self.place.offset += raw.total_bytes_len() as u64;
        Ok(Record { raw, place, mistimed: None })
    }

    /// A wild time would age all history out of the window, or hold its file up in the merge.
    fn check_time(&mut self) {
        let at =
            |index| self.ahead.get(index).map(|it: &Record| Time(it.raw.common_header.timestamp));
        let Some(time) = at(0) else { return };
        // Two neighbours, and how far behind and ahead of both it may be.
        let (a, b, behind, ahead) = match (self.previous, at(1), at(2)) {
            (Some(previous), Some(next), _) => (previous, next, DISORDER, DISORDER),
            (Some(previous), None, _) => (previous, previous, DISORDER, LONGEST_PAUSE),
            (None, Some(next), Some(third)) => (next, third, LONGEST_PAUSE, DISORDER),
            (None, Some(next), None) => (next, next, u32::MAX, DISORDER),
            (None, None, _) => (time, time, 0, 0),
        };
        let fault = if time > self.latest_credible {
            "is in the future"
        } else if time.since(a.max(b)) > ahead {
            "is far ahead of its neighbours'"
        } else if a.min(b).since(time) > behind {
            "is far behind its neighbours'"
        } else {
            return self.previous = Some(time);
        };
        let record = &mut self.ahead[0];
        record.mistimed = Some(format!("its time, {time}, {fault}"));
        record.raw.common_header.timestamp = a.0;
    }
}
