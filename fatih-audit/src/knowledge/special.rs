//! Numbers that IANA has set aside and that do not belong in the global table.

use std::sync::LazyLock;

use ipnet::IpNet;

use crate::model::Asn;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Purpose {
    pub name: &'static str,
    /// A private network or a lab may route it.
    pub private: bool,
}

const fn private(name: &'static str) -> Purpose {
    Purpose { name, private: true }
}

const fn never(name: &'static str) -> Purpose {
    Purpose { name, private: false }
}

static BLOCKS: LazyLock<Vec<(IpNet, Purpose)>> = LazyLock::new(|| {
    let blocks = [
        ("0.0.0.0/8", never("this network (RFC 1122)")),
        ("10.0.0.0/8", private("private use (RFC 1918)")),
        ("100.64.0.0/10", private("shared address space (RFC 6598)")),
        ("127.0.0.0/8", never("loopback (RFC 1122)")),
        ("169.254.0.0/16", never("link-local use (RFC 3927)")),
        ("172.16.0.0/12", private("private use (RFC 1918)")),
        ("192.0.0.0/24", never("protocol assignments (RFC 6890)")),
        ("192.0.2.0/24", private("documentation (RFC 5737)")),
        ("192.168.0.0/16", private("private use (RFC 1918)")),
        ("198.18.0.0/15", private("benchmarks (RFC 2544)")),
        ("198.51.100.0/24", private("documentation (RFC 5737)")),
        ("203.0.113.0/24", private("documentation (RFC 5737)")),
        ("224.0.0.0/4", never("multicast (RFC 5771)")),
        ("240.0.0.0/4", never("future use (RFC 1112)")),
        ("2001:2::/48", private("benchmarks (RFC 5180)")),
        ("2001:10::/28", never("ORCHID (RFC 4843)")),
        ("2001:db8::/32", private("documentation (RFC 3849)")),
        ("3fff::/20", private("documentation (RFC 9637)")),
        ("fc00::/7", private("unique local addresses (RFC 4193)")),
        ("fe80::/10", never("link-local use (RFC 4291)")),
        ("ff00::/8", never("multicast (RFC 4291)")),
        // What else lies outside 2000::/3.
        ("::/3", never("uses other than global unicast (RFC 4291)")),
        ("4000::/2", never("uses other than global unicast (RFC 4291)")),
        ("8000::/1", never("uses other than global unicast (RFC 4291)")),
    ];
    blocks.map(|(block, purpose)| (block.parse().expect("a valid prefix"), purpose)).into()
});

pub(crate) fn prefix(prefix: IpNet) -> Option<Purpose> {
    BLOCKS.iter().find(|(block, _)| block.contains(&prefix)).map(|(_, purpose)| *purpose)
}

pub(crate) fn asn(asn: Asn) -> Option<Purpose> {
    Some(match asn {
        0 => never("no AS at all (RFC 7607)"),
        23456 => never("standing in for 4-byte numbers (RFC 6793)"),
        64496..=64511 | 65536..=65551 => private("documentation (RFC 5398)"),
        64512..=65534 | 4_200_000_000..=4_294_967_294 => private("private use (RFC 6996)"),
        65535 | u32::MAX => never("marking the end of the range (RFC 7300)"),
        65552..=131_071 => never("IANA"),
        _ => return None,
    })
}
