//! Numbered datagrams, whose receiver can tell every way in which they were mistreated.

use std::{net::UdpSocket, sync::atomic::Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};

use super::flow::{Flow, Shared, TICK, is_pause};
use crate::packet::fill_with_noise;

const LARGEST: usize = 65_507;
/// Holds seconds of traffic, so that a receiver that is kept waiting for a core loses nothing.
const BUFFER_BYTES: usize = 64 << 20;

pub(super) fn start(flow: &mut Flow) -> Result<()> {
    let shared = flow.shared.clone();
    let Shared { traffic, source, destination, .. } = &*shared;
    ensure!(
        (8..=LARGEST).contains(&traffic.size),
        "a datagram's size is from 8 to {LARGEST} bytes"
    );
    for node in &shared.receivers {
        let socket = (node.enter(|| Ok(UdpSocket::bind(destination)?)))
            .with_context(|| format!("cannot listen on {destination}"))?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)?;
        socket.set_read_timeout(Some(TICK))?;
        flow.receive_with(move |shared| receive(shared, &socket));
    }
    let open = |_| -> Result<UdpSocket> {
        let socket = UdpSocket::bind((*source, 0))?;
        // A packet is charged to its socket all the way, so a queue elsewhere could block the sender.
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES)?;
        socket.set_write_timeout(Some(TICK))?;
        Ok(socket)
    };
    let sockets: Vec<_> = shared.sender.enter(|| (0..traffic.flows).map(open).collect())?;
    flow.send_with(move |shared| {
        let mut payload = vec![0; shared.traffic.size];
        while let Some(number) = shared.next_send() {
            fill(shared, &mut payload, if shared.traffic.identical { 0 } else { number });
            // A datagram that the sender's own kernel refuses, with its link down, was never sent.
            let socket = &sockets[number as usize % sockets.len()];
            shared
                .sent
                .fetch_add(socket.send_to(&payload, shared.destination).is_ok().into(), Relaxed);
        }
        Ok(())
    });
    Ok(())
}

/// A payload is its number, and noise that follows from the number and the port.
fn fill(shared: &Shared, payload: &mut [u8], number: u64) {
    fill_with_noise(payload, u64::from(shared.destination.port()) << 32 | number);
    payload[..4].copy_from_slice(&(number as u32).to_be_bytes());
}

fn receive(shared: &Shared, socket: &UdpSocket) -> Result<()> {
    let (mut buffer, mut expected) = (vec![0; LARGEST], vec![0; shared.traffic.size]);
    let (mut seen, mut highest) = (Vec::<u64>::new(), 0);
    loop {
        let payload = match socket.recv(&mut buffer) {
            Ok(length) => &buffer[..length],
            Err(error) if !is_pause(&error) => return Err(error.into()),
            Err(_) if shared.stop_receiving.load(Relaxed) => return Ok(()),
            Err(_) => continue,
        };
        let number = payload.first_chunk().map_or(0, |&bytes| u32::from_be_bytes(bytes));
        fill(shared, &mut expected, number.into());
        if payload != expected {
            shared.corrupted.fetch_add(1, Relaxed);
            continue;
        }
        let (word, bit) = (number as usize / 64, 1 << (number % 64));
        seen.resize(seen.len().max(word + 1), 0);
        if seen[word] & bit != 0 && !shared.traffic.identical {
            shared.duplicated.fetch_add(1, Relaxed);
            continue;
        }
        seen[word] |= bit;
        shared.reordered.fetch_add((number < highest).into(), Relaxed);
        highest = highest.max(number);
        shared.received.fetch_add(1, Relaxed);
    }
}
