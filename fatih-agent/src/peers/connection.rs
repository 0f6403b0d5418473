//! One encrypted connection, which carries signed frames behind a four-byte length.

use std::io;

use anyhow::{Context, Result, ensure};
use fatih_core::{
    identity::{PublicKey, SigningKey},
    message::Message,
    wire::{self, Channel, MAX_FRAME, MAX_MESSAGES},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf},
    net::TcpStream,
};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream, rustls::pki_types::ServerName};

use super::tls::{Tls, peer_key};

/// Messages are packed into frames of about this size.
const FRAME: usize = 256 << 10;

/// The receiving half of a connection.
pub struct Reader {
    stream: ReadHalf<TlsStream<TcpStream>>,
    channel: Channel,
    /// The key that the peer proved to hold.
    pub key: PublicKey,
}

/// The sending half of a connection.
pub struct Writer {
    stream: WriteHalf<TlsStream<TcpStream>>,
    /// Seals the frames.
    pub channel: Channel,
}

/// Runs the handshake, as the side that `dialled` or the other.
pub async fn secure(tls: &Tls, stream: TcpStream, dialled: bool) -> Result<(Reader, Writer)> {
    stream.set_nodelay(true)?;
    let failed = "the TLS handshake failed";
    // Each direction has its own binding, so that a frame cannot be sent back.
    let (label, empty) = (b"EXPORTER-fatih-frames", [0; 64]);
    let (secret, stream): ([u8; 64], TlsStream<_>) = if dialled {
        let name = ServerName::IpAddress(stream.peer_addr()?.ip().into());
        let stream =
            TlsConnector::from(tls.client.clone()).connect(name, stream).await.context(failed)?;
        (stream.get_ref().1.export_keying_material(empty, label, None)?, stream.into())
    } else {
        let stream = TlsAcceptor::from(tls.server.clone()).accept(stream).await.context(failed)?;
        (stream.get_ref().1.export_keying_material(empty, label, None)?, stream.into())
    };
    let key = peer_key(stream.get_ref().1)?;
    let channel =
        |from_dialler: bool| Channel::new(secret.as_chunks().0[usize::from(from_dialler)]);
    let (reader, writer) = tokio::io::split(stream);
    Ok((
        Reader { stream: reader, channel: channel(!dialled), key },
        Writer { stream: writer, channel: channel(dialled) },
    ))
}

impl Reader {
    /// The next frame's messages, and its length.
    pub async fn receive(&mut self) -> Result<(Vec<Message>, usize)> {
        let len = self.stream.read_u32().await? as usize;
        ensure!(len <= MAX_FRAME, wire::Error::Oversized { len });
        // Memory grows with what really arrives, not with what is announced.
        let mut frame = Vec::with_capacity(len.min(FRAME));
        if (&mut self.stream).take(len as u64).read_to_end(&mut frame).await? < len {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        Ok((self.channel.open(&self.key, &frame)?, len))
    }
}

impl Writer {
    /// Sends messages in as few frames as fit. With none, it sends an empty frame.
    pub async fn send(&mut self, key: &SigningKey, messages: &[Message]) -> io::Result<()> {
        let mut messages = messages.iter().peekable();
        loop {
            let mut body = Vec::new();
            for message in messages.by_ref().take(MAX_MESSAGES) {
                body.extend(wire::encode(message));
                if body.len() >= FRAME {
                    break;
                }
            }
            let frame = self.channel.seal(key, &body);
            self.send_bytes(&[&(frame.len() as u32).to_be_bytes()[..], &frame].concat()).await?;
            if messages.peek().is_none() {
                return Ok(());
            }
        }
    }

    /// Sends bytes as they are.
    pub async fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes).await?;
        self.stream.flush().await
    }
}
