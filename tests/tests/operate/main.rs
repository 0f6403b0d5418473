//! What an operator looks at: the doctor, the policy, the trace, the metrics and the page.

mod browser;
mod doctor;
mod explain;
mod left_out;
mod metrics;
mod page;
mod policy;

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use fatih_lab::{Node, Result};

const HTTP: &str = "[http]\nlisten = \"127.0.0.1:9477\"";

/// One request to a port on the node's loopback. Gives the status line and the body.
fn http(node: &Node, port: u16, request: &str, body: &str) -> Result<(String, String)> {
    let mut stream = node.enter(|| Ok(TcpStream::connect(("127.0.0.1", port))?))?;
    let head = format!("{request} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
    let mut reader = BufReader::new(stream);
    let lines = (&mut reader).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let len = head
        .iter()
        .find_map(|line| line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok());
    let mut body = String::new();
    reader.take(len.unwrap_or(0)).read_to_string(&mut body)?;
    Ok((head.into_iter().next().unwrap_or_default(), body))
}
