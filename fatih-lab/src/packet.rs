//! IP packets as bytes: building them, and finding their parts.

use std::net::IpAddr;

pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
const ICMP: u8 = 1;
const ICMP6: u8 = 58;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const DESTINATION_OPTIONS: u8 = 60;

/// An IPv4 or IPv6 packet to craft. [`Packet::bytes`] fills in lengths and checksums.
#[derive(Clone, Debug)]
#[must_use]
pub struct Packet {
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    transport: Vec<u8>,
    ttl: u8,
    tos: u8,
    id: u16,
    dont_fragment: bool,
    options: Vec<u8>,
    extensions: Vec<(u8, Vec<u8>)>,
}

impl Packet {
    /// A packet of any protocol, with `transport` as everything after the IP headers.
    pub fn new(source: IpAddr, destination: IpAddr, protocol: u8, transport: &[u8]) -> Self {
        Self {
            source,
            destination,
            protocol,
            transport: transport.into(),
            ttl: 64,
            tos: 0,
            id: 1,
            dont_fragment: false,
            options: Vec::new(),
            extensions: Vec::new(),
        }
    }

    /// A UDP datagram between two addresses with their ports.
    pub fn udp(from: (IpAddr, u16), to: (IpAddr, u16), payload: &[u8]) -> Self {
        let header = [from.1, to.1, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
        Self::new(from.0, to.0, UDP, &[header.as_flattened(), payload].concat())
    }

    /// A TCP segment with these flags (2 is SYN, 16 is ACK).
    pub fn tcp(
        from: (IpAddr, u16),
        to: (IpAddr, u16),
        flags: u8,
        sequence: u32,
        payload: &[u8],
    ) -> Self {
        let (high, low, flags) =
            ((sequence >> 16) as u16, sequence as u16, 0x5000 | u16::from(flags));
        let header = [from.1, to.1, high, low, 0, 0, flags, u16::MAX, 0, 0].map(u16::to_be_bytes);
        Self::new(from.0, to.0, TCP, &[header.as_flattened(), payload].concat())
    }

    /// Sets the TTL or hop limit, 64 by default.
    pub fn ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    /// Sets the byte with DSCP and ECN.
    pub fn tos(self, tos: u8) -> Self {
        Self { tos, ..self }
    }

    /// Sets the IPv4 ID.
    pub fn id(self, id: u16) -> Self {
        Self { id, ..self }
    }

    /// Sets IPv4's DF bit.
    pub fn dont_fragment(self) -> Self {
        Self { dont_fragment: true, ..self }
    }

    /// Sets the IPv4 options, which are padded to whole words.
    pub fn options(mut self, options: &[u8]) -> Self {
        self.options = options.into();
        self.options.resize(options.len().next_multiple_of(4), 0);
        self
    }

    /// Adds an IPv6 extension header. `body` follows its first two bytes, and is padded with zeros.
    pub fn extension(mut self, kind: u8, body: &[u8]) -> Self {
        let mut body = body.to_vec();
        body.resize((body.len() + 2).next_multiple_of(8) - 2, 0);
        self.extensions.push((kind, body));
        self
    }

    /// The packet, from its IP header on.
    ///
    /// # Panics
    /// If its two addresses are of different families.
    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let header = 20 + self.options.len();
                bytes.extend([0x40 | (header / 4) as u8, self.tos]);
                bytes.extend(((header + self.transport.len()) as u16).to_be_bytes());
                bytes.extend(self.id.to_be_bytes());
                bytes.extend([u8::from(self.dont_fragment) << 6, 0, self.ttl, self.protocol, 0, 0]);
                bytes.extend([source.octets(), destination.octets()].as_flattened());
                bytes.extend(&self.options);
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let kind = |index| {
                    self.extensions.get(index).map_or(self.protocol, |next: &(u8, _)| next.0)
                };
                let extensions: usize =
                    self.extensions.iter().map(|(_, body)| 2 + body.len()).sum();
                bytes.extend([0x60 | self.tos >> 4, self.tos << 4, 0, 0]);
                bytes.extend(((extensions + self.transport.len()) as u16).to_be_bytes());
                bytes.extend([kind(0), self.ttl]);
                bytes.extend([source.octets(), destination.octets()].as_flattened());
                for (index, (_, body)) in self.extensions.iter().enumerate() {
                    bytes.extend([kind(index + 1), (body.len() / 8) as u8]);
                    bytes.extend(body);
                }
            }
            (source, destination) => panic!("{source} and {destination} are of different families"),
        }
        let layout =
            Layout { ipv6: self.source.is_ipv6(), protocol: self.protocol, transport: bytes.len() };
        bytes.extend(&self.transport);
        layout.fix_checksums(&mut bytes);
        bytes
    }
}

