//! Exact set reconciliation, at a cost in proportion to the difference.
//!
//! A sketch holds the power sums of the fingerprints in each bucket. They determine the paper's
//! characteristic polynomial, but unlike its values they add up, so any number of ends can be
//! combined and identical packets cost one entry however many there are.

use serde::{Deserialize, Serialize};

use super::{
    Fingerprint,
    field::{self, PRIME, add, dot, mul, sub},
};

/// The distinct differences that one bucket can resolve.
pub const CAPACITY: usize = 16;
/// Two sums for each difference, and two that check the result.
const SUMS: usize = 2 * CAPACITY + 2;
/// The most buckets.
pub const MAX_BUCKETS: u16 = 128;

/// The power sums of a multiset, or of a difference of multisets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sketch(pub Vec<u64>);

impl Sketch {
    /// The sketch of `fingerprints`, in 1 to [`MAX_BUCKETS`] buckets.
    pub fn new(buckets: u16, fingerprints: impl IntoIterator<Item = Fingerprint>) -> Self {
        let buckets = u64::from(buckets.clamp(1, MAX_BUCKETS));
        let mut sums = vec![0; buckets as usize * SUMS];
        for Fingerprint(x) in fingerprints {
            let (x, at) = (x % PRIME, (x % buckets) as usize * SUMS);
            // Two chains of powers keep the multiplier busy.
            let square = mul(x, x);
            let mut powers = [x, square];
            for pair in sums[at..at + SUMS].chunks_exact_mut(2) {
                for (sum, power) in pair.iter_mut().zip(&mut powers) {
                    *sum = add(*sum, *power);
                    *power = mul(*power, square);
                }
            }
        }
        Self(sums)
    }

    /// Adds or takes away a peer's sketch. Gives false if it has another size.
    pub fn combine(&mut self, other: &Self, subtract: bool) -> bool {
        let operation = if subtract { sub } else { add };
        for (sum, other) in self.0.iter_mut().zip(&other.0) {
            *sum = operation(*sum % PRIME, other % PRIME);
        }
        self.0.len() == other.0.len()
    }

    /// The fingerprints that remain, each with its surplus, unless there are too many.
    pub fn decode(&self) -> Option<Vec<(Fingerprint, i64)>> {
        let buckets = (self.0.len() / SUMS) as u64;
        if self.0.iter().any(|&sum| sum >= PRIME) {
            return None;
        }
        // Finding roots is the slow part, so first see that every bucket has a chance.
        let sums = self.0.chunks_exact(SUMS);
        let locators: Vec<_> = sums.clone().map(locator).collect::<Option<_>>()?;
        let mut differences = Vec::new();
        for ((bucket, sums), locator) in (0..).zip(sums).zip(locators) {
            for root in field::roots(&locator)? {
                // Dividing by this root's factor leaves a polynomial that is zero at all others.
                let others = field::divide(locator.clone(), &[sub(0, root), 1]).0;
                let scale = field::inverse(mul(root, field::evaluate(&others, root)));
                let weight = mul(dot(&others, sums.iter().copied()), scale);
                let weight =
                    if weight > PRIME / 2 { weight as i64 - PRIME as i64 } else { weight as i64 };
                if root % buckets != bucket || weight == 0 || weight.unsigned_abs() >> 32 != 0 {
                    return None;
                }
                differences.push((Fingerprint(root), weight));
            }
        }
        Some(differences)
    }
}

/// The monic polynomial whose roots are the differences, by Berlekamp and Massey's method in
/// its form without divisions.
fn locator(sums: &[u64]) -> Option<Vec<u64>> {
    let (mut current, mut previous) = (vec![1], vec![1]);
    let (mut degree, mut shift, mut last_error) = (0, 1, 1);
    for step in 0..sums.len() {
        let error = dot(&current, sums[..=step].iter().rev().copied());
        if error == 0 {
            shift += 1;
            continue;
        }
        let mut next: Vec<_> = current.iter().map(|&term| mul(term, last_error)).collect();
        next.resize(next.len().max(previous.len() + shift), 0);
        for (term, &earlier) in next[shift..].iter_mut().zip(&previous) {
            *term = sub(*term, mul(error, earlier));
        }
        let replaced = std::mem::replace(&mut current, next);
        if 2 * degree <= step {
            (previous, degree, shift, last_error) = (replaced, step + 1 - degree, 1, error);
        } else {
            shift += 1;
        }
    }
    current.resize(degree + 1, 0);
    let scale = if degree == 0 { 1 } else { field::inverse(current[0]) };
    (degree <= CAPACITY).then(|| current.iter().rev().map(|&term| mul(term, scale)).collect())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::{collection, prelude::*, test_runner::RngSeed};

    use super::*;

    fn difference(buckets: u16, surplus: &BTreeMap<u64, i64>, common: &[u64]) -> Sketch {
        let side = |sign: i64| {
            let own = surplus.iter().flat_map(move |(&x, &n)| vec![x; (n * sign).max(0) as usize]);
            Sketch::new(buckets, own.chain(common.iter().copied()).map(Fingerprint))
        };
        let mut sketch = side(1);
        assert!(sketch.combine(&side(-1), true));
        sketch
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 128, ..Default::default() })]

        #[test]
        fn differences_within_capacity_come_back_with_their_multiplicity(
            surplus in collection::btree_map(1..PRIME, prop_oneof![-40..0i64, 1..40i64], 0..=CAPACITY),
            common in collection::vec(1..PRIME, 0..100),
            buckets in 1..5u16,
        ) {
            let found = difference(buckets, &surplus, &common).decode().unwrap();
            prop_assert_eq!(found.into_iter().map(|(x, n)| (x.0, n)).collect::<BTreeMap<_, _>>(), surplus);
        }

        #[test]
        fn too_many_differences_are_refused_rather_than_guessed(
            surplus in collection::btree_map(1..PRIME, Just(1i64), CAPACITY + 1..60),
        ) {
            prop_assert_eq!(difference(1, &surplus, &[]).decode(), None);
        }

        #[test]
        fn whatever_hostile_sums_decode_to_has_those_sums(
            sums in collection::vec(prop_oneof![6 => Just(0), 2 => 0..3u64, 1 => any::<u64>()], SUMS),
        ) {
            if let Some(found) = Sketch(sums.clone()).decode() {
                let surplus = found.into_iter().map(|(x, n)| (x.0, n)).collect();
                prop_assert_eq!(difference(1, &surplus, &[]).0, sums);
            }
        }
    }
}
