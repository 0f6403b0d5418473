//! Reads the copied headers, and blanks in the copy what correct routers and offloads change.

use fatih_common::{
    hash::BLOCK,
    record::{MAPPED, Record, Rewritable},
};

use crate::{
    hook::repeat,
    options::{self, Family},
    scratch::{Headers, Opening, Scratch, in_block},
};

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
pub const VLAN: u16 = 0x8100;
pub const OUTER_VLAN: u16 = 0x88a8;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const SCTP: u8 = 132;
pub const ICMP: u8 = 1;
pub const ICMP_V6: u8 = 58;
pub const IPV4_IN_IP: u8 = 4;
pub const IPV6_IN_IP: u8 = 41;
pub const GRE: u8 = 47;
pub const GENEVE: u16 = 6081;
pub const FIN: u16 = 0x01;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION: u8 = 60;

/// Extension headers that end past here count as payload, which leaves room for any TCP header.
const EXTENSIONS_END: u32 = BLOCK as u32 - 64;

/// Reads the addresses and the lengths, and gives whether the IP header is sound.
#[inline(always)]
pub fn addresses(scratch: &mut Scratch, v6: bool, offloaded: bool) -> bool {
    let Scratch { frame, record, .. } = scratch;
    let ip = &frame.ip;
    let first = ip.get::<u8>(0);
    let (version, header_len, stated) = if v6 {
        record.source = [u64::from_be(ip.get(8)), u64::from_be(ip.get(16))];
        record.destination = [u64::from_be(ip.get(24)), u64::from_be(ip.get(32))];
        (6, 40, u32::from(ip.be16(4)) + 40)
    } else {
        record.source = [0, MAPPED | u64::from(u32::from_be(ip.get(12)))];
        record.destination = [0, MAPPED | u64::from(u32::from_be(ip.get(16)))];
        (4, u32::from(first & 15) * 4, u32::from(ip.be16(2)))
    };
    // The length field of a buffer over 64 KiB is zero.
    let len = if offloaded { scratch.present } else { stated };
    let valid =
        first >> 4 == version && header_len >= 20 && header_len <= len && len <= scratch.present;
    scratch.header_len = header_len;
    scratch.len = len;
    valid
}

/// Whether an offloaded buffer's IP header gives the buffer's length. The stack cuts it to that.
#[inline(always)]
pub fn states_its_length(scratch: &Scratch, v6: bool) -> bool {
    let (field, before) = if v6 { (4, 40) } else { (2, 0) };
    let stated = u32::from(scratch.frame.ip.be16(field));
    stated + before == scratch.present || stated == 0 && scratch.present > 0xffff
}

#[inline(never)]
pub fn ipv4(scratch: &mut Scratch) -> u32 {
    let ip = &mut scratch.frame.ip;
    scratch.ttl = ip.get::<u8>(8).into();
    scratch.id = ip.be16(4).into();
    scratch.record.protocol = ip.get(9);
    scratch.record.flags = 0;
    scratch.rewritable = Rewritable::new(ip.get(1), 0);
    scratch.final_destination = 16;
    ip.set(1, 0u8); // DSCP and ECN
    ip.set(2, 0u16); // length
    ip.set(8, 0u8); // TTL
    ip.set(10, 0u16); // checksum
    if ip.be16(6) & 0x3fff == 0 {
        ip.set(4, 0u16); // ID
    } else {
        scratch.record.flags = Record::FRAGMENT;
        // Connection tracking may reassemble, and split again without DF.
        ip.set(6, ip.get::<u8>(6) & !0x40);
    }
    if scratch.header_len > 20 {
        options::blank(scratch, Family::Ipv4, 20, scratch.header_len - 20);
    }
    0
}

#[inline(never)]
pub fn ipv6(mut scratch: &mut Scratch) -> u32 {
    let ip = &mut scratch.frame.ip;
    scratch.ttl = ip.get::<u8>(7).into();
    scratch.id = 0;
    scratch.record.protocol = ip.get(6);
    scratch.record.flags = 0;
    scratch.rewritable = Rewritable::new((ip.be16(0) >> 4) as u8, 0);
    scratch.final_destination = 24;
    ip.set(0, ip.get::<u16>(0) & 0xf00f_u16.to_be()); // traffic class
    ip.set(4, 0u16); // length
    ip.set(7, 0u8); // hop limit
    if matches!(scratch.record.protocol, TCP | UDP) {
        return 0;
    }
    if scratch.record.protocol == HOP_BY_HOP {
        let len = (u32::from(ip.get::<u8>(41)) + 1) * 8;
        if 40 + len <= scratch.len.min(EXTENSIONS_END) {
            options::blank(scratch, Family::HopByHop, 42, len - 2);
        }
    }
    repeat(EXTENSIONS_END / 8, extension, &mut scratch);
    0
}

