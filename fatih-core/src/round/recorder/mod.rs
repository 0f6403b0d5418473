//! One end's records and keys in one session, and how it closes a round.

mod answers;
mod arrival;
mod company;
mod cut;
mod rewrites;
mod sample;
mod timing;
mod vicinity;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use fatih_common::{
    hash::{Key, MAX_LEVEL, sampled},
    record::{Record, Sighting},
    slot::{Counters, Slot},
};

pub(super) use self::{company::NEAR, rewrites::WHOLE};
use self::{
    sample::Sample,
    timing::{Surroundings, Transit},
};
use super::link::{Link, Links};
use crate::{
    segment::{Duty, Role},
    summary::{Fingerprint, order},
    types::{Entropy, Flow, RouterId, Settings, SummaryKind, Tally, Time, ms},
    wire::{Answer, Close, MAX_OPAQUE, Summary, Version},
};

/// A sender cuts this long ago, so that the round's last packets arrive before its message does.
const GUARD: Duration = ms(2);
/// The closed rounds that are kept: a difference is settled a round later, against both neighbours.
const KEPT: usize = 3;
/// Records are sorted in batches this small, while they are still in the cache.
const SORT_EVERY: usize = 2048;

/// What a recorder reads, besides its records.
pub(crate) struct Readings<'a> {
    pub now: Time,
    pub settings: &'a Settings,
    pub duty: &'a Duty,
    /// The neighbours by which the bundle's traffic leaves or arrives.
    pub neighbours: &'a [RouterId],
    pub links: &'a mut Links,
    pub counters: &'a dyn Fn() -> Counters,
    /// Whether the bundle's traffic lately changed.
    pub settling: bool,
    /// Whether this router's IGP was lately down.
    pub unrouted: bool,
    /// Under a policy, the least bits a second that arrive while a queue on the way is full.
    pub capacity: Option<u64>,
    /// The same by this router's own file, even while another end has a different one.
    pub filed_capacity: Option<u64>,
    /// Under a policy, the longest wait that the last link's queue has room for.
    pub longest_wait: Option<Duration>,
}

impl Readings<'_> {
    fn own_links(&self) -> Vec<&Link> {
        self.neighbours.iter().filter_map(|neighbour| self.links.get(neighbour)).collect()
    }

    /// What the waits of packets among `records` are measured against.
    fn surroundings<'a>(
        &self,
        links: &'a [&'a Link],
        records: &'a [Sighting],
        level: u8,
    ) -> Surroundings<'a> {
        Surroundings {
            links,
            records,
            whole: level == 0,
            slowest: self.settings.slowest_link,
            capacity: self.capacity,
            too_slow: false,
        }
    }
}

struct Closed {
    number: u32,
    pub records: Vec<Sighting>,
    pub cut: Time,
    /// The finest sample that is whole.
    level: u8,
    /// The sample whose differences the judge was last looking for.
    compared: u8,
    rate: u64,
    /// All of the summary that does not depend on the sample.
    summary: Summary,
}

pub(crate) struct Recorder {
    secret: [u8; 32],
    records: bool,
    /// Whether all ends speak wire version 2.
    current: bool,
    pub epoch: u32,
    overlap: bool,
    /// The sample in the kernel, and its coarsest level since the last cut.
    sample: Sample,
    coarsest: u8,
    /// The records a second that this bundle may have of the router's budget.
    pub share: u64,
    /// Its packets a second.
    pub rate: u64,
    /// Whether the kernel's slot is out of date.
    stale: bool,
    open: Vec<Sighting>,
    /// Up to where the open round is in order, unless all of it is.
    disorder: Option<usize>,
    /// The open round's records that fit before a coarser sample is considered.
    room: usize,
    opaque: BTreeSet<u32>,
    spilled: u64,
    closed: VecDeque<Closed>,
    transits: BTreeMap<RouterId, Transit>,
    /// Whether the last verdict found traffic, and none of it lost.
    whole: bool,
    read: LastRead,
}

