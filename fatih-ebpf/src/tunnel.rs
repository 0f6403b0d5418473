//! Reads the headers inside VXLAN, Geneve, GRE and IP-in-IP, so that a tunnel's offloaded buffer
//! can be split into its wire packets, and those get the same fingerprints however they are held.

mod seal;

use fatih_common::{hash::BLOCK, record::Record, slot::Slot};

pub use self::seal::seal;
use crate::{
    classify,
    headers::{
        self, GENEVE, GRE, ICMP, ICMP_V6, IPV4, IPV4_IN_IP, IPV6, IPV6_IN_IP, TCP, UDP, VLAN,
    },
    hook::{Hook, Stages, opaque},
    maps::{self, local},
    offload::{self, Checksum},
    scratch::{Method, Opening, Scratch, in_block},
};

const ARP: u16 = 0x0806;
/// The EtherType by which GRE and Geneve say that a whole frame follows.
const ETHERNET: u16 = 0x6558;
/// An inner IP header that starts later is not read. That leaves room for it and any TCP header.
const LATEST_START: u32 = BLOCK as u32 - 128;

/// Decides, for one slot of a tunnel packet's run, how the buffer is split and opened.
#[inline(always)]
pub fn choose<H: Stages>(hook: H, table: u32, index: u32) -> Option<()> {
    // XDP needs no context here, but the verifier wants every caller to pass it.
    opaque(hook.context());
    let (table, scratch) = (maps::TABLES.get(table)?, local(&maps::SCRATCH, H::EGRESS.into())?);
    let slot = maps::KEYS.get(classify::element(table, scratch.run_at, index).slot)?;
    scratch.record.flags &= !Record::OPAQUE;
    close(scratch);
    scratch.tunnel.skip = 0;
    if scratch.record.protocol == UDP {
        scratch.frame.ip.set(in_block(scratch.transport) + 4, scratch.tunnel.length_error as u16);
    }
    let opens = slot.keys & Slot::OPENS_TUNNELS != 0;
    scratch.tunnel.opening = if opens { Opening::Each } else { Opening::Shut } as u32;
    let mut splits = false;
    if opens && hook.offload().0 != 0 {
        // A buffer of UDP may be one large packet inside, or many of the tunnel's own in a row.
        let is_udp = scratch.record.protocol == UDP;
        let whole = if is_udp { offload::is_encapsulated(hook, scratch) } else { Some(true) };
        if whole == Some(true) {
            scratch.payload_at = scratch.start + scratch.header_len;
            scratch.payload_len = scratch.len - scratch.header_len;
            scratch.tunnel.opening = Opening::Whole as u32;
            hook.open();
            scratch.tunnel.skip = scratch.tunnel.len;
        }
        splits = whole == Some(false) || scratch.tunnel.len != 0;
    }
    let (stride, stated_packets) = hook.offload();
    headers::split(scratch, scratch.tunnel.skip, stride, (!splits).then_some(stated_packets));
    None
}

/// Forgets what was found inside.
#[inline(always)]
fn close(scratch: &mut Scratch) {
    scratch.record.flags &= !(Record::OPENED | Record::BAD_CHECKSUM);
    scratch.check.method = Method::NotBegun as u32;
    (scratch.tunnel.len, scratch.is_tcp, scratch.sequence, scratch.fin) = (0, 0, 0, 0);
}

/// Reads the headers at the start of the payload. If they lead to TCP or UDP, they are taken off it.
#[inline(always)]
pub fn open<H: Hook>(hook: H) -> Option<()> {
    let scratch = local(&maps::SCRATCH, H::EGRESS.into())?;
    close(scratch);
    let (at, len) = (scratch.payload_at, scratch.payload_len);
    if hook.load::<BLOCK>(at, &mut scratch.tunnel.headers.0, len) < 20 {
        return None;
    }
    let kind = encapsulation(scratch);
    if scratch.tunnel.ip > LATEST_START || scratch.tunnel.ip + 20 > scratch.payload_len {
        return None;
    }
    match kind as u16 {
        IPV4 | IPV6 => _ = inner_ip(scratch, kind as u16 == IPV6),
        ARP => scratch.record.flags |= Record::OPENED,
        _ => {}
    }
    // A checksum that is yet to be filled in would be fingerprinted as payload.
    if scratch.record.flags & Record::OPENED != 0
        && scratch.tunnel.len == 0
        && let Checksum::Pending { start, .. } = offload::checksum(hook, scratch)
        && start >= scratch.start + scratch.header_len
    {
        scratch.record.flags &= !Record::OPENED;
    }
    None
}

