//! The Bloom filter that estimates a difference too large to reconcile.

use bloomfilter::Bloom;
use serde::{Deserialize, Serialize};

use super::Fingerprint;

/// The most fingerprints in one filter; a larger round is sampled down to this.
pub const MAX_ITEMS: u64 = 8192;
const BYTES_PER_ITEM: usize = 2;
/// The crate's header: version, length, number of hashes, seed.
const HEADER: usize = 1 + 8 + 4 + 32;

/// A filter as it travels.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter(pub Vec<u8>);

impl Filter {
    /// A filter of `fingerprints`. They are secret and random already, so the seed is fixed.
    pub fn new(fingerprints: &[Fingerprint]) -> Self {
        let items = fingerprints.len().clamp(16, MAX_ITEMS as usize);
        let mut seed = [0; 32];
        seed[16] = 1;
        let mut bloom = Bloom::new_with_seed(items * BYTES_PER_ITEM, items, &seed)
            .expect("the size is not zero");
        fingerprints.iter().for_each(|fingerprint| bloom.set(&Key(*fingerprint)));
        Self(bloom.into_bytes())
    }

    /// A test for membership, if a peer's filter is well formed. The crate trusts the header.
    pub fn open(&self) -> Option<impl Fn(Fingerprint) -> bool + use<>> {
        let hashes = u32::from_le_bytes(self.0.get(9..13)?.try_into().ok()?);
        let sizes = HEADER + 1..=HEADER + MAX_ITEMS as usize * BYTES_PER_ITEM;
        if !sizes.contains(&self.0.len()) || hashes > 16 {
            return None;
        }
        let bloom = Bloom::from_slice(&self.0).ok()?;
        Some(move |fingerprint| bloom.check(&Key(fingerprint)))
    }
}

/// Hashes as the same bytes on every machine.
struct Key(Fingerprint);

impl std::hash::Hash for Key {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        hasher.write(&self.0.0.to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_holds_its_members_and_few_others() {
        let members: Vec<_> = (1..=5000).map(Fingerprint).collect();
        let holds = Filter::new(&members).open().unwrap();
        assert!(members.iter().all(|&member| holds(member)));
        assert!((10_000..20_000).filter(|&other| holds(Fingerprint(other))).count() < 30);
    }

    #[test]
    fn a_header_that_would_hang_or_crash_the_crate_is_refused() {
        let mut endless = Filter::new(&[]);
        endless.0[9..13].fill(0xff);
        assert!(endless.open().is_none());
        let mut empty = Filter::new(&[]);
        empty.0.truncate(HEADER);
        empty.0[1..9].fill(0);
        assert!(empty.open().is_none());
    }
}
