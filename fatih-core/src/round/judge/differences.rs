//! A round's differences wait one round for their match, and are then told apart.

use std::collections::{BTreeMap, BTreeSet};

use fatih_common::{hash::sampled, record::Record};

use super::conditions::{Account, Conditions, Strays};
use crate::{
    summary::Fingerprint,
    types::{Gap, RouterId, Tally, Target, Time},
    wire::{Company, Detail, Shape},
};

/// How many more of each fingerprint were sent than received.
pub(super) type Differences = BTreeMap<Fingerprint, i64>;

/// A count at the senders, and the same at the receivers.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Packets {
    pub sent: u64,
    pub received: u64,
}

/// A closed round that is not settled yet.
#[derive(Debug, Default)]
pub(super) struct PendingRound {
    pub began: Time,
    /// Its totals, and what was measured on it.
    pub tally: Tally,
    pub differences: Differences,
    /// The level of the sample that the differences are of.
    pub level: u8,
    /// The packets sent in that sample.
    pub sampled: u64,
    /// How many packets each difference stands for.
    pub scale: f64,
    /// Whether the differences are only those of a slice of the sample.
    pub is_slice: bool,
}

impl PendingRound {
    /// The share of its sample that so many of its differences stand for, if only those in the
    /// sample of `level` count.
    pub fn share(&self, differences: usize, level: u8) -> f64 {
        (differences as f64 / self.differences.len() as f64).min(1.0)
            / f64::from(1u32 << level.saturating_sub(self.level))
    }

    /// How many packets of its sample have not arrived.
    pub fn missing(&self) -> f64 {
        self.differences.values().map(|&surplus| surplus.max(0) as f64).sum()
    }

    /// Strikes out what the next round's differences make up for.
    pub fn cancel(&mut self, next: &mut Differences) {
        self.differences.retain(|fingerprint, old| {
            if let Some(new) = next.get_mut(fingerprint).filter(|new| new.signum() != old.signum())
            {
                let matched = old.abs().min(new.abs()) * old.signum();
                *old -= matched;
                *new += matched;
            }
            *old != 0
        });
        next.retain(|_, surplus| *surplus != 0);
    }
}

/// Strikes out the packets that were sent with a wrong checksum and arrived with a right one, as
/// an offload on a correct router can make them. If an end cannot tell a wrong checksum from an
/// unfinished one, the other way round is struck out too.
pub(super) fn pass_over_mended(mut rounds: [&mut Differences; 2], either_way: bool) {
    let missing = rounds.iter().flat_map(|round| round.iter()).filter(|(_, surplus)| **surplus > 0);
    let missing = missing.map(|(&sent, _)| sent).filter(|sent| either_way || sent.is_spoilt());
    for sent in Vec::from_iter(missing) {
        for (from, to) in [(0, 0), (1, 1), (0, 1), (1, 0)] {
            let count = |round: usize, packet| rounds[round].get(&packet).copied().unwrap_or(0);
            let mended = count(from, sent).min(count(to, sent.twin()).saturating_neg());
            if mended > 0 {
                rounds[from].entry(sent).and_modify(|surplus| *surplus -= mended);
                rounds[to].entry(sent.twin()).and_modify(|surplus| *surplus += mended);
            }
        }
    }
    rounds.iter_mut().for_each(|round| round.retain(|_, surplus| *surplus != 0));
}

/// Identical packets that are lost.
#[derive(Debug)]
pub(super) struct Loss {
    pub sender: RouterId,
    pub detail: Detail,
    pub packets: u64,
    /// Whether a full queue explains it.
    pub congested: bool,
    /// Whether other traffic passed that queue.
    pub overtaken: bool,
    /// Whether a later packet of its flow has arrived, so that it is in no queue any more.
    pub outlived: bool,
    /// Whether identical packets have arrived.
    pub twins_arrived: bool,
    /// Whether it is of a TCP connection of which nothing arrived around that time.
    pub stalled: bool,
    pub company: Company,
}

