//! Any bytes from a peer are refused, or are messages that survive being sent on.

#![no_main]

use fatih_core::{
    identity::PublicKey,
    suspicion::Signed,
    wire::{self, Channel},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // With a known version the signature would be checked, which is slow and not ours.
    if bytes.first() != Some(&wire::VERSION) || bytes.len() < 80 {
        assert!(Channel::new([0; 32]).open(&PublicKey([9; 32]), bytes).is_err());
    }
    _ = wire::decode::<Signed>(bytes);
    for message in wire::decode_messages(bytes).unwrap_or_default() {
        let encoded = wire::encode(&message);
        let again = wire::decode_messages(&encoded).expect("our own encoding");
        assert_eq!(again.iter().map(wire::encode).collect::<Vec<_>>(), [encoded]);
    }
});
