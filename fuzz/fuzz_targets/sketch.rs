//! A small difference is recovered exactly, and no sums from a peer upset the decoder.

#![no_main]

use std::collections::BTreeMap;

use fatih_core::summary::{
    Fingerprint,
    sketch::{CAPACITY, Sketch},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&buckets, rest)) = bytes.split_first() else { return };
    let buckets = u16::from(buckets % 4 + 1);
    let words: Vec<_> = rest.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();

    // The low bit is the side, and the rest is a fingerprint well inside the field.
    let print = |word: &u64| Fingerprint((word >> 4) + 1);
    let side = |bit| words.iter().filter(move |&word| word & 1 == bit).map(print);
    let mut sketch = Sketch::new(buckets, side(0));
    assert!(sketch.combine(&Sketch::new(buckets, side(1)), true));
    let mut wanted = BTreeMap::new();
    for word in &words {
        *wanted.entry(print(word)).or_insert(0) += if word & 1 == 0 { 1 } else { -1 };
    }
    wanted.retain(|_, surplus| *surplus != 0);
    if wanted.len() <= CAPACITY {
        assert_eq!(sketch.decode().map(BTreeMap::from_iter), Some(wanted));
    }

    let theirs = Sketch(words);
    _ = theirs.decode();
    sketch.combine(&theirs, false);
    _ = sketch.decode();
});