/// What was read when the last round was closed.
struct LastRead {
    time: Time,
    counters: Counters,
    /// This router's own drops, once they have been read.
    drops: Option<u64>,
}

impl Recorder {
    pub fn new(now: Time, secret: [u8; 32], settings: &Settings, counters: Counters) -> Self {
        Self {
            secret,
            records: settings.summary != SummaryKind::Flow,
            current: false,
            epoch: 0,
            overlap: false,
            sample: Sample::default(),
            coarsest: 0,
            share: settings.budget,
            rate: 0,
            stale: false,
            open: Vec::new(),
            disorder: None,
            room: 0,
            opaque: BTreeSet::new(),
            spilled: 0,
            closed: VecDeque::new(),
            transits: BTreeMap::new(),
            whole: false,
            read: LastRead { time: now, counters, drops: None },
        }
    }

    /// Keeps what the `last` session knew of how soon packets can arrive. A router between could
    /// otherwise stall that session, and have its delay taken for the usual.
    pub fn inherit(&mut self, last: &mut Self) {
        self.transits = std::mem::take(&mut last.transits);
    }

    /// How the kernel is to record.
    pub fn slot(&self, live: bool) -> Slot {
        let mut slot =
            Slot { level: self.sample.level.into(), live: live.into(), ..Slot::default() };
        let pair = |entropy: &mut Entropy| [(); 2].map(|()| u32::from_le_bytes(entropy.bytes()));
        let mut entropy = Entropy::new(&self.secret, b"sample");
        slot.sample.fill_with(|| pair(&mut entropy));
        if !self.records {
            return slot;
        }
        let epochs = [Some(self.epoch), self.overlap.then(|| self.epoch.wrapping_add(1))];
        for epoch in epochs.into_iter().flatten() {
            let mut entropy = Entropy::new(&self.secret, &epoch.to_be_bytes());
            let prf = [entropy.number(), entropy.number()];
            slot.key[epoch as usize & 1] =
                Key { prf, nh: std::array::from_fn(|_| pair(&mut entropy)) };
            slot.keys |= 1 << (epoch & 1);
        }
        slot.move_sample(self.sample.moves, self.sample.moving);
        if self.current {
            slot.keys |= Slot::OPENS_TUNNELS;
        }
        slot
    }

    /// Takes the wire version that all the session's ends have.
    pub fn handle_terms(&mut self, version: Version) {
        (self.current, self.stale) = (version > Version::FIRST, true);
    }

    /// Says, once, that [`Self::slot`] has changed.
    #[inline]
    pub fn poll_slot_changed(&mut self) -> bool {
        std::mem::take(&mut self.stale)
    }

    /// Takes a verdict's counts, which say whether a queue is full.
    pub fn handle_tally(&mut self, tally: Tally) {
        if tally.congested > 0 {
            self.transits.values_mut().for_each(Transit::handle_congestion);
        }
        let whole = tally.sent > 0 && tally.lost == 0;
        if std::mem::replace(&mut self.whole, whole) && whole {
            self.transits.values_mut().for_each(Transit::handle_calm);
        }
    }

    /// Whether a peer's sample of `level` is far smaller than this end's load calls for.
    pub fn starved_at(&self, level: u8, rate: u64) -> bool {
        /// No agent's own budget takes a bundle below twice this.
        const LEAST_RATE: u64 = 200;
        // A level follows the load a round or two late.
        let own = self.closed.iter().map(|closed| closed.level).fold(self.coarsest, u8::max);
        let rate = self.closed.iter().map(|closed| closed.rate).fold(rate, u64::max);
        level > own && rate >> level.min(63) < LEAST_RATE
    }

