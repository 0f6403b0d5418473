//! The debugging trace: reads from aya-log why the programs left packets out, and words it.

use std::{
    net::{IpAddr, Ipv6Addr},
    sync::mpsc,
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::{MapData, PerCpuArray},
};
use aya_log::EbpfLogger;
use fatih_common::{
    left_out::{LINES_A_SECOND, Omission, Quota, REASONS},
    slot::Coverage,
};
use nix::net::if_::if_indextoname;
use tracing::info;

use super::{Plain, take};

/// Each reason's number, name and meaning. The names of [`Coverage::GAPS`] are those of the status.
const WORDS: [(u8, &str, &str); 26] = [
    (Coverage::LastHop as u8, "last-hop", "it goes no further than the next router"),
    (Coverage::Unjudged as u8, "unjudged", "its segment is starting or blind"),
    (Coverage::NoAgent as u8, "no-agent", "a router at the segment's far end has no agent"),
    (Coverage::Override as u8, "override", "a route outside the IGP may take it out of sight"),
    (Coverage::NoRoute as u8, "no-route", "the IGP has no route to its destination"),
    (Coverage::UnknownSource as u8, "unknown-source", "the IGP has no route to its source"),
    (Coverage::Stray as u8, "stray", "its source is not expected on this link"),
    (Coverage::Expiring as u8, "ttl", "its TTL ends within the segment"),
    (Coverage::TooBig as u8, "too-big", "a narrower link of the segment may split or refuse it"),
    (Coverage::Declared as u8, "declared", "it matches a declared filter or NAT"),
    (Coverage::Multicast as u8, "multicast", "it is multicast, and has no one path"),
    (
        Coverage::Malformed as u8,
        "malformed",
        "its IP header is cut short or contradicts its length",
    ),
    (Coverage::NoRoom as u8, "no-room", "there is no room for its bundle"),
    (
        Omission::UnknownInterface as u8,
        "unknown-interface",
        "the interface is not in the kernel's table",
    ),
    (Omission::Tagged as u8, "tagged", "it belongs to a VLAN interface on top of this one"),
    (Omission::NotIp as u8, "not-ip", "it is neither IPv4 nor IPv6, or too short to be either"),
    (
        Omission::UnknownNeighbour as u8,
        "unknown-neighbour",
        "the other end of the link is no known IGP neighbour",
    ),
    (Omission::NoSegment as u8, "no-segment", "no segment of its path ends at this router"),
    (Omission::NotSampled as u8, "not-sampled", "it is not in the sample, and is only counted"),
    (
        Omission::Unsplittable as u8,
        "unsplittable",
        "it is an offloaded buffer that cannot be split into wire packets",
    ),
    (Omission::Unreadable as u8, "unreadable", "its payload could not be copied"),
    (
        Omission::Yielded as u8,
        "yielded",
        "its segment is flooded, and leaves the rest of the ring to others",
    ),
    (Omission::Overrun as u8, "overrun", "the ring of records is full"),
    (
        Omission::OtherAddress as u8,
        "other-mac",
        "it is for a MAC address that is not this router's",
    ),
    (Omission::OtherVlan as u8, "other-vlan", "it is tagged for a VLAN that the interface lacks"),
    (Omission::HeaderChecksum as u8, "header-checksum", "its IPv4 header checksum is wrong"),
];

/// The name and meaning of a reason.
fn words(reason: usize) -> (&'static str, &'static str) {
    let found = WORDS.iter().find(|&&(number, ..)| usize::from(number) == reason);
    found.map_or(("unknown", "no reason was given"), |&(_, name, meaning)| (name, meaning))
}

/// Sets the programs' switch, which cannot change once they are loaded.
pub(super) fn switch(loader: &mut EbpfLoader, on: bool) {
    if on {
        loader.override_global("TRACE_LEFT_OUT", &1u8, true);
    } else {
        // The programs do not load without the ring. This is rounded up to one page.
        loader.map_max_entries("AYA_LOGS", 1);
    }
}

/// One of the kernel's lines.
struct Packet {
    reason: usize,
    ifindex: u32,
    egress: bool,
    source: IpAddr,
    destination: IpAddr,
}

