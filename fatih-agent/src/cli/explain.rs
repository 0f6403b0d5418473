//! `fatih explain`: which segments watch the traffic between two addresses.

use std::net::IpAddr;

use anyhow::{Result, anyhow};

use super::{Output, ask_agent};
use crate::{bad_input, config::Config, control::Request, report::Explanation};

#[derive(clap::Args)]
pub struct Args {
    /// The traffic's source address
    #[arg(value_parser = address)]
    source: IpAddr,
    /// Its destination address
    #[arg(value_parser = address)]
    destination: IpAddr,
}

fn address(text: &str) -> Result<IpAddr, &'static str> {
    match text.trim().trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
        Ok(address) => Ok(address.to_canonical()),
        Err(_) if text.contains('/') => Err("give one address of that prefix"),
        Err(_) => Err("give an IPv4 or IPv6 address, with no port; names are not looked up"),
    }
}

pub fn run(&Args { source, destination }: &Args, config: &Config, output: Output) -> Result<()> {
    if source.is_ipv4() != destination.is_ipv4() {
        return Err(bad_input(anyhow!(
            "{source} and {destination} are not of the same version of IP"
        )));
    }
    let explanation: Explanation = ask_agent(config, &Request::Explain { source, destination })?;
    output.print(&explanation, || explanation.in_words())
}
