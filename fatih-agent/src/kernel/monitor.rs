//! The kernel's news of changes.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd},
};

use netlink_packet_route::{RouteNetlinkMessage as Message, address::AddressAttribute};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use nix::{
    libc,
    sys::socket::{setsockopt, sockopt::RcvBufForce},
};

use super::{
    BUFFER, Raw,
    filters::{self, Direction},
    nexthops::{self, RTM_DELNEXTHOP, RTM_NEWNEXTHOP},
    routes::{FATIH, ISIS, KERNEL, OSPF, Placed, read_route},
    split,
};

const RTNLGRP_NEXTHOP: u32 = 32;
/// The kernel doubles this, and some 40,000 changes of routes fit in it.
const BACKLOG_BYTES: usize = 16 << 20;
/// The most datagrams that are taken at once.
const BATCH: usize = 100_000;

/// A change to the routes.
#[derive(Clone, Debug)]
pub(super) enum News {
    /// The flags say where it was put among others of its rank.
    Added {
        route: Placed,
        flags: u16,
    },
    Removed(Placed),
    /// A next-hop object has gone, and with it the routes that used it.
    ObjectRemoved(u32),
}

/// What has changed in the kernel.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    /// Whether news was lost, so that anything may have changed.
    pub lost: bool,
    /// Whether a link changed, or a route of the kinds that follow or feed the IGP's database.
    pub topology: bool,
    pub rules: bool,
    pub neighbours: bool,
    /// The interfaces on which a queue was added, changed or removed, and those where a filter was.
    pub queues: BTreeSet<u32>,
    pub filters: BTreeSet<u32>,
    /// The lowest priority at which anyone else added a filter to each `clsact` hook.
    pub added_filters: BTreeMap<(u32, Direction), u16>,
    pub(super) routes: Vec<News>,
    pub(super) objects: bool,
    /// The interfaces that went down or lost an address, and those addresses. Routes that
    /// depended on them go without a word.
    pub(super) shaken: BTreeSet<u32>,
    pub(super) lost_addresses: BTreeSet<IpAddr>,
}

impl Changes {
    pub fn assume_all(&mut self) {
        (self.lost, self.topology, self.rules, self.neighbours) = (true, true, true, true);
    }

    fn note(&mut self, raw: Raw) {
        // In messages on links, addresses, queues and filters, the index follows the first word.
        let word = |at| raw.payload().get(at..)?.first_chunk().copied().map(u32::from_ne_bytes);
        let index = word(4);
        match raw.kind {
            libc::RTM_NEWLINK | libc::RTM_DELLINK => {
                let working = (libc::IFF_UP | libc::IFF_LOWER_UP | libc::IFF_RUNNING) as u32;
                if raw.kind == libc::RTM_DELLINK || word(8).is_none_or(|is| is & working != working)
                {
                    self.shaken.extend(index);
                }
                self.topology = true;
            }
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => self.neighbours = true,
            libc::RTM_NEWQDISC | libc::RTM_DELQDISC => self.queues.extend(index),
            libc::RTM_DELTFILTER => self.filters.extend(index),
            libc::RTM_NEWTFILTER => {
                self.filters.extend(index);
                if let Some((index, (hook, priority))) = index.zip(filters::foreign(raw.payload()))
                {
                    let lowest = self.added_filters.entry((index, hook)).or_insert(priority);
                    *lowest = priority.min(*lowest);
                }
            }
            libc::RTM_NEWRULE | libc::RTM_DELRULE => self.rules = true,
            RTM_NEWNEXTHOP => self.objects = true,
            RTM_DELNEXTHOP => {
                self.objects = true;
                self.routes.extend(nexthops::id(raw.payload()).map(News::ObjectRemoved));
            }
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE | libc::RTM_DELADDR => match raw.parse() {
                Some(Message::NewRoute(route)) => self.note_route(read_route(&route), |route| {
                    News::Added { route, flags: raw.flags }
                }),
                Some(Message::DelRoute(route)) => {
                    self.note_route(read_route(&route), News::Removed)
                }
                Some(Message::DelAddress(message)) => {
                    self.shaken.extend(index);
                    for attribute in message.attributes {
                        if let AddressAttribute::Local(gone) | AddressAttribute::Address(gone) =
                            attribute
                        {
                            self.lost_addresses.insert(gone);
                        }
                    }
                }
                _ => {}
            },
            _ => {}
        }
    }

    fn note_route(&mut self, route: Option<Placed>, news: impl FnOnce(Placed) -> News) {
        if let Some(route) = route.filter(|route| route.entry.protocol != FATIH) {
            self.topology |= [OSPF, ISIS, KERNEL].contains(&route.entry.protocol);
            self.routes.push(news(route));
        }
    }
}

/// Hears of changes.
pub struct Monitor {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Monitor {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        // With less room, all routes are read again more often.
        _ = setsockopt(&socket, RcvBufForce, &BACKLOG_BYTES);
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_TC,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            RTNLGRP_NEXTHOP,
        ] {
            socket.add_membership(group)?;
        }
        Ok(Self { socket, buffer: Vec::with_capacity(BUFFER) })
    }

    pub fn drain(&mut self, changes: &mut Changes) {
        for _ in 0..BATCH {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, 0) {
                Ok(_) => split(&self.buffer).for_each(|raw| changes.note(raw)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(_) => changes.assume_all(),
            }
        }
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