impl Packet {
    fn parse(line: &str) -> Option<Self> {
        let address = |text: &str| Some(text.parse::<Ipv6Addr>().ok()?.to_canonical());
        let mut fields = line.split(' ');
        Some(Self {
            reason: fields.next()?.parse().ok().filter(|&reason| reason < REASONS)?,
            ifindex: fields.next()?.parse().ok()?,
            egress: fields.next()? == "1",
            source: address(fields.next()?)?,
            destination: address(fields.next()?)?,
        })
    }

    fn describe(&self) -> String {
        let Self { source, destination, .. } = self;
        let what = if [*source, *destination] == [Ipv6Addr::UNSPECIFIED; 2] {
            "a frame".into()
        } else {
            format!("{source} → {destination}")
        };
        let interface = if_indextoname(self.ifindex).ok().and_then(|name| name.into_string().ok());
        let interface = interface.unwrap_or_else(|| format!("interface {}", self.ifindex));
        let direction = if self.egress { "leaving" } else { "arriving" };
        let (name, meaning) = words(self.reason);
        format!("left out {what}, {direction} on {interface}: {meaning} ({name})")
    }
}

/// Takes the lines that aya-log has decoded.
struct Inbox(mpsc::Sender<String>);

impl log::Log for Inbox {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        _ = self.0.send(record.args().to_string());
    }

    fn flush(&self) {}
}

/// Says why the programs leave packets out.
pub struct LeftOut {
    logger: EbpfLogger<Inbox>,
    inbox: mpsc::Receiver<String>,
    quotas: PerCpuArray<MapData, Plain<Quota>>,
    /// For each reason, the lines that were given or were said to be dropped.
    accounted: [u64; REASONS],
}

impl LeftOut {
    pub(super) fn open(ebpf: &mut Ebpf) -> Result<Self> {
        let (sender, inbox) = mpsc::channel();
        let logger = EbpfLogger::init_with_logger(ebpf, Inbox(sender))
            .context("cannot open the programs' log")?;
        Ok(Self { logger, inbox, quotas: take(ebpf, "QUOTAS")?, accounted: [0; REASONS] })
    }

    /// The lines since the last call: at most [`LINES_A_SECOND`] for each reason, and then one that
    /// counts the rest.
    pub fn lines(&mut self) -> Result<Vec<String>> {
        // Read before the ring, so that every line that is counted here has arrived or never will.
        let due = (0..REASONS as u32)
            .map(|reason| Ok(self.quotas.get(&reason, 0)?.iter().map(|Plain(cpu)| cpu.due).sum()))
            .collect::<Result<Vec<u64>>>()?;
        // This ends even in a flood, since each CPU has a quota.
        self.logger.flush();
        let (mut lines, mut given) = (Vec::new(), [0; REASONS]);
        for packet in self.inbox.try_iter().filter_map(|line| Packet::parse(&line)) {
            if given[packet.reason] < LINES_A_SECOND {
                given[packet.reason] += 1;
                self.accounted[packet.reason] += 1;
                lines.push(packet.describe());
            }
        }
        let mut dropped = Vec::new();
        for (reason, (due, accounted)) in due.into_iter().zip(&mut self.accounted).enumerate() {
            if due > *accounted {
                let (name, _) = words(reason);
                dropped.push(format!("{} {name}", due - *accounted));
                *accounted = due;
            }
        }
        if !dropped.is_empty() {
            lines.push(format!("left out more, and dropped their lines: {}", dropped.join(", ")));
        }
        Ok(lines)
    }

    /// Writes each second's lines to the diagnostics. It needs a thread of its own, since whoever
    /// reads those may be slow.
    pub(crate) fn run(mut self) -> Result<()> {
        info!("detect.trace-left-out is on, so every packet costs more");
        loop {
            thread::sleep(Duration::from_secs(1));
            self.lines()?.iter().for_each(|line| info!("{line}"));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reasons_have_the_names_that_the_status_gives_them() {
        for (reason, name) in Coverage::GAPS {
            assert_eq!(words(reason as usize).0, name);
        }
    }

    #[test]
    fn the_manual_names_every_reason() {
        let manuals = [
            include_str!("../../../docs/configuration.md"),
            include_str!("../../../docs/limits.md"),
        ];
        for (_, name, _) in WORDS {
            assert!(manuals.concat().contains(&format!("`{name}`")), "{name}");
        }
    }
}