/// Finds where the inner packet starts, and gives its EtherType; zero if that is not known.
#[inline(never)]
fn encapsulation(scratch: &mut Scratch) -> u32 {
    /// VXLAN's remote checksum offload leaves the inner checksum unfinished on the wire.
    const REMOTE_CHECKSUM: u16 = 0x0020;
    /// GRE's bits for a checksum, a key and a sequence number, each of which takes four bytes.
    const GRE_FIELDS: u16 = 0xb000;

    let headers = &scratch.tunnel.headers;
    let (first, second) = (headers.be16(0), headers.be16(2));
    let (mut at, mut kind) = match scratch.record.protocol {
        IPV4_IN_IP => (0, IPV4),
        IPV6_IN_IP => (0, IPV6),
        GRE if first & !GRE_FIELDS == 0 => {
            (4 + 4 * u32::from((first >> 15) + (first >> 13 & 1) + (first >> 12 & 1)), second)
        }
        UDP if scratch.record.ports[1] == GENEVE => (8 + 4 * u32::from(first >> 8 & 0x3f), second),
        UDP if first & REMOTE_CHECKSUM == 0 => (8, ETHERNET),
        _ => (0, 0),
    };
    if kind == ETHERNET && at <= LATEST_START {
        (at, kind) = (at + 14, headers.be16(in_block(at + 12)));
        if kind == VLAN {
            (at, kind) = (at + 4, headers.be16(in_block(at + 2)));
        }
    }
    scratch.tunnel.ip = at;
    kind.into()
}

/// A packet that no offload can be at work on counts as opened, and is all payload.
#[inline(never)]
fn inner_ip(scratch: &mut Scratch, v6: bool) -> u32 {
    let Scratch { tunnel, record, .. } = scratch;
    let (headers, ip) = (&tunnel.headers, in_block(tunnel.ip));
    let first = headers.get::<u8>(ip);
    let (version, header_len, stated, protocol) = match v6 {
        true => (6, 40, u32::from(headers.be16(ip + 4)) + 40, headers.get::<u8>(ip + 6)),
        false => (4, u32::from(first & 15) * 4, headers.be16(ip + 2).into(), headers.get(ip + 9)),
    };
    let present = scratch.payload_len - tunnel.ip;
    if first >> 4 != version || header_len < 20 || header_len + 8 > present {
        return 0;
    }
    tunnel.transport = tunnel.ip + header_len;
    tunnel.protocol = protocol.into();
    // The length field of a buffer over 64 KiB is zero.
    tunnel.misstated = u32::from(stated != present && (present <= 0xffff || stated > 40));
    let (at, left) = (in_block(tunnel.transport), present - header_len);
    let whole = tunnel.opening == Opening::Whole as u32;
    let len = match protocol {
        _ if !v6 && headers.be16(ip + 6) & 0x3fff != 0 => 0,
        ICMP | ICMP_V6 => 0,
        _ if tunnel.misstated != 0 && !whole => return 0,
        TCP => match u32::from(headers.get::<u8>(at + 12) >> 4) * 4 {
            len if len >= 20 && len <= left => len,
            _ => return 0,
        },
        UDP if headers::is_tunnel_port(headers.be16(at + 2)) => return 0,
        UDP if headers.be16(at + 6) == 0 => 0,
        UDP if whole || u32::from(headers.be16(at + 4)) == left => 8,
        _ => return 0,
    };
    record.flags |= Record::OPENED;
    if len == 0 {
        return 0;
    }
    if protocol == TCP {
        scratch.is_tcp = 1;
        scratch.sequence = u32::from_be(headers.get(at + 4));
        scratch.acknowledged = u32::from_be(headers.get(at + 8));
        scratch.fin = (headers.be16(at + 12) & headers::FIN).into();
    }
    tunnel.len = tunnel.transport + len;
    scratch.payload_at += tunnel.len;
    scratch.payload_len -= tunnel.len;
    0
}