impl Loss {
    pub fn new(sender: RouterId, detail: Detail, packets: u64) -> Self {
        Self {
            sender,
            detail,
            packets,
            congested: false,
            overtaken: false,
            outlived: false,
            twins_arrived: false,
            stalled: false,
            company: Company::default(),
        }
    }

    pub fn targets(&self) -> impl Iterator<Item = Target> + use<> {
        Target::all(self.detail.flow, self.detail.shape().flags)
    }

    /// Where and when it was sent.
    pub fn place(&self) -> (RouterId, Time) {
        (self.sender, self.detail.time)
    }

    /// Whether the nearest packets of other flows got through: beside a queue, those of its size.
    pub fn is_alone(&self, congested: bool) -> bool {
        self.detail.alone && (!congested || self.detail.alone_among_equals)
    }
}

/// What became of a round's differences. Counts are of the sample.
#[derive(Debug, Default)]
pub(super) struct Findings {
    pub losses: Vec<Loss>,
    pub modified: Vec<Detail>,
    pub fabricated: Vec<(Detail, u64)>,
    /// For each reason, the packets that cannot be judged.
    pub excused: BTreeMap<Gap, Packets>,
    /// Identical packets that may be in flight even now.
    pub carried: Differences,
    /// The extra packets that may have come out of a long queue.
    pub forgotten: u64,
    /// Whether an end left out a packet that its own sketch held.
    pub unaccounted: bool,
    /// Whether a loss is excused by a change of path that the bundle's own routers made.
    pub flapped: bool,
    /// Whether one is excused by changes that a router between had a hand in.
    pub stirred: bool,
}

/// One side's word on a fingerprint: who saw it first, and how often all did.
type Described = Option<(RouterId, Detail)>;

/// The details from the senders, and from the receivers.
pub(super) struct Descriptions(pub Vec<[Described; 2]>);

impl Descriptions {
    pub fn new(asked: usize) -> Self {
        Self(vec![[None, None]; asked])
    }

    pub fn add(&mut self, end: RouterId, sender: bool, details: Vec<Detail>) {
        for detail in details {
            match self
                .0
                .get_mut(usize::from(detail.index))
                .map(|sides| &mut sides[usize::from(!sender)])
            {
                Some(Some((_, first))) => {
                    first.copies = first.copies.saturating_add(detail.copies);
                    first.recent = first.recent.saturating_add(detail.recent);
                }
                Some(side) => *side = Some((end, detail)),
                None => {}
            }
        }
    }
}

/// Whether this is a tunnel's packet whose inner headers were not read, so that an offload may
/// yet change its fingerprint.
fn is_veiled(detail: &Detail) -> bool {
    detail.shape().flags & (Record::TUNNEL | Record::OPENED) == Record::TUNNEL
}

/// The address pairs of the buffers that the ends could not split.
#[derive(Clone, Debug, Default)]
pub(super) struct Opaque {
    pub sent: BTreeSet<u32>,
    pub received: BTreeSet<u32>,
    /// Whether a receiver had more than it could list.
    pub more_received: bool,
}

impl Opaque {
    /// Whether a packet that only one side has may be in such a buffer at the other.
    ///
    /// A router between can hand its successor any buffer, so a receiver's list excuses only
    /// packets of the kind that a card would merge into one. A buffer of packets that can be opened
    /// can be split, unless an end cannot read its state, and so `merges_any`.
    fn hides(&self, detail: &Detail, sent: bool, merges_any: impl Fn() -> bool) -> bool {
        if self.sent.is_empty() && self.received.is_empty() {
            return false;
        }
        // A buffer of plain ICMP, TCP or UDP can always be split.
        let plain = matches!(detail.flow.protocol, 1 | 6 | 17 | 58);
        let (pair, mergeable) =
            (detail.flow.address_pair(), !plain || detail.shape().flags & Record::TUNNEL != 0);
        // A sender's buffer may also come out as fragments, or with headers too long to show ports.
        let piece = !sent && matches!(detail.flow.protocol, 6 | 17) && detail.flow.ports == [0; 2];
        let unsplit = || detail.shape().flags & Record::OPENED == 0 || merges_any();
        self.sent.contains(&pair) && (mergeable && (!sent || unsplit()) || piece)
            || mergeable && (self.more_received || self.received.contains(&pair)) && unsplit()
    }
}

