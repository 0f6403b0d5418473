//! Which router is behind which interface and MAC address.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket},
    time::{Duration, Instant},
};

use fatih_core::{
    identity::RouterId,
    topology::{Family, Mtu},
};

use super::{refusals::Refusals, swaps::Swaps};
use crate::{
    frr::{Adjacency, Listed, Protocol},
    kernel::{Netlink, filters::Direction, links::Interface, monitor::Changes, routes::NextHop},
};

/// A neighbour is kept this long after the IGP has lost it, so that its agent can still be reached
/// while FRR restarts.
const KEPT: Duration = Duration::from_secs(60);
const DISCARD_PORT: u16 = 9;

/// A router on one interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Neighbour {
    /// Its address in each family whose IGP has found it.
    pub addresses: Vec<IpAddr>,
    /// Those of them that the IGP would send traffic to now, each with the cost.
    pub gateways: Vec<(u32, IpAddr)>,
    /// The protocols that have found it.
    pub protocols: BTreeSet<Protocol>,
    pub mac: Option<[u8; 6]>,
    /// Whether the IGP has it now.
    pub present: bool,
}

/// An interface that has routers behind it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attachment {
    pub interface: Interface,
    pub shared: bool,
    pub neighbours: BTreeMap<RouterId, Neighbour>,
}

/// The interfaces that have routers behind them, by index.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Surroundings(pub BTreeMap<u32, Attachment>);

impl Surroundings {
    /// Each way to `router`.
    pub fn towards(
        &self,
        router: RouterId,
    ) -> impl Iterator<Item = (u32, &Attachment, &Neighbour)> + Clone {
        self.0.iter().filter_map(move |(&index, attachment)| {
            Some((index, attachment, attachment.neighbours.get(&router)?))
        })
    }

    pub fn routers(&self) -> BTreeSet<RouterId> {
        self.0.values().flat_map(|attachment| attachment.neighbours.keys()).copied().collect()
    }

    /// The router that a next hop leads to.
    pub fn router_at(&self, hop: NextHop) -> Option<RouterId> {
        let attachment = self.0.get(&hop.ifindex)?;
        let leads = |neighbour: &Neighbour| {
            !attachment.shared
                || hop.gateway.is_some_and(|gateway| neighbour.addresses.contains(&gateway))
        };
        attachment
            .neighbours
            .iter()
            .find(|(_, neighbour)| leads(neighbour))
            .map(|(&router, _)| router)
    }

    /// The next hops by which the IGP would send a family's traffic to a neighbour: of parallel
    /// links, the cheapest that work.
    pub fn hops_to(&self, router: RouterId, family: Family) -> Vec<NextHop> {
        let up = self.towards(router).filter(|(_, attachment, _)| attachment.interface.up);
        let ways = up.flat_map(|(ifindex, _, neighbour)| {
            let gateways = neighbour.gateways.iter().filter(|way| Family::of(way.1) == family);
            gateways.map(move |&(cost, to)| (cost, NextHop { ifindex, gateway: Some(to) }))
        });
        let least = ways.clone().map(|(cost, _)| cost).min();
        ways.filter(|(cost, _)| Some(*cost) == least).map(|(_, hop)| hop).collect()
    }

    /// The interfaces on which [`Self::router_at`] may answer otherwise than in `earlier`.
    pub fn rewired_since(&self, earlier: &Self) -> BTreeSet<u32> {
        let wiring = |all: &Self, index| {
            let attachment = all.0.get(index)?;
            let routers =
                attachment.neighbours.iter().map(|(id, one)| (*id, one.addresses.clone()));
            Some((attachment.shared, Vec::from_iter(routers)))
        };
        let indexes = self.0.keys().chain(earlier.0.keys());
        indexes.filter(|index| wiring(self, *index) != wiring(earlier, *index)).copied().collect()
    }

    pub fn mtus(&self) -> Vec<Mtu> {
        let mtu = |neighbour| {
            let mtus = self.towards(neighbour).map(|(_, attachment, _)| attachment.interface.mtu);
            Some(Mtu { neighbour, least: mtus.clone().min()?, most: mtus.max()? })
        };
        self.routers().into_iter().filter_map(mtu).collect()
    }

    /// Where a neighbour listens on the links to it, which needs no route.
    pub fn sockets(&self, router: RouterId, port: u16) -> Vec<SocketAddr> {
        let up = self.towards(router).filter(|(_, attachment, _)| attachment.interface.up);
        up.flat_map(|(index, _, neighbour)| {
            neighbour.addresses.iter().map(move |&address| socket(index, address, port))
        })
        .collect()
    }
}

