//! Routes, as the kernel lists them and as Fatih adds them.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE};
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage as Message,
    route::{
        RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHop, RouteNextHopFlags,
        RouteProtocol, RouteType, RouteVia,
    },
};
use nix::libc;

use super::Netlink;

pub const MAIN: u32 = 254;
pub const LOCAL: u32 = 255;
/// The protocol number on Fatih's routes and rules.
pub const FATIH: u8 = 241;
pub const ISIS: u8 = 187;
pub const OSPF: u8 = 188;
pub const BGP: u8 = 186;
/// The protocol of the routes to connected subnets.
pub const KERNEL: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub table: u32,
    pub prefix: IpNet,
    pub protocol: u8,
    /// Sorted. Empty where packets are not sent on as they are.
    pub hops: Vec<NextHop>,
}

/// What a route does with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Effect {
    Forwards,
    /// It is delivered here, refused, or wrapped in something.
    Ends,
    /// It is left to the next rule, or is no unicast packet.
    Passes,
}

/// One of a table's routes to a prefix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Entry {
    pub rank: Rank,
    pub protocol: u8,
    pub effect: Effect,
    /// Sorted. Empty if the route has a next-hop `object`.
    pub hops: Vec<NextHop>,
    pub object: Option<u32>,
    /// The IPv4 address that this router's own packets get. The route goes when that does.
    pub source: Option<IpAddr>,
}

/// Routes of a lower rank come first, and one replaces only another of the same rank.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Rank {
    metric: u32,
    tos: u8,
    from: Option<IpNet>,
}

/// A route, and where it stands.
#[derive(Clone, Debug)]
pub(super) struct Placed {
    pub table: u32,
    pub prefix: IpNet,
    pub entry: Entry,
}

/// Which routes the kernel is to list.
#[derive(Clone, Copy)]
pub(super) enum Selection {
    All,
    Through { ifindex: u32 },
    Own,
}

pub(super) const FAMILIES: [AddressFamily; 2] = [AddressFamily::Inet, AddressFamily::Inet6];

pub(super) fn everything(family: AddressFamily) -> Option<IpNet> {
    match family {
        AddressFamily::Inet => IpNet::new(Ipv4Addr::UNSPECIFIED.into(), 0).ok(),
        AddressFamily::Inet6 => IpNet::new(Ipv6Addr::UNSPECIFIED.into(), 0).ok(),
        _ => None,
    }
}

pub(super) fn family(prefix: IpNet) -> AddressFamily {
    FAMILIES[usize::from(prefix.addr().is_ipv6())]
}

fn address(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(v4) => Some((*v4).into()),
        RouteAddress::Inet6(v6) => Some((*v6).into()),
        _ => None,
    }
}

fn next_hop(ifindex: u32, attributes: &[RouteAttribute]) -> NextHop {
    let mut hop = NextHop { ifindex, gateway: None };
    for attribute in attributes {
        match attribute {
            RouteAttribute::Oif(index) => hop.ifindex = *index,
            RouteAttribute::Gateway(gateway) => hop.gateway = address(gateway),
            RouteAttribute::Via(RouteVia::Inet6(gateway)) => hop.gateway = Some((*gateway).into()),
            _ => {}
        }
    }
    hop
}

fn wraps(attributes: &[RouteAttribute]) -> bool {
    attributes.iter().any(|attribute| match attribute {
        RouteAttribute::MultiPath(hops) => hops.iter().any(|hop| wraps(&hop.attributes)),
        other => matches!(other, RouteAttribute::EncapType(_)),
    })
}

