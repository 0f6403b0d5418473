//! Whether a packet's transport checksum is right, or will be once an offload has filled it in.
//!
//! A card's word that it has checked one is not taken: over a virtual link, that word comes from
//! the neighbour.

use fatih_common::record::Record;

use crate::{
    headers::{GRE, ICMP, ICMP_V6, IPV4_IN_IP, IPV6_IN_IP, SCTP, TCP, UDP},
    hook::{Hook, opaque},
    maps::{self, local},
    offload::{self, Checksum},
    scratch::{Method, Scratch, in_block},
    sum,
};

/// The longest transport header.
const HEADER: usize = 64;

#[inline(always)]
pub fn is_v6(scratch: &Scratch) -> bool {
    scratch.frame.ip.get::<u8>(0) >> 4 == 6
}

/// The sum of the pseudo-header, for this many bytes from the transport header on.
#[inline(never)]
pub fn pseudo_header(scratch: &Scratch, len: u32) -> u64 {
    let word = |at: usize| u64::from(scratch.frame.ip.get::<u32>(at));
    let address = |at: usize| word(at) + word(at + 4) + word(at + 8) + word(at + 12);
    let to = in_block(scratch.final_destination);
    let addresses = if is_v6(scratch) { address(8) + address(to) } else { word(12) + word(to) };
    addresses + sum::of_number(scratch.record.protocol.into()) + sum::of_number(len)
}

/// Whether an offload will make the right checksum from a field that holds `seed`.
#[inline(always)]
pub fn is_seed(seed: u16, pseudo_header: u64) -> bool {
    sum::fold(pseudo_header) % 0xffff == u64::from(seed) % 0xffff
}

/// Whether an offload may be at work on the packet, as far as its bytes show before the transport
/// header is read. Generic XDP can learn no more than that.
#[inline(always)]
pub fn may_be_offloaded(scratch: &Scratch) -> bool {
    let len = scratch.len - scratch.header_len;
    match scratch.record.protocol {
        _ if scratch.record.flags & Record::FRAGMENT != 0 => false,
        TCP if len >= 20 => {
            let field = scratch.frame.ip.get(in_block(scratch.header_len) + 16);
            is_seed(field, pseudo_header(scratch, len))
        }
        // A tunnel on any port may have a checksum that comes right only with the inner one.
        UDP | SCTP | IPV4_IN_IP | IPV6_IN_IP | GRE => true,
        _ => false,
    }
}

/// Judges the checksum if the headers and the buffer's state are enough for that. Otherwise it
/// starts the sum, to which the payload is added while it is copied for the fingerprint.
#[inline(always)]
pub fn check<H: Hook>(hook: H) -> Option<()> {
    let scratch = local(&maps::SCRATCH, H::EGRESS.into())?;
    scratch.check.method = Method::Done as u32;
    let (protocol, v6) = (scratch.record.protocol, is_v6(scratch));
    let (len, header_len) =
        (scratch.len - scratch.transport, scratch.header_len - scratch.transport);
    // The checksum of a fragment or of a broken header is payload, which the fingerprint covers.
    let field = match protocol {
        _ if scratch.record.flags & Record::FRAGMENT != 0 => return None,
        TCP if header_len != 0 => 16,
        UDP if header_len != 0 => 6,
        SCTP if header_len != 0 => 8,
        _ if len >= 4 && protocol == if v6 { ICMP_V6 } else { ICMP } => 2,
        _ => return None,
    };
    // The copy that is fingerprinted has had its checksum blanked.
    let transport = scratch.start + scratch.transport;
    scratch.header.0 = [0; _];
    if hook.load::<HEADER>(transport, &mut scratch.header.0, header_len.max(4)) == 0 {
        return None;
    }
    scratch.check.field = field;
    scratch.check.sum = match protocol {
        ICMP => 0,
        UDP if len <= 0xffff => pseudo_header(scratch, scratch.header.be16(4).into()),
        _ => pseudo_header(scratch, len),
    };

    let state = offload::checksum(hook, scratch);
    let (protocol, field) = (scratch.record.protocol, scratch.check.field);
    let value = scratch.header.get::<u16>(opaque(field as usize) & 31);
    let seeded = match protocol {
        SCTP => scratch.header.get::<u32>(8) == 0,
        _ => is_seed(value, scratch.check.sum),
    };
    let (transport, payload) =
        (scratch.start + scratch.transport, scratch.start + scratch.header_len);
    let right = match state {
        Checksum::Pending { start, field: filled, crc } if filled == transport + field => {
            start == transport && crc == (protocol == SCTP) && seeded
        }
        _ if protocol == UDP && value == 0 => !is_v6(scratch),
        // A tunnel's checksum allows for the inner one that is to come.
        Checksum::Pending { start, .. } => protocol == UDP && start >= payload,
        // Its packets were checked as they were merged, or get new checksums as it is split.
        _ if hook.offload().0 != 0 => true,
        Checksum::Unknown if seeded || scratch.record.flags & Record::TUNNEL != 0 => true,
        _ => {
            add_header(scratch);
            return None;
        }
    };
    if !right {
        scratch.record.flags |= Record::BAD_CHECKSUM;
    }
    None
}

#[inline(never)]
fn add_header(scratch: &mut Scratch) -> u32 {
    let Scratch { check, header, .. } = scratch;
    if scratch.record.protocol == SCTP {
        check.method = Method::Crc as u32;
        check.sum = sum::crc::<4>(sum::crc::<8>(u32::MAX.into(), header.get(0)), 0);
        return 0;
    }
    check.method = Method::Sum as u32;
    // All of an ICMP message counts as payload.
    if scratch.header_len != scratch.transport {
        check.sum +=
            (0..HEADER / 4).map(|word| u64::from(header.get::<u32>(4 * word))).sum::<u64>();
    }
    0
}

/// Whether the payload is wanted for a checksum.
#[inline(always)]
pub fn under_way(scratch: &Scratch) -> bool {
    scratch.check.method >= Method::Sum as u32
}

/// Judges the checksum, once all of the payload has been added.
#[inline(always)]
pub fn finish(scratch: &mut Scratch) {
    let right = if scratch.check.method == Method::Crc as u32 {
        !scratch.check.sum as u32 == scratch.header.get::<u32>(8)
    } else {
        sum::is_right(scratch.check.sum)
    };
    if scratch.failed != 0 {
        scratch.check.method = Method::NotBegun as u32;
        return;
    }
    scratch.check.method = Method::Done as u32;
    if !right {
        scratch.record.flags |= Record::BAD_CHECKSUM;
    }
}