extern "C" fn extension(_: u32, scratch: &mut &mut Scratch) -> i64 {
    let at = in_block(scratch.header_len);
    let fragment = scratch.record.protocol == FRAGMENT;
    let len = match scratch.record.protocol {
        HOP_BY_HOP | ROUTING | DESTINATION => {
            (u32::from(scratch.frame.ip.get::<u8>(at + 1)) + 1) * 8
        }
        FRAGMENT => 8,
        _ => return 1,
    };
    if scratch.header_len + len > scratch.len.min(EXTENSIONS_END) {
        return 1;
    }
    let segments_left = scratch.frame.ip.get::<u8>(at + 3);
    if scratch.record.protocol == ROUTING && segments_left != 0 && len >= 24 {
        match scratch.frame.ip.get::<u8>(at + 2) {
            // A source route and Mobile IPv6 list the final address last, and segment routing first.
            0 | 2 => scratch.final_destination = scratch.header_len + len - 16,
            4 => scratch.final_destination = scratch.header_len + 8,
            _ => {}
        }
    }
    scratch.record.protocol = scratch.frame.ip.get(at);
    scratch.header_len += len;
    if fragment {
        scratch.record.flags = Record::FRAGMENT;
    }
    i64::from(fragment)
}

/// Reads the transport header, and works out how the buffer splits into wire packets.
#[inline(never)]
pub fn transport(scratch: &mut Scratch, stride: u32, stated_packets: u32) -> u32 {
    scratch.transport = scratch.header_len;
    scratch.record.ports = [0; 2];
    scratch.sequence = 0;
    (scratch.is_tcp, scratch.fin) = (0, 0);
    (scratch.tunnel.opening, scratch.tunnel.skip, scratch.tunnel.len) =
        (Opening::Shut as u32, 0, 0);
    let splits = scratch.record.flags & Record::FRAGMENT == 0 && ports(scratch, stride != 0);
    scratch.frame.ip.pad(in_block(scratch.header_len));
    split(scratch, 0, stride, (!splits).then_some(stated_packets));
    0
}

/// Works out the wire packets, each of which repeats `skip` more bytes of headers. A buffer that
/// cannot be split is taken to hold as many as it says that it has, `unsplit`.
#[inline(always)]
pub fn split(scratch: &mut Scratch, skip: u32, stride: u32, unsplit: Option<u32>) {
    let payload = scratch.len - scratch.header_len - skip;
    scratch.stride = payload;
    scratch.packets = 1;
    if stride == 0 {
        return;
    }
    if let Some(stated_packets) = unsplit {
        scratch.record.flags |= Record::OPAQUE;
        scratch.packets = stated_packets.max(1);
    } else if payload > stride {
        scratch.stride = stride;
        scratch.packets = payload.div_ceil(stride);
    }
}

/// Whether this is VXLAN's port, its port on Linux, or Geneve's.
#[inline(always)]
pub fn is_tunnel_port(port: u16) -> bool {
    matches!(port, 4789 | 8472 | GENEVE)
}

/// Gives whether an offloaded buffer with this header splits in the plain way.
#[inline(always)]
fn ports(scratch: &mut Scratch, offloaded: bool) -> bool {
    let at = in_block(scratch.header_len);
    let present = scratch.len - scratch.header_len;
    let Scratch { frame, record, .. } = scratch;
    let ip = &mut frame.ip;
    let ports = [ip.be16(at), ip.be16(at + 2)];
    match record.protocol {
        TCP => {
            let len = u32::from(ip.get::<u8>(at + 12) >> 4) * 4;
            if present < 20 || len < 20 || len > present {
                return false;
            }
            record.ports = ports;
            scratch.header_len += len;
            tcp(scratch, at, len);
            true
        }
        UDP if present >= 8 => {
            record.ports = ports;
            scratch.header_len += 8;
            // What is kept of the length is how far it is from the truth.
            let error = if offloaded { 0 } else { ip.be16(at + 4).wrapping_sub(present as u16) };
            ip.set(at + 4, error.to_be());
            ip.set(at + 6, 0u16); // checksum
            scratch.tunnel.length_error = error.to_be().into();
            let tunnel = is_tunnel_port(ports[1]);
            if tunnel {
                record.flags |= Record::TUNNEL;
            }
            !tunnel
        }
        SCTP if present >= 12 => {
            record.ports = ports;
            scratch.header_len += 12;
            ip.set(at + 8, 0u32); // checksum
            false
        }
        IPV4_IN_IP | IPV6_IN_IP | GRE => {
            record.flags |= Record::TUNNEL;
            false
        }
        _ => false,
    }
}

#[inline(always)]
fn tcp(scratch: &mut Scratch, at: usize, len: u32) {
    const SYN: u16 = 0x02;
    const ACK: u16 = 0x10;

    let ip = &mut scratch.frame.ip;
    let flags = ip.be16(at + 12);
    scratch.is_tcp = 1;
    scratch.sequence = u32::from_be(ip.get(at + 4));
    scratch.acknowledged = u32::from_be(ip.get(at + 8));
    scratch.fin = (flags & FIN).into();
    blank_tcp(ip, at);
    if flags & SYN != 0 {
        if flags & ACK == 0 {
            scratch.record.flags |= Record::SYN;
        }
        options::blank(scratch, Family::TcpSyn, scratch.transport + 20, len - 20);
    }
}

/// Blanks what differs between the TCP headers of a buffer and of its wire packets.
#[inline(always)]
pub fn blank_tcp(headers: &mut Headers, at: usize) {
    const PSH: u16 = 0x08;
    const URG: u16 = 0x20;
    const ECN: u16 = 0x1c0;

    let flags = headers.be16(at + 12);
    headers.set(at + 4, 0u32);
    headers.set(at + 12, (flags & !(FIN | PSH | ECN)).to_be());
    headers.set(at + 16, 0u16); // checksum
    if flags & URG == 0 {
        // GRO merges packets without comparing an unused urgent pointer.
        headers.set(at + 18, 0u16);
    }
}
