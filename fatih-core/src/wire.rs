//! The wire format. Nothing else knows that it is bincode, so that can be replaced.

use bincode::config::{self, Config};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    identity::{PublicKey, Signature, SigningKey},
    message::Message,
};

/// The version of frames, and of everything inside them.
pub const VERSION: u8 = 1;
/// The longest frame. Only a large area comes near it.
pub const MAX_FRAME: usize = 8 << 20;
/// The most messages in one frame.
pub const MAX_MESSAGES: usize = 4096;

const PURPOSE: &str = "fatih 1 frame";

/// Why bytes from a peer were refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The frame is longer than [`MAX_FRAME`].
    #[error("oversized message of {len} bytes; the limit is {MAX_FRAME}")]
    Oversized {
        /// Its length.
        len: usize,
    },
    /// The peer speaks another version.
    #[error(
        "message of wire version {found}, but this agent speaks {VERSION}; upgrade the older one"
    )]
    Version {
        /// The peer's version.
        found: u8,
    },
    /// The frame was sent before.
    #[error("replayed message: number {found} where {expected} was due")]
    Replayed {
        /// The number that was due.
        expected: u64,
        /// The frame's.
        found: u64,
    },
    /// The signature is not the peer's, or not for this connection.
    #[error("message with a bad signature: forged, altered, or replayed from another connection")]
    Signature,
    /// The bytes are no message.
    #[error("garbled message: {reason}")]
    Garbled {
        /// What is wrong.
        reason: String,
    },
}

fn garbled(reason: impl ToString) -> Error {
    Error::Garbled { reason: reason.to_string() }
}

fn format() -> impl Config {
    // The limit counts decoded numbers at their full width.
    config::standard().with_limit::<{ 4 * MAX_FRAME }>()
}

/// The bytes of a value.
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, format()).expect("our types all encode")
}

/// The value that is exactly these bytes.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    match bincode::serde::decode_from_slice(bytes, format()).map_err(garbled)? {
        (value, used) if used == bytes.len() => Ok(value),
        _ => Err(garbled("bytes after its end")),
    }
}

/// A short hash of a value that is the same on every machine.
pub(crate) fn digest(value: &impl Serialize) -> u64 {
    let hash = blake3::hash(&encode(value));
    hash.as_bytes().first_chunk().map_or(0, |first| u64::from_le_bytes(*first))
}

/// The messages in a frame's body.
pub fn decode_messages(mut bytes: &[u8]) -> Result<Vec<Message>, Error> {
    let mut messages = Vec::new();
    while !bytes.is_empty() {
        let (message, used): (Message, _) =
            bincode::serde::decode_from_slice(bytes, format()).map_err(garbled)?;
        if !message.within_limits() || messages.len() == MAX_MESSAGES {
            return Err(garbled("a list is longer than its limit"));
        }
        messages.push(message);
        bytes = &bytes[used..];
    }
    Ok(messages)
}

/// One direction of one connection. A frame is: version, number, signature, messages.
#[derive(Debug)]
pub struct Channel {
    binding: [u8; 32],
    next: u64,
}

impl Channel {
    /// `binding` is a secret of this connection, so that its frames are valid on no other.
    pub fn new(binding: [u8; 32]) -> Self {
        Self { binding, next: 0 }
    }

    /// Signs a body of encoded messages as the next frame.
    pub fn seal(&mut self, key: &SigningKey, body: &[u8]) -> Vec<u8> {
        let head = [&[VERSION][..], &self.next.to_be_bytes()].concat();
        self.next += 1;
        let signature = key.sign(PURPOSE, &[&self.binding, &head, body]);
        [&head, signature.0.as_flattened(), body].concat()
    }

    /// Checks that a frame is the peer's next, and decodes it.
    pub fn open(&mut self, key: &PublicKey, frame: &[u8]) -> Result<Vec<Message>, Error> {
        if frame.len() > MAX_FRAME {
            return Err(Error::Oversized { len: frame.len() });
        }
        let short = || garbled("too short for its header");
        let (head, rest) = frame.split_first_chunk::<9>().ok_or_else(short)?;
        let (first, rest) = rest.split_first_chunk().ok_or_else(short)?;
        let (second, body) = rest.split_first_chunk().ok_or_else(short)?;
        let [version, number @ ..] = *head;
        if version != VERSION {
            return Err(Error::Version { found: version });
        }
        if !key.signed(PURPOSE, &[&self.binding, head, body], &Signature([*first, *second])) {
            return Err(Error::Signature);
        }
        let found = u64::from_be_bytes(number);
        if found != self.next {
            return Err(Error::Replayed { expected: self.next, found });
        }
        self.next += 1;
        decode_messages(body)
    }
}
