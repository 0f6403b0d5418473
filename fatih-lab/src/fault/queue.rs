//! The kernel's NFQUEUE. The `nfq` crate hides its socket, so it can neither wait with a time limit
//! nor have a buffer that holds a burst.

use std::{
    os::fd::{AsFd, AsRawFd, OwnedFd},
    time::Duration,
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    libc,
    poll::{PollFd, PollFlags, ppoll},
    sys::socket::{
        AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, setsockopt, socket,
        sockopt,
    },
};

const BUFFER_BYTES: usize = 256 << 20;
const MOST_PACKETS: u32 = 1 << 18;
/// The netlink header and netfilter's own.
const HEADERS: usize = 20;

pub(super) struct Queue {
    socket: OwnedFd,
    number: u16,
    buffer: Vec<u8>,
}

impl Queue {
    /// Binds a queue in this thread's namespace. It yields wire packets with finished checksums.
    pub fn bind(number: u16) -> Result<Self> {
        let protocol = SockProtocol::NetlinkNetFilter;
        let socket =
            socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::SndBufForce, &(1 << 20))?;
        let mut queue = Self { socket, number, buffer: vec![0; 1 << 17] };
        let whole_packets = [0, 0, 0xff, 0xff, libc::NFQNL_COPY_PACKET as u8];
        queue.request(
            libc::NFQNL_MSG_CONFIG,
            &[
                (libc::NFQA_CFG_CMD, &[libc::NFQNL_CFG_CMD_BIND as u8, 0, 0, 0]),
                (libc::NFQA_CFG_PARAMS, &whole_packets),
                (libc::NFQA_CFG_QUEUE_MAXLEN, &MOST_PACKETS.to_be_bytes()),
            ],
        )?;
        // A refusal is already waiting, if there is one.
        queue.receive(Duration::ZERO).context("this fault needs a kernel with NFQUEUE")?;
        Ok(queue)
    }

    /// The next packet and its ID, if one comes within `patience`.
    pub fn receive(&mut self, patience: Duration) -> Result<Option<(u32, Vec<u8>)>> {
        let mut readable = [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)];
        if matches!(ppoll(&mut readable, Some(patience.into()), None), Ok(0) | Err(Errno::EINTR)) {
            return Ok(None);
        }
        let length = recv(self.socket.as_raw_fd(), &mut self.buffer, MsgFlags::empty())
            .context("the fault fell behind the traffic, so its count would be wrong")?;
        let (header, mut rest) =
            self.buffer[..length].split_first_chunk::<HEADERS>().context("short message")?;
        if i32::from(u16::from_ne_bytes([header[4], header[5]])) == libc::NLMSG_ERROR {
            return match Errno::from_raw(-i32::from_ne_bytes([
                header[16], header[17], header[18], header[19],
            ])) {
                // The kernel forgets queued packets when their link goes down.
                Errno::ENOENT => Ok(None),
                error => Err(error.into()),
            };
        }
        let (mut id, mut packet) = (None, None);
        while let Some(&[a, b, c, d]) = rest.first_chunk() {
            let length = usize::from(u16::from_ne_bytes([a, b]));
            let value = rest.get(4..length).context("broken attribute")?;
            match i32::from(u16::from_ne_bytes([c, d])) {
                libc::NFQA_PACKET_HDR => id = value.first_chunk().copied().map(u32::from_be_bytes),
                libc::NFQA_PAYLOAD => packet = Some(value.to_vec()),
                _ => {}
            }
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(id.zip(packet))
    }

    /// Lets a packet go on without its mark, as it was or as `changed`.
    pub fn accept(&self, id: u32, changed: Option<&[u8]>) -> Result<()> {
        let verdict = [libc::NF_ACCEPT as u32, id].map(u32::to_be_bytes);
        let mut attributes =
            vec![(libc::NFQA_VERDICT_HDR, verdict.as_flattened()), (libc::NFQA_MARK, &[0; 4])];
        attributes.extend(changed.map(|packet| (libc::NFQA_PAYLOAD, packet)));
        self.request(libc::NFQNL_MSG_VERDICT, &attributes)
    }

    pub fn discard(&self, id: u32) -> Result<()> {
        let verdict = [libc::NF_DROP as u32, id].map(u32::to_be_bytes);
        self.request(libc::NFQNL_MSG_VERDICT, &[(libc::NFQA_VERDICT_HDR, verdict.as_flattened())])
    }

    fn request(&self, kind: i32, attributes: &[(i32, &[u8])]) -> Result<()> {
        let mut message = vec![0; HEADERS];
        for &(kind, value) in attributes {
            message.extend(u16::try_from(4 + value.len())?.to_ne_bytes());
            message.extend((kind as u16).to_ne_bytes());
            message.extend(value);
            message.resize(message.len().next_multiple_of(4), 0);
        }
        let length = message.len() as u32;
        message[..4].copy_from_slice(&length.to_ne_bytes());
        message[4..6]
            .copy_from_slice(&((libc::NFNL_SUBSYS_QUEUE << 8 | kind) as u16).to_ne_bytes());
        message[6..8].copy_from_slice(&(libc::NLM_F_REQUEST as u16).to_ne_bytes());
        message[18..20].copy_from_slice(&self.number.to_be_bytes());
        send(self.socket.as_raw_fd(), &message, MsgFlags::empty())?;
        Ok(())
    }
}