    #[inline]
    pub fn record(&mut self, record: &Sighting, settings: &Settings) {
        let mut record = *record;
        record.record.draw = record.draw.wrapping_sub(self.sample.start());
        if record.flags & Record::OPAQUE != 0 {
            if self.opaque.len() < MAX_OPAQUE {
                self.opaque.insert(Flow::of(&record).address_pair());
            }
        } else if self.sample.keeps(record.draw)
            && (self.open.len() < self.room || self.make_room(&record, settings))
        {
            self.push(record);
        }
    }

    #[inline]
    fn push(&mut self, mut record: Sighting) {
        if self.open.last().is_some_and(|last| last.time > record.time) && self.disorder.is_none() {
            self.disorder = Some(self.open.len());
        }
        // A checksum that was wrong from the start is wrong at both ends.
        if self.current {
            Fingerprint::add_checksum(&mut record.record);
        }
        self.open.push(record);
        if self.disorder.is_some_and(|from| self.open.len() - from >= SORT_EVERY) {
            self.sort();
        }
    }

    /// Records from several CPUs interleave, but only within one draining of the rings.
    fn sort(&mut self) {
        let Some((sorted, rest)) = self.disorder.take().map(|from| self.open.split_at(from)) else {
            return;
        };
        let earliest = rest.iter().map(|record| record.time).min().unwrap_or(u64::MAX);
        let from = sorted.partition_point(|record| record.time <= earliest);
        self.open[from..].sort_by_key(|record| record.time);
    }

    /// Thins the sample at once when a round outgrows the share, and says whether `record` stays.
    #[cold]
    fn make_room(&mut self, record: &Sighting, settings: &Settings) -> bool {
        let age = (Time(record.time) - self.read.time).clamp(settings.round, settings.round * 2);
        let room = (1.5 * self.share as f64 * age.as_secs_f64()) as usize + 1024;
        self.room = room * self.sample.breadth();
        if self.open.len() < self.room {
            return true;
        }
        if self.sample.level == MAX_LEVEL {
            self.spilled += 1;
            return false;
        }
        self.set_level(self.sample.level + 1);
        self.sort();
        self.open.retain(|record| self.sample.keeps(record.draw));
        self.sample.keeps(record.draw)
    }

    fn set_level(&mut self, level: u8) {
        self.stale |= level != self.sample.level;
        self.sample.level = level;
        self.coarsest = self.coarsest.max(level);
    }

    /// Takes the keys that the judge names, and the sample that goes with them.
    fn follow_keys(&mut self, &Close { epoch, overlap, .. }: &Close, settings: &Settings) {
        self.stale |= (self.epoch, self.overlap) != (epoch, overlap);
        (self.epoch, self.overlap) = (epoch, overlap);
        if !self.current || !settings.moving_sample {
            return;
        }
        let before = self.sample.start();
        (self.sample.moves, self.sample.moving) = (epoch, overlap);
        let moved = self.sample.start().wrapping_sub(before);
        if moved != 0 {
            self.open.iter_mut().for_each(|one| one.record.draw = one.draw.wrapping_sub(moved));
        }
    }

    /// Closes a round, or gives nothing yet if its last packets may still come.
    pub fn close(&mut self, close: &Close, asked: Time, readings: &mut Readings) -> Option<Answer> {
        self.follow_keys(close, readings.settings);
        if self.closed.back().is_none_or(|closed| closed.number != close.round) {
            if close.level < self.coarsest {
                return Some(Answer::Coarser(self.coarsest));
            }
            self.sort();
            let (len, cut, summary) = match readings.duty.role {
                Role::Sender => (
                    self.open_before(readings.now - GUARD),
                    readings.now - GUARD,
                    Summary::default(),
                ),
                Role::Receiver => self.find_cut(close, asked, readings)?,
            };
            self.cut(close.round, len, cut, summary, readings);
        }
        let closed = self.closed.back()?;
        if close.level < closed.level {
            return Some(Answer::Coarser(closed.level));
        }
        let mut summary = closed.summary.clone();
        for record in &closed.records {
            // No branch: a coarser sample's would be mispredicted for every other record.
            let chosen = u64::from(sampled(record.draw, close.level));
            summary.count += chosen;
            let fingerprint = Fingerprint::of(record, self.epoch).0;
            summary.digest = summary.digest.wrapping_add(chosen * fingerprint);
        }
        if readings.settings.summary == SummaryKind::Order {
            summary.order =
                order::digest(self.sample(0, close.level).map(|one| &one.record), self.epoch);
        }
        if readings.duty.role == Role::Sender {
            let around = self.round(1).iter().chain(&self.open);
            summary.marks =
                Some(cut::mark(&closed.records, around, closed.cut, (self.epoch, close.level)));
        }
        Some(Answer::Summary(Box::new(summary)))
    }

