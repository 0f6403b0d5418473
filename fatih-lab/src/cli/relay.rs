//! Makes a port inside a node reachable on the user's own loopback.

use std::{
    io,
    net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream},
    thread,
};

use anyhow::Result;
use fatih_lab::Node;

/// Relays connections to `inside` until the process ends, and returns where it listens: on the
/// same port if that is free.
pub fn start(node: Node, inside: SocketAddr) -> Result<SocketAddr> {
    let listen = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    let listener = listen(inside.port()).or_else(|_| listen(0))?;
    let outside = listener.local_addr()?;
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            // A refusal inside shows as a closed connection outside.
            let Ok(server) = node.enter(|| Ok(TcpStream::connect(inside)?)) else { continue };
            thread::spawn(move || {
                thread::scope(|scope| {
                    scope.spawn(|| copy(&client, &server));
                    copy(&server, &client);
                });
            });
        }
    });
    Ok(outside)
}

fn copy(mut from: &TcpStream, mut to: &TcpStream) {
    // However the copying ends, the other side learns of it by the shutdown.
    let _ = io::copy(&mut from, &mut to);
    let _ = to.shutdown(Shutdown::Write);
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;

    #[test]
    fn a_port_inside_a_router_answers_outside() -> Result<()> {
        let lab = fatih_lab::Topology::line(2).without_agents().start()?;
        let server = lab.node("r1").enter(|| Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?))?;
        let mut client = TcpStream::connect(start(lab.node("r1").clone(), server.local_addr()?)?)?;
        server.accept()?.0.write_all(b"page")?;
        let mut page = String::new();
        client.read_to_string(&mut page)?;
        assert_eq!(page, "page");
        Ok(())
    }
}