/// What the judge knows of a class that may hold packets for longer than a round.
#[derive(Clone, Copy)]
pub(super) struct LongQueue {
    /// Whether it is seen to do so.
    pub holds: bool,
    /// The packets in it that would be recognised: a bound on their fingerprints, and their sample.
    pub below: Option<Fingerprint>,
    pub level: u8,
}

/// What decides whether a difference can be judged.
pub(super) struct Excuses<'a> {
    pub conditions: &'a dyn Conditions,
    pub open: bool,
    /// The coarsest level that any end recorded at in the round or beside it.
    pub level: u8,
    /// The level of the next round's differences, unless they are of another sample.
    pub next: Option<u8>,
    pub opaque: &'a Opaque,
    /// Whether there is any sign of a queue.
    pub congested: bool,
    pub long_queue: Option<LongQueue>,
    /// Whether the differences are of a slice.
    pub is_slice: bool,
}

impl Findings {
    pub fn new(differences: &Differences, descriptions: &Descriptions, excuses: &Excuses) -> Self {
        let mut findings = Self::default();
        let mut foreign = Vec::new();
        for ((&fingerprint, &surplus), [sent, received]) in differences.iter().zip(&descriptions.0)
        {
            let count =
                |side: &Described| side.as_ref().map_or((0, 0), |(_, d)| (d.copies, d.recent));
            let ((copies_sent, recent_sent), (copies_received, recent_received)) =
                (count(sent), count(received));
            let Some((end, detail)) = (if surplus > 0 { sent } else { received }).clone() else {
                findings.unaccounted = true;
                continue;
            };
            let repeated = copies_sent > 1;
            let in_flight = if repeated { recent_sent.max(recent_received).into() } else { 0 };
            // Its match is in a round that was not compared, or it came very late.
            let matched = copies_sent == copies_received && in_flight == 0
                || excuses.open && copies_received > 0;
            // Only the next round's differences show how many identical packets were in flight.
            let draw = detail.shape().draw;
            let untold = repeated && excuses.next.is_none_or(|level| !sampled(draw, level));
            // More arrived than left in this round, but only those that earlier ones had sent.
            let overdue = repeated && surplus < 0 && copies_received <= copies_sent;
            if matched || untold || overdue || !sampled(draw, excuses.level) {
                continue;
            }
            let waiting = surplus.unsigned_abs().min(in_flight);
            if waiting > 0 {
                findings.carried.insert(fingerprint, waiting as i64 * surplus.signum());
            }
            let packets = surplus.unsigned_abs() - waiting;
            if packets == 0 {
                continue;
            }
            if let Some(gap) = excuses.excuse(&detail, surplus > 0) {
                findings.excuse(gap, surplus > 0, packets);
                if gap == Gap::Converging && surplus > 0 && !findings.flapped {
                    findings.flapped = excuses.conditions.flapped_under(&detail);
                    findings.stirred =
                        findings.stirred || excuses.conditions.stirred_under(&detail);
                }
            } else if surplus > 0 {
                let twins_arrived = repeated && copies_received > 0;
                findings.losses.push(Loss { twins_arrived, ..Loss::new(end, detail, packets) });
            } else if excuses.is_forgotten(fingerprint, &detail, copies_sent) {
                findings.forgotten += packets;
            } else if excuses.conditions.strayed(Some(&detail.flow)) == Strays::Seen {
                // A host can forge a twin of a packet, or the look-alike of one that is lost.
                findings.excuse(Gap::Strays, false, packets);
            } else if copies_sent > 0 {
                findings.fabricated.push((detail, packets));
            } else {
                foreign.push((detail, packets));
            }
        }
        for (detail, packets) in foreign {
            findings.place(detail, packets, excuses);
        }
        findings.losses.retain(|loss| loss.packets > 0);
        findings
    }