    /// The records of the round that was closed `back` rounds before the last.
    fn round(&self, back: usize) -> &[Sighting] {
        self.closed.iter().rev().nth(back).map_or(&[], |closed| &closed.records)
    }

    fn sample(&self, back: usize, level: u8) -> impl Iterator<Item = &Sighting> + Clone {
        self.round(back).iter().filter(move |record| sampled(record.draw, level.min(MAX_LEVEL)))
    }

    fn open_before(&self, time: Time) -> usize {
        self.open.partition_point(|record| record.time <= time.0)
    }

    fn cut(&mut self, number: u32, len: usize, cut: Time, summary: Summary, readings: &Readings) {
        let oldest = if self.closed.len() == KEPT { self.closed.pop_front() } else { None };
        let mut spare = oldest.map(|oldest| oldest.records).unwrap_or_default();
        spare.clear();
        spare.shrink_to(2 * len);
        spare.extend(self.open.drain(len..));
        let records = std::mem::replace(&mut self.open, spare);

        let (now, counters, links) = (readings.now, (readings.counters)(), readings.own_links());
        let sender = readings.duty.role == Role::Sender;
        let drops = links
            .iter()
            .map(|l| if sender { l.state.dropped_out } else { l.state.dropped_in })
            .sum();
        let LastRead { time: then, counters: before, drops: dropped } =
            std::mem::replace(&mut self.read, LastRead { time: now, counters, drops: Some(drops) });
        let packets = counters.packets.wrapping_sub(before.packets);
        self.rate = (packets as f64 / (now - then).max(ms(100)).as_secs_f64()) as u64;
        let level = self.coarsest;
        // Going finer leaves a margin, so that a steady load does not flip between two levels.
        let fits = |level: u8, share: u64| self.rate >> level <= share;
        let wanted = (0..MAX_LEVEL).find(|&l| {
            fits(l, if l < self.sample.level { self.share * 3 / 4 } else { self.share })
        });
        self.coarsest = self.sample.level;
        self.set_level(if self.records { wanted.unwrap_or(MAX_LEVEL) } else { 0 });
        self.room = 0;

        let summary = Summary {
            counted: counters.packets,
            traffic: readings.duty.traffic,
            level: self.coarsest,
            overruns: counters.overruns.wrapping_sub(before.overruns)
                + std::mem::take(&mut self.spilled),
            drops: drops.saturating_sub(dropped.unwrap_or(drops))
                + counters.doubtful.wrapping_sub(before.doubtful),
            queued: links.iter().any(|link| match readings.capacity {
                _ if sender => link.backed_up(now),
                Some(_) => link.queued_as_allowed(now),
                None => link.queued(now),
            }),
            disturbed: summary.disturbed
                || readings.unrouted
                || links.len() < readings.neighbours.len()
                || links.iter().any(|l| l.disturbed(then)),
            settling: readings.settling,
            opaque: std::mem::take(&mut self.opaque).into_iter().collect(),
            ..summary
        };
        self.closed.push_back(Closed {
            number,
            records,
            cut,
            level,
            compared: level,
            rate: self.rate,
            summary,
        });
    }
}
