//! The read-only HTTP port: the status as a page, and as metrics. It answers one GET and hangs up.

mod metrics;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::{Semaphore, mpsc::Sender},
    time::{sleep, timeout},
};

use crate::{
    control::{self, Request},
    daemon::Input,
    report::{Status, words},
};

const CONNECTIONS: usize = 16;
const LONGEST_REQUEST: u64 = 8 << 10;
const PATIENCE: Duration = Duration::from_secs(5);
/// Each request costs the main loop a snapshot, so they are spaced out.
const SPACING: Duration = Duration::from_millis(20);

pub fn listen(address: SocketAddr) -> Result<TcpListener> {
    let bind = || {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    };
    bind().with_context(|| format!("cannot listen on {address}; check http.listen"))
}

pub async fn serve(listener: Option<TcpListener>, inputs: Sender<Input>) {
    let Some(listener) = listener else { return std::future::pending().await };
    let room = Arc::new(Semaphore::new(CONNECTIONS));
    loop {
        if let (Ok((stream, _)), Ok(place)) =
            (listener.accept().await, room.clone().try_acquire_owned())
        {
            let answering = timeout(PATIENCE, answer(stream, inputs.clone()));
            tokio::spawn(async move { drop((answering.await, place)) });
        }
        sleep(SPACING).await;
    }
}

async fn answer(mut stream: TcpStream, inputs: Sender<Input>) -> Result<()> {
    let mut lines = BufReader::new((&mut stream).take(LONGEST_REQUEST)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let status = async {
        let json = control::ask(&inputs, Request::Status).await.map_err(|error| anyhow!(error))?;
        anyhow::Ok(serde_json::from_value::<Status>(json)?)
    };
    let (code, kind, body) = match request.split([' ', '?']).take(2).collect::<Vec<_>>()[..] {
        ["GET", "/"] => ("200 OK", "text/html", page(&status.await?)),
        ["GET", "/metrics"] => {
            ("200 OK", "text/plain; version=0.0.4", metrics::render(&status.await?))
        }
        ["GET", _] => ("404 Not Found", "text/plain", "There is only / and /metrics.\n".into()),
        _ => ("405 Method Not Allowed", "text/plain", "This port is read-only.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {code}\r\nContent-Type: {kind}; charset=utf-8\r\nContent-Length: {}\r\n\
         Content-Security-Policy: default-src 'none'\r\nCache-Control: no-store\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Ok(stream.write_all((head + &body).as_bytes()).await?)
}

fn page(status: &Status) -> String {
    let text =
        words::status(status, words::Style(false)).replace('&', "&amp;").replace('<', "&lt;");
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta http-equiv=\"refresh\" content=\"2\">\n<title>Fatih</title>\n<pre>{text}</pre>\n"
    )
}
