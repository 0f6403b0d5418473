//! Checks the checksums and lengths of an opened tunnel packet, and then blanks them in the copy.
//! A wrong one harms the packet, so it must show although the fields themselves are left out.

use aya_ebpf::helpers::generated::bpf_csum_diff;
use fatih_common::{hash::BLOCK, record::Record};

use crate::{
    checksum::{self, is_seed},
    headers::{self, GRE, TCP, UDP},
    hook::{Hook, opaque},
    maps::{self, local},
    offload::{self, Checksum},
    scratch::{Method, Opening, Scratch, in_block},
    sum,
};

#[inline(always)]
pub fn seal<H: Hook>(hook: H) -> Option<()> {
    let scratch = local(&maps::SCRATCH, H::EGRESS.into())?;
    scratch.check.method = Method::Done as u32;
    scratch.header.0 = [0; _];
    hook.load::<8>(scratch.start + scratch.transport, &mut scratch.header.0, 8);
    scratch.check.field = if scratch.tunnel.protocol == u32::from(TCP) { 16 } else { 6 };
    scratch.check.sum = inner_pseudo_header(scratch);
    outer_checksum(scratch);

    let state = offload::checksum(hook, scratch);
    let (tunnel, check) = (&scratch.tunnel, &scratch.check);
    let transport = scratch.start + scratch.header_len + tunnel.transport;
    let seeded = is_seed(tunnel.headers.get(in_block(tunnel.transport + check.field)), check.sum);
    let (right, outer_seeded) = (tunnel.outer_right != 0, tunnel.outer_seeded != 0);
    let (outer, inner) = match state {
        Checksum::Pending { start, field, crc } if field == transport + check.field => {
            // Splitting a buffer gives each packet a new outer checksum.
            (right || hook.offload().0 != 0, Some(start == transport && seeded && !crc))
        }
        // Its packets were checked as they were merged.
        _ if tunnel.opening == Opening::Whole as u32 => (true, Some(true)),
        _ if hook.offload().0 != 0 => (true, None),
        Checksum::Pending { start, .. } if start == scratch.start + scratch.transport => {
            (outer_seeded, None)
        }
        // Only a further tunnel has a checksum in its payload, which is then yet to change.
        Checksum::Pending { start, .. } => {
            scratch.record.flags &= !Record::OPENED;
            (right, Some(tunnel.protocol == u32::from(UDP) && start >= scratch.payload_at))
        }
        Checksum::Finished => (right, None),
        Checksum::Unknown => (right || outer_seeded, seeded.then_some(true)),
    };
    if !outer || inner == Some(false) {
        scratch.record.flags |= Record::BAD_CHECKSUM;
    } else if inner.is_none() {
        scratch.check.method = Method::Sum as u32;
        scratch.check.sum += add(scratch, scratch.tunnel.transport, scratch.tunnel.len);
    }
    blank(scratch);
    None
}

/// The sum of an even number of the copied bytes.
#[inline(never)]
fn add(scratch: &mut Scratch, from: u32, to: u32) -> u64 {
    let (headers, len) = (&mut scratch.tunnel.headers, to.wrapping_sub(from));
    let odd = u64::from(headers.get::<u16>(in_block(to.wrapping_sub(2)))) * u64::from(len >> 1 & 1);
    let (words, len) =
        (headers.0[in_block(from)..].as_mut_ptr().cast(), opaque(len as usize) & (BLOCK - 4));
    // SAFETY: the helper only reads, and no more than was copied.
    odd + u64::from(unsafe { bpf_csum_diff(core::ptr::null_mut(), 0, words, len as u32, 0) } as u32)
}

#[inline(always)]
fn is_v6(scratch: &Scratch) -> bool {
    scratch.tunnel.headers.get::<u8>(in_block(scratch.tunnel.ip)) >> 4 == 6
}

/// The length of the inner transport header and its payload, in this wire packet or in the buffer.
#[inline(always)]
fn inner_len(scratch: &Scratch) -> u32 {
    match scratch.tunnel.opening == Opening::Whole as u32 {
        true => scratch.len - scratch.header_len - scratch.tunnel.transport,
        false => scratch.tunnel.len - scratch.tunnel.transport + scratch.payload_len,
    }
}

#[inline(always)]
fn inner_pseudo_header(scratch: &mut Scratch) -> u64 {
    let (from, to) = if is_v6(scratch) { (8, 40) } else { (12, 20) };
    let addresses = add(scratch, scratch.tunnel.ip + from, scratch.tunnel.ip + to);
    addresses + sum::of_number(scratch.tunnel.protocol) + sum::of_number(inner_len(scratch))
}

/// Judges the tunnel's own checksum by the headers alone: where the inner one is right, all that it
/// covers sums to the opposite of its pseudo-header. Where it is not, the packet is bad anyway.
#[inline(always)]
fn outer_checksum(scratch: &mut Scratch) {
    const GRE_CHECKSUM: u16 = 0x8000;
    (scratch.tunnel.outer_right, scratch.tunnel.outer_seeded) = (1, 1);
    let (seed, value, header) = match scratch.record.protocol {
        UDP if scratch.header.get::<u16>(6) != 0 => {
            let header =
                u64::from(scratch.header.get::<u32>(0)) + u64::from(scratch.header.get::<u32>(4));
            (
                checksum::pseudo_header(scratch, scratch.header.be16(4).into()),
                scratch.header.get(6),
                header,
            )
        }
        GRE if scratch.header.be16(0) & GRE_CHECKSUM != 0 => (0, scratch.header.get(4), 0),
        _ => return,
    };
    scratch.tunnel.outer_seeded = is_seed(value, seed).into();
    let known = seed + header + (0xffff - sum::fold(scratch.check.sum));
    scratch.tunnel.outer_right =
        sum::is_right(known + add(scratch, 0, scratch.tunnel.transport)).into();
}

/// Blanks what differs between a buffer and its wire packets.
#[inline(always)]
fn blank(scratch: &mut Scratch) {
    let v6 = is_v6(scratch);
    let sound = v6 || sum::is_right(add(scratch, scratch.tunnel.ip, scratch.tunnel.transport));
    // Offloads mend these, which is no harm, so they count as the checksums do.
    let is_udp = scratch.record.protocol == UDP;
    if !sound || scratch.tunnel.misstated != 0 || is_udp && scratch.tunnel.length_error != 0 {
        scratch.record.flags |= Record::BAD_CHECKSUM;
    }
    if is_udp {
        scratch.frame.ip.set(in_block(scratch.transport) + 4, 0u16);
    }
    // Over IPv6, only a tunnel that is set up for it takes packets with no checksum.
    let unchecked = is_udp && scratch.header.get::<u16>(6) == 0 && checksum::is_v6(scratch);
    let Scratch { tunnel, check, record, .. } = scratch;
    let (headers, ip, at) = (&mut tunnel.headers, in_block(tunnel.ip), in_block(tunnel.transport));
    if record.protocol == GRE && headers.get::<i8>(0) < 0 {
        headers.set(4, 0u32); // checksum
    }
    if v6 {
        headers.set(ip + 4, 0u16); // length
    } else {
        headers.set(ip + 2, 0u32); // length and ID
        headers.set(ip + 10, 0u16); // checksum
    }
    if tunnel.protocol == u32::from(TCP) {
        headers::blank_tcp(headers, at);
    } else {
        headers.set(at + 4, 0u16); // length
    }
    headers.set(in_block(tunnel.transport + check.field), u16::from(unchecked));
    headers.pad(in_block(tunnel.len));
}