pub(super) fn read_route(message: &RouteMessage) -> Option<Placed> {
    let RouteMessage { header, attributes, .. } = message;
    if header.flags.contains(RouteFlags::Cloned) {
        return None;
    }
    let (mut table, mut prefix) = (header.table.into(), everything(header.address_family)?);
    let mut entry = Entry {
        rank: Rank { tos: header.tos, ..Rank::default() },
        protocol: header.protocol.into(),
        effect: Effect::Ends,
        hops: vec![next_hop(0, attributes)],
        object: None,
        source: None,
    };
    for attribute in attributes {
        match attribute {
            RouteAttribute::Table(number) => table = *number,
            RouteAttribute::Priority(metric) => entry.rank.metric = *metric,
            RouteAttribute::Destination(to) => {
                prefix = IpNet::new(address(to)?, header.destination_prefix_length).ok()?
            }
            RouteAttribute::Source(from) => {
                entry.rank.from = IpNet::new(address(from)?, header.source_prefix_length).ok()
            }
            RouteAttribute::PrefSource(source) => {
                entry.source = address(source).filter(IpAddr::is_ipv4)
            }
            RouteAttribute::NhId(id) => entry.object = Some(*id),
            RouteAttribute::MultiPath(all) => {
                let hops = all.iter().map(|hop| next_hop(hop.interface_index, &hop.attributes));
                entry.hops = hops.collect()
            }
            _ => {}
        }
    }
    // The kernel may spell an object out, but that part goes out of date when the object changes.
    entry.effect = match header.kind {
        RouteType::Unicast | RouteType::BlackHole if entry.object.is_some() => Effect::Forwards,
        RouteType::Unicast if !wraps(attributes) => Effect::Forwards,
        RouteType::Throw | RouteType::Multicast | RouteType::Broadcast | RouteType::Anycast => {
            Effect::Passes
        }
        _ => Effect::Ends,
    };
    if entry.object.is_some() {
        entry.hops.clear();
    }
    entry.hops.sort_unstable();
    Some(Placed { table, prefix, entry })
}

fn route_message(route: &Route) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family(route.prefix);
    message.header.destination_prefix_length = route.prefix.prefix_len();
    message.header.protocol = RouteProtocol::from(route.protocol);
    message.header.kind = RouteType::Unicast;
    message.attributes = vec![
        RouteAttribute::Table(route.table),
        RouteAttribute::Destination(route.prefix.addr().into()),
    ];
    message
}

impl Netlink {
    /// Gives `each` one family's routes of all tables. The kernel does the selecting.
    pub(super) fn each_route(
        &mut self,
        family: AddressFamily,
        selection: Selection,
        mut each: impl FnMut(Placed),
    ) -> io::Result<()> {
        let mut request = RouteMessage::default();
        request.header.address_family = family;
        match selection {
            Selection::All => {}
            Selection::Through { ifindex } => request.attributes.push(RouteAttribute::Oif(ifindex)),
            Selection::Own => request.header.protocol = RouteProtocol::from(FATIH),
        }
        self.socket.set_netlink_get_strict_chk(true)?;
        let listed = self.exchange(Message::GetRoute(request), NLM_F_DUMP, |message| {
            // A kernel without IPv6 answers with the other families' routes.
            if let Message::NewRoute(route) = message
                && route.header.address_family == family
            {
                read_route(&route).into_iter().for_each(&mut each);
            }
        });
        self.socket.set_netlink_get_strict_chk(false)?;
        match listed {
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
            _ => Ok(()),
        }
    }

    /// The routes that Fatih has added.
    pub fn own_routes(&mut self) -> io::Result<Vec<Route>> {
        let mut routes = Vec::new();
        for family in FAMILIES {
            self.each_route(family, Selection::Own, |Placed { table, prefix, entry }| {
                routes.push(Route { table, prefix, protocol: entry.protocol, hops: entry.hops });
            })?;
        }
        routes.retain(|route| route.protocol == FATIH);
        Ok(routes)
    }

    pub fn put_route(&mut self, route: &Route) -> io::Result<()> {
        let hop = |hop: &NextHop| {
            let mut next = RouteNextHop::default();
            next.interface_index = hop.ifindex;
            // An unnumbered neighbour's address is in no subnet of the link.
            next.flags = if route.prefix.addr().is_ipv4() {
                RouteNextHopFlags::Onlink
            } else {
                RouteNextHopFlags::empty()
            };
            next.attributes
                .extend(hop.gateway.map(|gateway| RouteAttribute::Gateway(gateway.into())));
            next
        };
        let mut message = route_message(route);
        message.attributes.push(RouteAttribute::MultiPath(route.hops.iter().map(hop).collect()));
        self.change(Message::NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    pub fn remove_route(&mut self, route: &Route) -> io::Result<()> {
        self.change(Message::DelRoute(route_message(route)), 0)
    }
}
