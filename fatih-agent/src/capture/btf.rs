//! Finds in the kernel's description of its own types where a buffer's checksum state lies.
//!
//! Aya reads the format too, but does not show a structure's members.

use anyhow::{Context, Result, bail, ensure};
use fatih_common::buffer::BufferLayout;

const PATH: &str = "/sys/kernel/btf/vmlinux";
const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
/// The bytes of a type's common part, and of one member.
const ENTRY: usize = 12;

/// The running kernel's layout.
pub(super) fn buffer_layout() -> Result<BufferLayout> {
    let bytes = std::fs::read(PATH).with_context(|| format!("cannot read {PATH}"))?;
    Types::parse(&bytes).and_then(|types| types.buffer_layout()).context(PATH)
}

struct Types<'a> {
    /// Each type's bytes. The first has the number one.
    types: Vec<&'a [u8]>,
    names: &'a [u8],
}

/// The 32-bit word at `index`, or zero past the end.
fn word(bytes: &[u8], index: usize) -> u32 {
    bytes.as_chunks().0.get(index).copied().map_or(0, u32::from_ne_bytes)
}

fn kind(entry: &[u8]) -> u32 {
    word(entry, 1) >> 24 & 0x1f
}

impl<'a> Types<'a> {
    fn parse(bytes: &'a [u8]) -> Result<Self> {
        ensure!(bytes.starts_with(&MAGIC.to_ne_bytes()), "it is not BTF");
        let section = |index| {
            let [header, at, len] = [1, index, index + 1].map(|at| word(bytes, at) as usize);
            bytes.get(header + at..header + at + len).context("it is cut short")
        };
        let (mut rest, names, mut types) = (section(2)?, section(4)?, Vec::new());
        while !rest.is_empty() {
            let items = word(rest, 1) as usize & 0xffff;
            let more = match kind(rest) {
                2 | 7..=12 | 16 | 18 => 0,
                1 | 14 | 17 => 4,
                3 => 12,
                6 | 13 => 8 * items,
                STRUCT | UNION | 15 | 19 => 12 * items,
                other => bail!("it has a type of the unknown kind {other}"),
            };
            let (entry, later) = rest.split_at_checked(ENTRY + more).context("it is cut short")?;
            types.push(entry);
            rest = later;
        }
        Ok(Self { types, names })
    }

    /// Whether a type or a member has this name.
    fn is_named(&self, entry: &[u8], name: &str) -> bool {
        let from = self.names.get(word(entry, 0) as usize..).unwrap_or_default();
        from.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(&[0]))
    }

    fn structure(&self, name: &str) -> Option<&'a [u8]> {
        self.types.iter().copied().find(|entry| kind(entry) == STRUCT && self.is_named(entry, name))
    }

    /// The first bit of a member, which may be within members that have no name.
    fn bit(&self, outer: &[u8], name: &str) -> Option<u32> {
        matches!(kind(outer), STRUCT | UNION).then_some(())?;
        outer[ENTRY..].chunks(ENTRY).find_map(|member| {
            // The upper byte is a bit field's width.
            let bit = word(member, 2) & 0xff_ffff;
            if !self.is_named(member, "") {
                return self.is_named(member, name).then_some(bit);
            }
            let inner = self.types.get((word(member, 1) as usize).checked_sub(1)?)?;
            Some(bit + self.bit(inner, name)?)
        })
    }

    fn buffer_layout(&self) -> Result<BufferLayout> {
        let buffer = self.structure("sk_buff").context("it has no sk_buff")?;
        let bit = |name| self.bit(buffer, name).with_context(|| format!("sk_buff has no {name}"));
        let mut layout = BufferLayout::UNKNOWN;
        layout.head = bit("head")? / 8;
        layout.data = bit("data")? / 8;
        layout.checksum_start = bit("csum_start")? / 8;
        layout.summed_bit = bit("ip_summed")?;
        layout.crc_bit = bit("csum_not_inet").unwrap_or(0);
        layout.tunnel_bit = bit("encapsulation")?;
        let fits = bit("csum_offset")? == bit("csum_start")? + 16 && layout.summed_bit % 8 < 7;
        ensure!(fits && cfg!(target_pointer_width = "64"), "sk_buff has an unexpected shape");
        // Linux 6.3 brought XDP's metadata, for which veth keeps the buffer after the context. Its
        // own type cannot be asked for, since it may be in a module that is not loaded yet.
        if self.structure("xdp_metadata_ops").is_some() {
            layout.veth_buffer = self.structure("xdp_buff").map_or(0, |context| word(context, 2));
        }
        Ok(layout)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_description_that_is_cut_short_or_foreign_is_refused() {
        let header = [u32::from(MAGIC) | 1 << 16, 24, 0, 12, 12, 1].map(u32::to_ne_bytes);
        let pointer = [0, 2 << 24, 0].map(u32::to_ne_bytes);
        let whole = [header.as_flattened(), pointer.as_flattened(), &[0]].concat();
        assert!(Types::parse(&whole).unwrap().buffer_layout().is_err());
        for len in 0..whole.len() {
            assert!(Types::parse(&whole[..len]).and_then(|types| types.buffer_layout()).is_err());
        }
        assert!(Types::parse(&[0; 64]).is_err());
    }
}
