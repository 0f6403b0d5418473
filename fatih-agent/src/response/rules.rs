//! The fewest prefixes that give each source its table. The kernel tries rules one by one for
//! every packet, and a subnet that lacks one address would otherwise take up to 64 of them.

use ipnet::IpNet;

/// A source prefix and its table; none stands for the usual routes.
pub type Choice = (IpNet, Option<usize>);

/// Part of the address space, and the tables with which it needs the fewest exceptions.
struct Part {
    prefix: IpNet,
    best: Vec<Option<usize>>,
    halves: Vec<Part>,
}

impl Part {
    fn new(prefix: IpNet, within: &[(IpNet, usize)]) -> Self {
        let whole = |table| Self { prefix, best: vec![table], halves: Vec::new() };
        match within.first() {
            None => return whole(None),
            Some(&(first, table)) if first == prefix => return whole(Some(table)),
            Some(_) => {}
        }
        let mut rest = within;
        let half = |half: IpNet| {
            let own;
            (own, rest) = rest.split_at(rest.partition_point(|(source, _)| half.contains(source)));
            Self::new(half, own)
        };
        let halves: Vec<_> =
            prefix.subnets(prefix.prefix_len() + 1).into_iter().flatten().map(half).collect();
        let mut best: Vec<_> = halves.iter().flat_map(|half| &half.best).copied().collect();
        best.sort_unstable();
        let shared: Vec<_> =
            best.windows(2).filter(|two| two[0] == two[1]).map(|two| two[0]).collect();
        Self { prefix, best: if shared.is_empty() { best } else { shared }, halves }
    }

    fn choose(&self, outer: Option<usize>, depth: u32, chosen: &mut Vec<(u32, Choice)>) {
        let differs = !self.best.contains(&outer);
        let table = if differs { self.best[0] } else { outer };
        self.halves.iter().for_each(|half| half.choose(table, depth + u32::from(differs), chosen));
        chosen.extend(differs.then_some((depth, (self.prefix, table))));
    }
}

/// Nested prefixes whose innermost gives each address its table, each with the number of others
/// around it. Exceptions come first. `sources` are in order, and do not overlap.
pub fn nest(sources: &[(IpNet, usize)]) -> Vec<(u32, Choice)> {
    let mut chosen = Vec::new();
    for family in sources.chunk_by(|a, b| a.0.addr().is_ipv4() == b.0.addr().is_ipv4()) {
        let all = std::iter::successors(Some(family[0].0), IpNet::supernet).last();
        all.into_iter().for_each(|all| Part::new(all, family).choose(None, 0, &mut chosen));
    }
    chosen
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use ipnet::Ipv6Subnets;
    use proptest::{collection::vec, option, prelude::*};

    use super::*;

    #[test]
    fn a_subnet_that_lacks_an_address_takes_two_prefixes() {
        let at = |host: u64| Ipv6Addr::from(0xfd << 120 | u128::from(host));
        let around =
            [(0, 1), (3, u64::MAX)].map(|(from, to)| Ipv6Subnets::new(at(from), at(to), 0));
        let sources: Vec<_> = around.into_iter().flatten().map(|net| (net.into(), 0)).collect();
        let net = |text: &str| text.parse().unwrap();
        assert_eq!(sources.len(), 64);
        assert_eq!(
            nest(&sources),
            [(1, (net("fd00::2/128"), None)), (0, (net("fd00::/64"), Some(0)))]
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn every_address_keeps_its_table(tables in vec(option::of(0..3usize), 40)) {
            let host = |at: usize| IpNet::from(std::net::IpAddr::from(Ipv4Addr::new(10, 0, 0, at as u8)));
            let sources: Vec<_> = (0..40).filter_map(|at| Some((host(at), tables[at]?))).collect();
            let nested = nest(&sources);
            for at in 0..64 {
                let around = nested.iter().filter(|(_, (prefix, _))| prefix.contains(&host(at)));
                let table = around.max_by_key(|(depth, _)| depth).and_then(|(_, choice)| choice.1);
                prop_assert_eq!(table, tables.get(at).copied().flatten());
            }
        }
    }
}