fn socket(ifindex: u32, address: IpAddr, port: u16) -> SocketAddr {
    match address {
        IpAddr::V4(_) => (address, port).into(),
        IpAddr::V6(address) => SocketAddrV6::new(address, port, 0, ifindex).into(),
    }
}

struct Known {
    adjacency: Adjacency,
    protocol: Protocol,
    cost: Option<u32>,
    seen: Instant,
    mac: Option<[u8; 6]>,
}

#[derive(Default)]
pub struct Neighbours {
    /// By interface, router and whether it is IPv6.
    known: BTreeMap<(u32, RouterId, bool), Known>,
    refusals: Refusals,
    swaps: Swaps,
    /// How often each interface's tc filters have been touched.
    refiltered: BTreeMap<u32, u32>,
}

impl Neighbours {
    pub fn refresh<'a>(
        &mut self,
        netlink: &mut Netlink,
        listed: impl Iterator<Item = (Protocol, &'a Listed)>,
        changes: &Changes,
    ) -> io::Result<Surroundings> {
        let (now, mut interfaces) = (Instant::now(), netlink.interfaces()?);
        self.refusals.count(now, &mut interfaces);
        self.swaps.count(&mut interfaces, &changes.queues);
        self.refiltered.retain(|index, _| interfaces.contains_key(index));
        for (index, interface) in &mut interfaces {
            let count = self.refiltered.entry(*index).or_default();
            if changes.lost || changes.filters.contains(index) || changes.queues.contains(index) {
                *count = count.wrapping_add(1);
            }
            interface.refiltered = *count;
            let added =
                changes.added_filters.range((*index, Direction::In)..=(*index, Direction::Out));
            interface.added_filters.extend(added.map(|(&(_, hook), &priority)| (hook, priority)));
        }
        for (protocol, Listed { adjacency, cost }) in listed {
            let Some((&index, _)) =
                interfaces.iter().find(|(_, interface)| interface.name == adjacency.interface)
            else {
                continue;
            };
            // On a point-to-point link, a new neighbour replaces the old.
            self.known.retain(|key, known| {
                adjacency.shared || key.0 != index || key.1 == adjacency.router || known.seen == now
            });
            let key = (index, adjacency.router, adjacency.address.is_ipv6());
            let mac = self.known.get(&key).and_then(|known| known.mac);
            self.known.insert(
                key,
                Known { adjacency: adjacency.clone(), protocol, cost: *cost, seen: now, mac },
            );
        }
        self.known.retain(|key, known| interfaces.contains_key(&key.0) && now - known.seen < KEPT);

        let mut shared: Vec<_> = self
            .known
            .iter_mut()
            .filter(|(key, known)| known.adjacency.shared && interfaces[&key.0].ethernet)
            .collect();
        if shared.iter().any(|(_, known)| changes.neighbours || known.mac.is_none()) {
            let macs = netlink.macs()?;
            for (key, known) in &mut shared {
                known.mac = macs.get(&(key.0, known.adjacency.address)).copied().or(known.mac);
                if known.mac.is_none() && known.seen == now {
                    resolve(socket(key.0, known.adjacency.address, DISCARD_PORT));
                }
            }
        }

        let mut surroundings = Surroundings::default();
        for (&(index, router, _), known) in &self.known {
            let attachment = surroundings.0.entry(index).or_default();
            attachment.interface.clone_from(&interfaces[&index]);
            let neighbour = attachment.neighbours.entry(router).or_default();
            neighbour.protocols.insert(known.protocol);
            neighbour.addresses.push(known.adjacency.address);
            if known.seen == now {
                neighbour.gateways.extend(known.cost.map(|cost| (cost, known.adjacency.address)));
            }
            neighbour.mac = neighbour.mac.or(known.mac);
            neighbour.present |= known.seen == now;
            attachment.shared |= known.adjacency.shared;
        }
        // Without MAC addresses, an interface can tell only one neighbour.
        for attachment in
            surroundings.0.values_mut().filter(|attachment| !attachment.interface.ethernet)
        {
            attachment.shared = attachment.neighbours.len() > 1;
        }
        Ok(surroundings)
    }
}

/// Makes the kernel look up a neighbour's MAC address.
fn resolve(neighbour: SocketAddr) {
    let any = if neighbour.is_ipv4() {
        IpAddr::from(Ipv4Addr::UNSPECIFIED)
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    _ = UdpSocket::bind((any, 0)).and_then(|socket| {
        socket.set_nonblocking(true)?;
        socket.send_to(&[], neighbour)
    });
}
