//! Fingerprints each sampled wire packet of a buffer, and hands its record to the agent.

use aya_ebpf::{
    bindings::{BPF_RB_AVAIL_DATA, BPF_RB_NO_WAKEUP, BPF_RB_RING_SIZE},
    helpers::bpf_ktime_get_ns,
};
use fatih_common::{
    hash::{self, BLOCK, GROUP, Key, Sip},
    left_out::Omission,
    record::{Record, Sighting},
    slot::{Counters, Slot},
};

use crate::{
    checksum,
    hook::{Hook, Stages, opaque, repeat},
    left_out::{self, note},
    maps,
    scratch::{CHUNK, Method, Opening, Scratch, in_block},
    sum,
};

/// A slot with more records than this in a period of 2^27 ns yields the end of a filling ring.
const BURST: u32 = 2048;

/// How many wire packets of a buffer are drawn for at a time.
const LEAP: usize = 8;

struct Job<'a, H> {
    hook: H,
    scratch: &'a mut Scratch,
    slot: &'a Slot,
    counters: &'a mut Counters,
}

/// Records for `slot` the buffer whose headers are in the working memory.
#[inline(always)]
pub fn record<H: Stages>(hook: H, slot: u32) -> Option<()> {
    let scratch = maps::local(&maps::SCRATCH, H::EGRESS.into())?;
    let (slot, counters) = (maps::KEYS.get(slot)?, maps::local(&maps::COUNTERS, slot)?);
    if scratch.record.flags & Record::OPAQUE != 0 {
        scratch.record.fingerprint = [0; 2];
        scratch.record.draw = 0;
        note(scratch, Omission::Unsplittable as u32);
        submit(scratch, counters);
        return None;
    }
    let packets = scratch.packets - scratch.first;
    let mut job = Job { hook, scratch, slot, counters };
    repeat(packets, next_wire_packet::<H>, &mut job);
    None
}

/// Moves `scratch.first` over up to [`LEAP`] full TCP packets that are not in the sample. Their
/// headers tell them apart, so they are never read.
#[inline(never)]
fn leap(scratch: &mut Scratch, slot: &Slot) -> u32 {
    let flow = draw_flow(scratch, scratch.stride, slot);
    let mut sequence = scratch.sequence.wrapping_add(scratch.first.wrapping_mul(scratch.stride));
    let most = (u32::MAX >> (slot.level & 31)) as usize;
    let [this, next] = slot.sample_starts();
    let (mut unsampled, mut passed) = (1, 0);
    for _ in 0..LEAP {
        let draw = hash::draw(
            flow.wrapping_add(hash::nh([sequence, scratch.acknowledged], slot.sample[2])),
        );
        // No branch, for the verifier's sake and the predictor's.
        let beyond = |start| opaque(most.wrapping_sub(draw.wrapping_sub(start) as usize));
        unsampled &= (beyond(this) & beyond(next)) >> 63;
        passed += unsampled as u32;
        sequence = sequence.wrapping_add(scratch.stride);
    }
    if left_out::traced() && passed != 0 {
        note(scratch, Omission::NotSampled as u32);
    }
    scratch.first = (scratch.first + passed).min(scratch.packets - 1);
    unsampled as u32
}

#[inline(always)]
fn draw_flow(scratch: &Scratch, payload_len: u32, slot: &Slot) -> u64 {
    let record = &scratch.record;
    let ports = u32::from(record.ports[0]) << 16 | u32::from(record.ports[1]);
    hash::draw_flow([record.source, record.destination], ports, payload_len, &slot.sample)
}

