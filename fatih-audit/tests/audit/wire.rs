//! Writes BGP, MRT and BMP from the RFCs, independently of the parser under test.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Peer {
    pub address: Ipv4Addr,
    pub asn: u32,
}

#[derive(Clone, Debug)]
pub struct Route {
    pub peer: Peer,
    pub prefix: IpNet,
    /// Empty for a withdrawal.
    pub path: Vec<u32>,
    pub set: Vec<u32>,
    pub communities: Vec<(u16, u16)>,
    pub path_id: Option<u32>,
}

pub fn peer(asn: u32) -> Peer {
    Peer { address: Ipv4Addr::from(0x0a00_0000 | asn & 0x00ff_ffff), asn }
}

/// A route heard from the first AS on its path.
pub fn route(prefix: &str, path: &[u32]) -> Route {
    let (peer, prefix, path) = (peer(path[0]), prefix.parse().unwrap(), path.to_vec());
    Route { peer, prefix, path, set: Vec::new(), communities: Vec::new(), path_id: None }
}

pub fn withdrawal(prefix: &str, peer: u32) -> Route {
    Route { path: Vec::new(), ..route(prefix, &[peer]) }
}

/// The bytes, after their length in two bytes.
fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn attribute(flags: u8, kind: u8, value: &[u8]) -> Vec<u8> {
    [&[flags | 0x10, kind][..], &sized(value)].concat()
}

fn prefix(prefix: IpNet) -> Vec<u8> {
    let octets = match prefix.addr() {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    [&[prefix.prefix_len()], &octets[..prefix.prefix_len().div_ceil(8).into()]].concat()
}

fn bgp_message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

fn bgp_update(withdrawn: &[u8], attributes: &[u8], announced: &[u8]) -> Vec<u8> {
    bgp_message(2, &[&sized(withdrawn), &sized(attributes), announced].concat())
}

impl Route {
    fn path_id(&self) -> Vec<u8> {
        self.path_id.iter().flat_map(|id| id.to_be_bytes()).collect()
    }

    fn segments(&self, wide: bool) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (kind, members) in [(2, &self.path), (1, &self.set)] {
            if !members.is_empty() {
                bytes.extend([kind, members.len() as u8]);
            }
            for &asn in members {
                match wide {
                    true => bytes.extend(asn.to_be_bytes()),
                    false => bytes.extend(u16::try_from(asn).unwrap_or(23456).to_be_bytes()),
                }
            }
        }
        bytes
    }

    fn attributes(&self, wide: bool) -> Vec<u8> {
        let mut bytes =
            [attribute(0x40, 1, &[0]), attribute(0x40, 2, &self.segments(wide))].concat();
        bytes.extend(attribute(0x40, 3, &self.peer.address.octets()));
        if !self.communities.is_empty() {
            let all = self.communities.iter().flat_map(|(a, b)| [a.to_be_bytes(), b.to_be_bytes()]);
            bytes.extend(attribute(0xc0, 8, &all.flatten().collect::<Vec<_>>()));
        }
        if !wide {
            bytes.extend(attribute(0xc0, 17, &self.segments(true)));
        }
        bytes
    }

    fn update(&self, wide: bool) -> Vec<u8> {
        let nlri = [self.path_id(), prefix(self.prefix)].concat();
        match (self.prefix, self.path.is_empty()) {
            (IpNet::V4(_), true) => bgp_update(&nlri, &[], &[]),
            (IpNet::V4(_), false) => bgp_update(&[], &self.attributes(wide), &nlri),
            (IpNet::V6(_), true) => {
                bgp_update(&[], &attribute(0x80, 15, &[&[0, 2, 1], &nlri[..]].concat()), &[])
            }
            (IpNet::V6(_), false) => {
                let reach = [&[0, 2, 1, 16][..], &[0x20; 16], &[0], &nlri].concat();
                bgp_update(&[], &[self.attributes(wide), attribute(0x80, 14, &reach)].concat(), &[])
            }
        }
    }
}

/// An MRT file.
#[derive(Clone, Default)]
pub struct Mrt(pub Vec<u8>);

