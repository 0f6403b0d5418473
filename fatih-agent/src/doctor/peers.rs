//! Why a peer does not answer.

use std::{io::ErrorKind, net::SocketAddr, time::Duration};

use anyhow::Result;
use fatih_core::{
    identity::Member,
    wire::{self, Version},
};
use tokio::{net::TcpStream, task::JoinSet, time::timeout};

use super::{Finding, Identity};
use crate::{
    clock::runtime,
    peers::{Tls, secure},
    report::Status,
};

const CHECK: &str = "peer";
const PATIENCE: Duration = Duration::from_secs(2);

/// Takes the running agent's word for the peers that it reaches, and calls the others. With no
/// agent to say who its peers are, it calls the whole roster.
pub fn examine(identity: &Identity, port: u16, status: Option<&Status>) -> Result<Vec<Finding>> {
    let tls = Tls::new(&identity.key)?;
    let own_key = identity.key.public().to_string();
    runtime()?.block_on(async {
        let (mut findings, mut calls) = (Vec::new(), JoinSet::new());
        for (_, member) in identity.roster.0.iter().filter(|entry| *entry.0 != identity.me) {
            let name = &member.name;
            match status.map(|status| status.peers.iter().find(|peer| peer.name == *name)) {
                Some(None) => {}
                // That is among the agent's problems already.
                Some(Some(peer)) if peer.refused => {}
                Some(Some(peer)) if peer.reachable && !peer.compatible => {
                    findings.push(Finding::fault(
                        CHECK,
                        format!("{name} has other settings, so no round with it is judged"),
                        "give every router the same k, round, summary and trust-statements",
                    ))
                }
                Some(Some(peer)) if peer.reachable && !peer.agrees => {
                    findings.push(Finding::warning(
                        CHECK,
                        format!("{name} sees another network or roster just now"),
                        "if that lasts, compare the rosters and `show ip ospf database` or `show isis database`",
                    ))
                }
                Some(Some(peer)) if peer.reachable && peer.behind => findings.push(behind(name)),
                Some(Some(peer)) if peer.reachable => {
                    findings.push(Finding::ok(CHECK, format!("{name} answers")))
                }
                _ => _ = calls.spawn(call(tls.clone(), member.clone(), port, own_key.clone())),
            }
        }
        findings.extend(calls.join_all().await);
        findings.sort_by(|a, b| a.detail.cmp(&b.detail));
        Ok(findings)
    })
}

fn behind(name: &str) -> Finding {
    Finding::warning(
        CHECK,
        format!("{name} runs an older Fatih, and is spared the checks that it does not know"),
        format!("upgrade {name}"),
    )
}

/// Shakes hands and waits for the peer's greeting, but sends none, so that the peer never takes
/// the call for this router's agent.
async fn call(tls: Tls, member: Member, port: u16, own_key: String) -> Finding {
    let (name, address) = (&member.name, SocketAddr::new(member.address, port));
    let fault = |what: &str, fix: String| Finding::fault(CHECK, format!("{name} {what}"), fix);
    let stream = match timeout(PATIENCE, TcpStream::connect(address)).await {
        Ok(Ok(stream)) => stream,
        Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => {
            return fault(
                &format!("has nothing listening at {address}"),
                format!("start the agent on {name}, with the same peers.port"),
            );
        }
        _ => {
            return fault(
                &format!("cannot be reached at {address}"),
                format!("allow TCP port {port}, or give {name} a routed `address` in the roster"),
            );
        }
    };
    let Ok(Ok((mut reader, _writer))) = timeout(PATIENCE, secure(&tls, stream, true)).await else {
        return fault(
            &format!("does not shake hands at {address}"),
            format!("check that the agent on {name} has that port, and read its journal"),
        );
    };
    if !member.keys.contains(&reader.key) {
        return fault(
            &format!("holds {}, which the roster does not give it", reader.key),
            format!("if `fatih check` on {name} shows that key, put it in the roster"),
        );
    }
    match timeout(PATIENCE, reader.read()).await {
        Ok(Ok(_)) if reader.version() < Version::NEWEST => behind(name),
        Ok(Ok(_)) => Finding::ok(CHECK, format!("{name} answers, and knows this router's key")),
        Ok(Err(error)) if error.is::<wire::Error>() => {
            fault(&format!("sends a {error}"), "run the same version of Fatih on both".into())
        }
        _ => fault(
            "refuses this router's key",
            format!("put {own_key} in the roster on {name}, and reload its agent"),
        ),
    }
}