extern "C" fn next_wire_packet<H: Stages>(_: u32, job: &mut Job<H>) -> i64 {
    let scratch = &mut *job.scratch;
    if scratch.first >= scratch.packets {
        return 1;
    }
    if scratch.is_tcp != 0
        && scratch.tunnel.opening != Opening::Each as u32
        && job.slot.level >= 2
        && scratch.packets - scratch.first > 2
        && leap(scratch, job.slot) != 0
    {
        return 0;
    }
    let index = scratch.first;
    scratch.first += 1;
    let mut skipped = index.wrapping_mul(scratch.stride);
    let headers = scratch.header_len + scratch.tunnel.skip;
    scratch.payload_at = scratch.start + headers + skipped;
    scratch.payload_len = (scratch.len - headers).wrapping_sub(skipped).min(scratch.stride);
    scratch.failed = 0;
    if scratch.tunnel.opening == Opening::Each as u32 {
        job.hook.open();
        skipped = 0;
    }
    let (tcp, payload_len) = (scratch.is_tcp != 0, scratch.payload_len);

    let (key, sequence) =
        (&job.slot.sample, if tcp { scratch.sequence.wrapping_add(skipped) } else { 0 });
    let within_flow = if tcp {
        hash::nh([sequence, scratch.acknowledged], key[2])
    } else {
        let len = job.hook.load::<GROUP>(scratch.payload_at, &mut scratch.chunk.0, payload_len);
        scratch.chunk.pad(len);
        let last = opaque(len.saturating_sub(8)) & (GROUP - 1);
        let term = |at, key| hash::nh([scratch.chunk.get(at), scratch.chunk.get(at + 4)], key);
        term(0, key[2]).wrapping_add(term(last / 2, key[3])).wrapping_add(term(last, key[4]))
    };
    let draw = hash::draw(draw_flow(scratch, payload_len, job.slot).wrapping_add(within_flow));
    if !job.slot.samples(draw) {
        note(scratch, Omission::NotSampled as u32);
        return 0;
    }

    scratch.record.draw = draw;
    scratch.record.len = (scratch.header_len + scratch.tunnel.len + payload_len) as u16;
    // Segmentation counts the IPv4 ID up. IPv6 has none.
    let id = if scratch.record.source[0] == 0 { scratch.id.wrapping_add(index) } else { 0 };
    scratch.record.tag = if tcp { sequence } else { id } as u16;
    let last =
        index.wrapping_add(1) == scratch.packets || scratch.tunnel.opening == Opening::Each as u32;
    let fin = scratch.fin != 0 && last;
    let trailer = hash::trailer(sequence, payload_len, scratch.final_ttl as u8, fin);
    // The payload is there already if the draw read all of it.
    scratch.payload_copied = u32::from(!tcp && payload_len <= GROUP as u32);
    // One verdict holds for all of a buffer's packets and slots.
    if scratch.check.method == Method::NotBegun as u32 {
        if scratch.tunnel.len == 0 {
            job.hook.check()
        } else {
            job.hook.seal()
        };
    }
    job.scratch.record.fingerprint[0] =
        if job.slot.uses_key(0) { fingerprint(job, 0, trailer) } else { 0 };
    job.scratch.record.fingerprint[1] =
        if job.slot.uses_key(1) { fingerprint(job, 1, trailer) } else { 0 };
    if job.scratch.failed == 0 {
        submit(job.scratch, job.counters);
    } else {
        job.counters.overruns += 1;
        note(job.scratch, Omission::Unreadable as u32);
    }
    0
}

#[inline(always)]
fn fingerprint<H: Hook>(job: &mut Job<H>, epoch: usize, trailer: u64) -> u64 {
    let scratch = &mut *job.scratch;
    let key = &job.slot.key[epoch];
    let mut sip = Sip::new(key.prf);
    sip.absorb(compress(scratch.frame.ip.0.as_ptr(), in_block(scratch.header_len), key));
    scratch.sip = sip;
    if scratch.tunnel.len != 0 {
        let inner = compress(scratch.tunnel.headers.0.as_ptr(), in_block(scratch.tunnel.len), key);
        scratch.sip.absorb(inner);
    }
    scratch.epoch = epoch as u32;
    if scratch.payload_copied == 0 {
        repeat(scratch.payload_len.div_ceil(BLOCK as u32), block::<H>, job);
    } else if scratch.payload_len != 0 {
        scratch.sip.absorb(nh_block(scratch.chunk.0.as_ptr(), GROUP, key));
        if checksum::under_way(scratch) {
            sum::fatih_add_chunk(H::EGRESS.into(), scratch.payload_len);
        }
    }
    if checksum::under_way(job.scratch) {
        checksum::finish(job.scratch);
    }
    job.scratch.sip.finish(trailer)
}