impl Mrt {
    fn record(&mut self, time: u32, kind: u16, subtype: u16, body: &[u8]) {
        self.0.extend(time.to_be_bytes());
        self.0.extend([kind.to_be_bytes(), subtype.to_be_bytes()].concat());
        self.0.extend((body.len() as u32).to_be_bytes());
        self.0.extend(body);
    }

    fn session(&mut self, time: u32, subtype: u16, peer: Peer, body: &[u8]) {
        let numbers = match subtype {
            1 => [(peer.asn as u16).to_be_bytes(), [0, 1]].concat(),
            _ => [peer.asn.to_be_bytes(), [0, 0, 0, 1]].concat(),
        };
        let addresses = [[0, 0, 0, 1], peer.address.octets(), [10, 0, 0, 0]].concat();
        self.record(time, 16, subtype, &[&numbers, &addresses, body].concat());
    }

    pub fn updates(mut self, time: u32, routes: impl IntoIterator<Item = Route>) -> Self {
        for route in routes {
            let subtype = if route.path_id.is_some() { 9 } else { 4 };
            self.session(time, subtype, route.peer, &route.update(true));
        }
        self
    }

    /// An update from a router that knows only 2-byte AS numbers.
    pub fn narrow_update(mut self, time: u32, route: Route) -> Self {
        self.session(time, 1, route.peer, &route.update(false));
        self
    }

    pub fn session_down(mut self, time: u32, asn: u32) -> Self {
        self.session(time, 5, peer(asn), &[0, 6, 0, 1]);
        self
    }

    pub fn table(mut self, time: u32, routes: impl IntoIterator<Item = Route>) -> Self {
        let routes: Vec<_> = routes.into_iter().collect();
        let mut peers: Vec<_> = routes.iter().map(|route| route.peer).collect();
        peers.sort();
        peers.dedup();
        self.peer_index(time, &peers);
        routes.chunk_by(|a, b| a.prefix == b.prefix).for_each(|it| self.entries(time, &peers, it));
        self
    }

    pub fn peer_index(&mut self, time: u32, peers: &[Peer]) {
        let mut body = [&[0; 6][..], &(peers.len() as u16).to_be_bytes()].concat();
        for Peer { address, asn } in peers {
            body.push(2);
            body.extend([address.octets(), address.octets(), asn.to_be_bytes()].concat());
        }
        self.record(time, 13, 1, &body);
    }

    /// A table's routes to one prefix.
    pub fn entries(&mut self, time: u32, peers: &[Peer], routes: &[Route]) {
        let count = (routes.len() as u16).to_be_bytes();
        let mut body = [&[0; 4][..], &prefix(routes[0].prefix), &count].concat();
        for route in routes {
            let index = peers.iter().position(|peer| *peer == route.peer).unwrap() as u16;
            body.extend([&index.to_be_bytes()[..], &time.to_be_bytes(), &route.path_id()].concat());
            body.extend(sized(&route.attributes(true)));
        }
        let family = if routes[0].prefix.addr().is_ipv4() { 2 } else { 4 };
        self.record(time, 13, family + if routes[0].path_id.is_some() { 6 } else { 0 }, &body);
    }
}

pub mod bmp {
    use super::{Peer, Route, bgp_message, bgp_update};

    pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
        [&[3][..], &(6 + body.len() as u32).to_be_bytes(), &[kind], body].concat()
    }

    pub fn about(kind: u8, peer: Peer, body: &[u8]) -> Vec<u8> {
        let (address, asn) = (peer.address.octets(), peer.asn.to_be_bytes());
        message(kind, &[&[0; 22][..], &address, &asn, &address, &[0; 8], body].concat())
    }

    pub fn peer_up(peer: Peer, add_path: bool) -> Vec<u8> {
        let options: &[u8] = if add_path { &[8, 2, 6, 69, 4, 0, 1, 1, 3] } else { &[0] };
        let open = bgp_message(1, &[&[4, 0, 1, 0, 90, 10, 0, 0, 1], options].concat());
        about(3, peer, &[&[0; 20][..], &open, &open].concat())
    }

    pub fn monitor(route: &Route) -> Vec<u8> {
        about(0, route.peer, &route.update(true))
    }

    pub fn end_of_rib(peer: Peer) -> Vec<u8> {
        about(0, peer, &bgp_update(&[], &[], &[]))
    }
}
