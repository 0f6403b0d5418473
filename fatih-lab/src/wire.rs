//! Sends finished packets from a node.

use std::{
    net::SocketAddr,
    os::fd::{AsRawFd, OwnedFd},
};

use anyhow::{Context, Result};
use nix::{
    ifaddrs::getifaddrs,
    sys::socket::{
        AddressFamily, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, SockaddrStorage,
        sendto, socket,
    },
};

use crate::{Lab, packet};

pub(crate) enum Wire {
    /// By the node's routing table.
    Routed { v4: OwnedFd, v6: OwnedFd },
    /// Straight to a neighbour, in Ethernet frames.
    Direct { socket: OwnedFd, interface: LinkAddr, macs: [[u8; 6]; 2] },
}

impl Wire {
    pub fn routed(lab: &Lab, from: &str) -> Result<Self> {
        let raw = |family| socket(family, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::Raw);
        (lab.find_node(from)?).enter(|| {
            Ok(Self::Routed { v4: raw(AddressFamily::Inet)?, v6: raw(AddressFamily::Inet6)? })
        })
    }

    pub fn direct(lab: &Lab, from: &str, neighbour: &str) -> Result<Self> {
        let (own, other) = lab.plan.facing(from, neighbour)?;
        lab.node(from).enter(|| {
            let interface = (getifaddrs()?.filter(|entry| entry.interface_name == own.interface))
                .find_map(|entry| entry.address?.as_link_addr().copied())
                .with_context(|| format!("{from} has no interface {}", own.interface))?;
            let socket =
                socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
            Ok(Self::Direct { socket, interface, macs: [other.mac, own.mac] })
        })
    }

    pub fn send(&self, packet: &[u8]) -> Result<()> {
        let flags = MsgFlags::empty();
        match self {
            Self::Routed { v4, v6 } => {
                let to = packet::destination(packet).context("the packet has no destination")?;
                let socket = if to.is_ipv6() { v6 } else { v4 };
                sendto(
                    socket.as_raw_fd(),
                    packet,
                    &SockaddrStorage::from(SocketAddr::new(to, 0)),
                    flags,
                )
            }
            Self::Direct { socket, interface, macs } => {
                let ipv6 = packet.first().is_some_and(|byte| byte >> 4 == 6);
                let ethertype = if ipv6 { [0x86, 0xdd] } else { [0x08, 0x00] };
                sendto(
                    socket.as_raw_fd(),
                    &[macs.as_flattened(), &ethertype, packet].concat(),
                    interface,
                    flags,
                )
            }
        }
        .context("cannot send a packet")?;
        Ok(())
    }
}

impl Lab {
    /// Puts IP packets on the link from `from` to `neighbour` exactly as they are, however broken.
    /// [`Packet`](crate::Packet) builds them.
    pub fn inject(
        &self,
        from: &str,
        neighbour: &str,
        packets: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<()> {
        let wire = Wire::direct(self, from, neighbour)?;
        packets.into_iter().try_for_each(|packet| wire.send(packet.as_ref()))
    }
}
