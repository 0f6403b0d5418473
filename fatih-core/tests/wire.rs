//! The wire format against its golden vectors, and against what a peer could make of them.

use fatih_core::{
    identity::SigningKey,
    message::Message,
    wire::{self, Channel, Error},
};
use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

fn unhex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    (0..text.trim().len()).step_by(2).map(byte).collect()
}

/// Each kind of message: its bytes, and what they mean.
fn golden() -> Vec<(Vec<u8>, &'static str)> {
    let lines = include_str!("golden/messages-v1.txt").lines();
    lines
        .map(|line| line.split_once('\t').unwrap())
        .map(|(hex, meaning)| (unhex(hex), meaning))
        .collect()
}

fn frame() -> Vec<u8> {
    unhex(include_str!("golden/frame-v1.txt"))
}

fn key() -> SigningKey {
    SigningKey::from_seed(&[7; 32])
}

fn open(frame: &[u8]) -> Result<Vec<Message>, Error> {
    Channel::new([1; 32]).open(&key().public(), frame)
}

#[test]
fn golden_messages_keep_their_bytes_and_their_meaning() {
    assert_eq!(golden().len(), 38);
    for (bytes, meaning) in golden() {
        let message: Message = wire::decode(&bytes).unwrap();
        assert_eq!(format!("{message:?}"), meaning);
        assert_eq!(wire::encode(&message), bytes);
    }
}

#[test]
fn the_golden_frame_opens_once_and_a_newer_one_is_refused_as_such() {
    let (mut frame, mut channel) = (frame(), Channel::new([1; 32]));
    let messages = channel.open(&key().public(), &frame).unwrap();
    let body: Vec<_> = messages.iter().flat_map(wire::encode).collect();
    assert_eq!((messages.len(), Channel::new([1; 32]).seal(&key(), &body)), (2, frame.clone()));
    assert_eq!(
        channel.open(&key().public(), &frame),
        Err(Error::Replayed { expected: 1, found: 0 })
    );
    frame[0] += 1;
    assert_eq!(open(&frame), Err(Error::Version { found: 2 }));
}

/// A byte, or the encoding of a huge number.
fn splinter() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        vec(any::<u8>(), 0..3),
        Just(vec![252, 255, 255, 255, 255]),
        Just([253].into_iter().chain([255; 8]).collect())
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_mangled_message_is_refused_or_survives_being_sent_on(which: Index, changes in vec((any::<Index>(), splinter()), 1..4)) {
        let mut bytes = which.get(&golden()).0.clone();
        for (at, splinter) in changes {
            let at = at.index(bytes.len().max(1));
            bytes.splice(at..(at + 1).min(bytes.len()), splinter);
        }
        for message in wire::decode_messages(&bytes).unwrap_or_default() {
            prop_assert!(message.within_limits());
            prop_assert_eq!(wire::decode_messages(&wire::encode(&message)), Ok(vec![message]));
        }
    }

    #[test]
    fn a_changed_or_shortened_frame_is_refused(at: Index, flip in 1..=255u8) {
        let mut frame = frame();
        let at = at.index(frame.len());
        prop_assert!(open(&frame[..at]).is_err());
        frame[at] ^= flip;
        prop_assert!(open(&frame).is_err());
    }
}
