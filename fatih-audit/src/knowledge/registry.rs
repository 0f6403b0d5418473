//! The regional registries' delegated files: which numbers have been handed out.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use fatih_text::printable;
use ipnet::IpNet;

use crate::model::{Asn, family};

const REGISTRIES: [&str; 5] = ["afrinic", "apnic", "arin", "lacnic", "ripencc"];
const AS_NUMBERS: usize = 2;

#[derive(Default)]
pub(crate) struct Registry {
    /// Both are for IPv4, IPv6 and AS numbers, in that order.
    delegated: [Ranges; 3],
    free: [Ranges; 3],
    registries: BTreeSet<String>,
}

/// Inclusive ranges. Once merged, they are sorted and apart.
#[derive(Default)]
struct Ranges(Vec<(u128, u128)>);

impl Registry {
    pub fn read(&mut self, path: &Path) -> Result<()> {
        self.parse(&fatih_text::read(path, 1 << 30)?).with_context(|| path.display().to_string())
    }

    fn parse(&mut self, text: &str) -> Result<()> {
        let (mut records, mut promised) = (0, None);
        for (number, line) in (1..).zip(text.lines()) {
            let line = line.trim().to_ascii_lowercase();
            match line.split('|').map(str::trim).collect::<Vec<_>>()[..] {
                [""] | [_, _, _, _, _, "summary", ..] => {}
                _ if line.starts_with('#') => {}
                [version, _, _, count, ..] if version.parse::<f32>().is_ok() => {
                    promised = count.parse::<usize>().ok().map(|count| records + count);
                }
                [registry, _, kind, start, size, _, status, ..] => {
                    self.add(kind, start, size, status)
                        .with_context(|| format!("line {number}, `{}`", printable(&line)))?;
                    if !self.registries.contains(registry) {
                        self.registries.insert(registry.to_owned());
                    }
                    records += 1;
                }
                _ => bail!("line {number} is not `registry|country|type|start|size|date|status`"),
            }
        }
        ensure!(records > 0, "no records");
        // With all registries' files, what a cut had lost would pass for unallocated.
        let promised = promised.unwrap_or(records);
        ensure!(records >= promised, "cut short: {records} records of the {promised} it announces");
        self.delegated.iter_mut().chain(&mut self.free).for_each(Ranges::merge);
        Ok(())
    }

    fn add(&mut self, kind: &str, start: &str, size: &str, status: &str) -> Result<()> {
        let size: u32 = size.parse().context("bad size")?;
        let counted = |start: u32| {
            let last = size.checked_sub(1).and_then(|more| start.checked_add(more));
            last.map(|last| (start.into(), last.into())).context("bad size")
        };
        let (space, range) = match kind {
            "ipv4" => (0, counted(start.parse::<Ipv4Addr>()?.into())?),
            "ipv6" => (1, range(IpNet::new(IpAddr::V6(start.parse()?), size.try_into()?)?)),
            "asn" => (AS_NUMBERS, counted(start.parse()?)?),
            _ => bail!("the type is not asn, ipv4 or ipv6"),
        };
        match status {
            "allocated" | "assigned" => self.delegated[space].0.push(range),
            "available" | "reserved" | "ianapool" | "ietf" => self.free[space].0.push(range),
            _ => bail!("the status is not allocated, assigned, available or reserved"),
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.registries.is_empty()
    }

    pub fn prefix_is_unallocated(&self, prefix: IpNet) -> bool {
        self.unallocated(family(prefix), range(prefix))
    }

    pub fn asn_is_unallocated(&self, asn: Asn) -> bool {
        self.unallocated(AS_NUMBERS, (asn.into(), asn.into()))
    }

    /// A number that no file mentions may be another registry's, unless all five have spoken.
    fn unallocated(&self, space: usize, (first, last): (u128, u128)) -> bool {
        self.delegated[space].touching(first, last).is_none()
            && (self.free[space]
                .touching(first, last)
                .is_some_and(|(a, b)| a <= first && last <= b)
                || REGISTRIES.iter().all(|name| self.registries.contains(*name)))
    }
}

impl Ranges {
    fn merge(&mut self) {
        self.0.sort_unstable();
        self.0.dedup_by(|next, kept| {
            let joins = next.0 <= kept.1.saturating_add(1);
            if joins {
                kept.1 = kept.1.max(next.1);
            }
            joins
        });
    }

    fn touching(&self, first: u128, last: u128) -> Option<(u128, u128)> {
        let place = self.0.partition_point(|range| range.1 < first);
        self.0.get(place).copied().filter(|range| range.0 <= last)
    }
}

fn range(prefix: IpNet) -> (u128, u128) {
    match prefix {
        IpNet::V4(net) => (net.network().to_bits().into(), net.broadcast().to_bits().into()),
        IpNet::V6(net) => (net.network().to_bits(), net.broadcast().to_bits()),
    }
}