extern "C" fn block<H: Hook>(index: u32, job: &mut Job<H>) -> i64 {
    let scratch = &mut *job.scratch;
    let done = index.wrapping_mul(BLOCK as u32);
    let left = scratch.payload_len.wrapping_sub(done);
    let at = opaque(done as usize) & (CHUNK - BLOCK);
    if at == 0 {
        let from = scratch.payload_at.wrapping_add(done);
        let len = job.hook.load::<CHUNK>(from, &mut scratch.chunk.0, left);
        if len == 0 {
            scratch.failed = 1;
            return 1;
        }
        scratch.chunk.pad(len);
        if checksum::under_way(scratch) {
            sum::fatih_add_chunk(H::EGRESS.into(), len as u32);
        }
    }
    let key = &job.slot.key[opaque(scratch.epoch as usize) & 1];
    let word = nh_block(scratch.chunk.0[at..].as_ptr(), left as usize, key);
    scratch.sip.absorb(word);
    0
}

#[inline(never)]
fn compress(data: *const u8, len: usize, key: &Key) -> u64 {
    nh_block(data, len, key)
}

/// NH over the groups that hold the first `len` bytes of the block at `data`.
#[inline(always)]
fn nh_block(data: *const u8, len: usize, key: &Key) -> u64 {
    let data = data.cast::<[u32; 2]>();
    let mut sum = 0u64;
    macro_rules! groups {
        ($($group:literal)*) => {$(
            for word in 4 * $group..4 * $group + 4 {
                // SAFETY: all callers pass a whole block that is aligned to eight bytes.
                sum = sum.wrapping_add(hash::nh(unsafe { *data.add(word) }, key.nh[word]));
            }
            if len <= GROUP * ($group + 1) {
                return sum;
            }
        )*};
    }
    groups!(0 1 2 3 4 5 6 7);
    sum
}

#[inline(always)]
fn submit(scratch: &mut Scratch, counters: &mut Counters) -> u32 {
    if scratch.record.time == 0 {
        // SAFETY: the helper takes no arguments.
        scratch.record.time = unsafe { bpf_ktime_get_ns() };
    }
    let period = (scratch.record.time >> 27) as u16;
    if counters.period != period {
        (counters.period, counters.burst, counters.yields) = (period, 0, 0);
    }
    counters.burst += 1;
    let ring = maps::ring();
    // The last quarter of a ring is kept for quiet segments, so that a flood blinds only its own.
    if counters.burst >= BURST && counters.burst.is_multiple_of(16) {
        let (used, size) =
            (ring.query(BPF_RB_AVAIL_DATA.into()), ring.query(BPF_RB_RING_SIZE.into()));
        counters.yields = (used / 3 > size / 4).into();
    }
    // The agent drains on a timer: a wake-up would cost more than the record.
    if counters.yields != 0
        || ring.output::<Sighting>(scratch.sighting(), BPF_RB_NO_WAKEUP.into()).is_err()
    {
        counters.overruns += 1;
        if left_out::traced() {
            let reason = if counters.yields != 0 { Omission::Yielded } else { Omission::Overrun };
            note(scratch, reason as u32);
        }
    }
    0
}

/// NH over 1,500 bytes that are in place already, with no copy and no PRF.
#[inline(always)]
pub fn bare_pass() -> Option<()> {
    let (scratch, slot) = (maps::local(&maps::SCRATCH, 0)?, maps::KEYS.get(0)?);
    let mut sum = 0u64;
    for at in [0, 1, 2, 3, 4, 5].map(|block| block * BLOCK) {
        sum = sum.wrapping_add(compress(scratch.chunk.0[at..].as_ptr(), 1500 - at, &slot.key[0]));
    }
    scratch.record.fingerprint[0] = sum;
    None
}