/// Where the parts of a packet are.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub ipv6: bool,
    pub protocol: u8,
    pub transport: usize,
}

impl Layout {
    /// `None` for a fragment, or a packet that ends inside its IP headers.
    pub fn of(packet: &[u8]) -> Option<Self> {
        let first: &[u8; 20] = packet.first_chunk()?;
        let mut layout = match first[0] >> 4 {
            4 if first[6] & 0x3f == 0 && first[7] == 0 => {
                Self { ipv6: false, protocol: first[9], transport: usize::from(first[0] & 15) * 4 }
            }
            6 => Self { ipv6: true, protocol: first[6], transport: 40 },
            _ => return None,
        };
        while layout.ipv6 && matches!(layout.protocol, HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS) {
            let &[next, length] = packet.get(layout.transport..)?.first_chunk()?;
            layout.protocol = next;
            layout.transport += 8 * (usize::from(length) + 1);
        }
        (20..=packet.len()).contains(&layout.transport).then_some(layout)
    }

    /// What follows the transport header.
    pub fn payload(self, packet: &mut [u8]) -> Option<&mut [u8]> {
        let header = match self.protocol {
            TCP => usize::from(packet.get(self.transport + 12)? >> 4) * 4,
            UDP | ICMP | ICMP6 => 8,
            _ => return None,
        };
        packet.get_mut(self.transport + header..)
    }

    pub fn fix_checksums(self, packet: &mut [u8]) {
        let (header, transport) = packet.split_at_mut(self.transport);
        if !self.ipv6 {
            header[10..12].fill(0);
            let checksum = fold(sum(header));
            header[10..12].copy_from_slice(&checksum.to_be_bytes());
        }
        let addresses = if self.ipv6 { &header[8..40] } else { &header[12..20] };
        let pseudo = sum(addresses) + u64::from(self.protocol) + transport.len() as u64;
        let (at, pseudo) = match self.protocol {
            TCP => (16, pseudo),
            UDP => (6, pseudo),
            ICMP6 => (2, pseudo),
            ICMP => (2, 0),
            _ => return,
        };
        if transport.len() >= at + 2 {
            transport[at..at + 2].fill(0);
            let checksum = match fold(pseudo + sum(transport)) {
                // To UDP, zero means that there is no checksum.
                0 if self.protocol == UDP => u16::MAX,
                checksum => checksum,
            };
            transport[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
        }
    }
}

pub(crate) fn destination(packet: &[u8]) -> Option<IpAddr> {
    Some(match packet.first()? >> 4 {
        6 => IpAddr::from(*packet.get(24..)?.first_chunk::<16>()?),
        _ => IpAddr::from(*packet.get(16..)?.first_chunk::<4>()?),
    })
}

fn sum(bytes: &[u8]) -> u64 {
    let word = |pair: &[u8]| u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
    bytes.chunks(2).map(|pair| u64::from(word(pair))).sum()
}

fn fold(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    !(sum as u16)
}

/// Fills `bytes` with noise that differs for each `seed` (SplitMix64).
pub(crate) fn fill_with_noise(bytes: &mut [u8], mut seed: u64) {
    for chunk in bytes.chunks_mut(8) {
        seed = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (seed ^ seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        chunk.copy_from_slice(&(mixed ^ mixed >> 31).to_le_bytes()[..chunk.len()]);
    }
}