    /// Decides what packets that nobody sent are: lost ones that were changed, strays, or made up.
    fn place(&mut self, extra: Detail, mut packets: u64, excuses: &Excuses) {
        let Shape { len, tag, .. } = extra.shape();
        let strays = excuses.conditions.strayed(Some(&extra.flow));
        // Beside a queue, an unseen forgery and a true loss would pass for a changed packet.
        let pairs = strays == Strays::None || !excuses.congested;
        let resembles = |loss: &&mut Loss| {
            let (lost, Shape { len: lost_len, tag: lost_tag, .. }) =
                (&loss.detail, loss.detail.shape());
            let tagged = tag == lost_tag && tag != 0;
            let same_flow = lost.flow == extra.flow;
            // A change to the payload's start also changes the draw, so that in a sample the two
            // packets seldom meet. There, any two of one flow and size stand for a pair.
            let alike = len == lost_len && (tag == lost_tag || excuses.level > 0);
            loss.packets > 0 && (same_flow && (tagged || alike) || tagged && len == lost_len)
        };
        while pairs
            && packets > 0
            && let Some(loss) = self.losses.iter_mut().find(resembles)
        {
            let paired = loss.packets.min(packets);
            loss.packets -= paired;
            packets -= paired;
            if is_veiled(&loss.detail) && loss.detail.flow == extra.flow {
                self.excuse(Gap::Offload, true, paired);
                self.excuse(Gap::Offload, false, paired);
            } else {
                let original = Detail { copies: paired as u32, ..loss.detail.clone() };
                self.modified.push(original);
            }
        }
        if packets == 0 {
            return;
        }
        if strays == Strays::Unknown {
            self.excuse(Gap::Strays, false, packets);
        } else {
            self.fabricated.push((extra, packets));
        }
    }

    fn excuse(&mut self, gap: Gap, sent: bool, packets: u64) {
        let counts = self.excused.entry(gap).or_default();
        *if sent { &mut counts.sent } else { &mut counts.received } += packets;
    }
}

impl Excuses<'_> {
    /// Whether an extra packet, of which the senders know so many `copies`, may have been sent long
    /// ago, and would not be recognised.
    fn is_forgotten(&self, fingerprint: Fingerprint, detail: &Detail, copies: u32) -> bool {
        let Some(LongQueue { holds, below, level }) = self.long_queue else { return false };
        let remembered =
            below.is_none_or(|below| fingerprint < below) && sampled(detail.shape().draw, level);
        match copies {
            0 => holds && !remembered || self.conditions.rerouted_while_waiting(detail),
            1 => false,
            _ => holds,
        }
    }

    fn excuse(&self, detail: &Detail, sent: bool) -> Option<Gap> {
        // A slice seldom has a packet both as it was sent and as an offload left it.
        let unpaired = self.is_slice && is_veiled(detail);
        let merges_any = || self.conditions.is_blind_to_offloads();
        if unpaired || self.opaque.hides(detail, sent, merges_any) {
            return Some(Gap::Offload);
        }
        match self.conditions.account(Some(detail)) {
            Some(Account::Excused(gap)) => Some(gap),
            _ => self.conditions.rerouted(detail).then_some(Gap::Converging),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checksum_that_is_mended_on_the_way_is_no_difference_and_one_that_is_spoilt_is() {
        let [a, b, c] = [1, 2, 3].map(Fingerprint);
        let left = |either_way| {
            let mut current =
                Differences::from([(a.twin(), 2), (a, -1), (b, -1), (c, 1), (c.twin(), -1)]);
            let mut previous = Differences::from([(b.twin(), 1)]);
            pass_over_mended([&mut current, &mut previous], either_way);
            assert!(previous.is_empty());
            current
        };
        assert_eq!(left(false), [(a.twin(), 1), (c, 1), (c.twin(), -1)].into());
        assert_eq!(left(true), [(a.twin(), 1)].into());
    }
}
