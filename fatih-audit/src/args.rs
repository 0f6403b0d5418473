//! The command line of `fatih audit`.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::{Result, ensure};
use ipnet::IpNet;

use crate::{
    auditor::Auditor,
    checks::filter::{Mode, Parameters},
    finding::Severity,
    knowledge::{Knowledge, parse_prefix},
    model::Window,
};

const OUTPUT: &str = "Output";
const KNOWLEDGE: &str = "Knowledge";
const HISTORY: &str = "History";
const FILTER: &str = "Path filter";

/// Check BGP data for hijacks, forged paths and other false routes.
#[derive(Debug, clap::Args)]
#[group(id = "audit-options")]
pub struct Args {
    /// MRT tables and updates, or folders of them: plain, gzip or bzip2, in any order
    #[arg(value_name = "FILE", required_unless_present_any = ["bmp", "state"])]
    pub(crate) files: Vec<PathBuf>,
    /// After the files, listen here for routers' BMP feeds, as in 127.0.0.1:11019
    #[arg(long, value_name = "ADDRESS")]
    pub(crate) bmp: Option<SocketAddr>,

    /// Print one JSON finding a line
    #[arg(long, help_heading = OUTPUT)]
    pub(crate) json: bool,
    /// The least severity to list [default: medium, or low with --json]
    #[arg(long, value_name = "LEVEL", ignore_case = true, help_heading = OUTPUT)]
    severity: Option<Severity>,
    /// Write a report with a map of the origin changes and a timeline
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    pub(crate) html: Option<PathBuf>,

    /// Validated RPKI payloads, as rpki-client or Routinator export them in JSON
    #[arg(long, value_name = "FILE", help_heading = KNOWLEDGE)]
    rpki: Vec<PathBuf>,
    /// A registry's delegated file; repeat it for each registry
    #[arg(long, value_name = "FILE", help_heading = KNOWLEDGE)]
    delegated: Vec<PathBuf>,
    /// Your prefixes and their origins, in lines such as `192.0.2.0/24 AS64500`
    #[arg(long, value_name = "FILE", help_heading = KNOWLEDGE)]
    own: Vec<PathBuf>,
    /// Accept private and documentation prefixes and AS numbers
    #[arg(long, help_heading = KNOWLEDGE)]
    private: bool,
    /// Read the communities AS:VALUE as a list of the prefix's rightful origins
    #[arg(long, value_name = "VALUE", help_heading = KNOWLEDGE)]
    pub(crate) moas_community: Option<u16>,

    /// Keep history in this folder from run to run
    #[arg(long, value_name = "FOLDER", help_heading = HISTORY)]
    pub(crate) state: Option<PathBuf>,
    /// How many days of history count
    #[arg(long, value_name = "DAYS", default_value_t = 10, help_heading = HISTORY)]
    #[arg(value_parser = clap::value_parser!(u8).range(2..=32))]
    window: u8,
    /// What is routed on more than this share of those days is trusted
    #[arg(long, value_name = "SHARE", default_value = "0.5", value_parser = share)]
    #[arg(help_heading = HISTORY)]
    trust: f64,

    /// Keep a path filter for this prefix; repeat it for more
    #[arg(long, value_name = "PREFIX", value_parser = parse_prefix, value_delimiter = ',')]
    #[arg(help_heading = FILTER)]
    protect: Vec<IpNet>,
    /// Write the filters as FRR configuration; `-` prints them instead of the findings
    #[arg(long, value_name = "FILE", requires = "protect", help_heading = FILTER)]
    pub(crate) frr: Option<PathBuf>,
    /// The kind of filter
    #[arg(long, value_name = "KIND", default_value = "adaptive", help_heading = FILTER)]
    filter: Mode,
    /// How often the filter is rebuilt
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = seconds)]
    #[arg(help_heading = FILTER)]
    filter_period: u32,
    /// How long a new path is held back
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = seconds)]
    #[arg(help_heading = FILTER)]
    filter_hold: u32,
    /// The share of a period for which a path must be used to stay
    #[arg(long, value_name = "SHARE", default_value = "0.1", value_parser = share)]
    #[arg(help_heading = FILTER)]
    filter_usage: f64,
    /// The weight of earlier periods in a path's average use
    #[arg(long, value_name = "SHARE", default_value = "0.75", value_parser = share)]
    #[arg(help_heading = FILTER)]
    filter_memory: f64,
    /// The chance that a path in the filter is verified again in a period
    #[arg(long, value_name = "SHARE", default_value = "0.1", value_parser = share)]
    #[arg(help_heading = FILTER)]
    filter_recheck: f64,
}

impl Args {
    pub(crate) fn least_severity(&self) -> Severity {
        self.severity.unwrap_or(if self.json { Severity::Low } else { Severity::Medium })
    }

    /// Whether the FRR configuration has standard output to itself.
    pub(crate) fn prints_frr(&self) -> bool {
        self.frr.as_ref().is_some_and(|path| path.as_os_str() == "-")
    }

    /// Reads the knowledge files.
    pub(crate) fn auditor(&self) -> Result<Auditor> {
        ensure!(
            !self.prints_frr() || !(self.json || self.bmp.is_some()),
            "--json and --bmp need standard output for findings; give --frr a file"
        );
        let mut knowledge = Knowledge { private: self.private, ..Knowledge::default() };
        self.rpki.iter().try_for_each(|path| knowledge.rpki.read(path))?;
        self.delegated.iter().try_for_each(|path| knowledge.registry.read(path))?;
        self.own.iter().try_for_each(|path| knowledge.own.read(path))?;
        let window = Window { days: self.window, threshold: self.trust };
        let parameters = Parameters {
            mode: self.filter,
            period: self.filter_period,
            hold: self.filter_hold,
            least_usage: self.filter_usage,
            memory: self.filter_memory,
            recheck: self.filter_recheck,
        };
        let moas_lists = self.moas_community.is_some();
        Ok(Auditor::new(knowledge, window, (&self.protect, parameters), moas_lists))
    }
}

fn share(text: &str) -> Result<f64, &'static str> {
    let number = match text.strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
        None => text.parse(),
    };
    number.ok().filter(|it| (0.0..=1.0).contains(it)).ok_or("write 0 to 1, as in 0.1 or 10%")
}

fn seconds(text: &str) -> Result<u32> {
    let seconds = fatih_text::parse_duration(text)?.as_secs();
    ensure!((1..=366 * 86_400).contains(&seconds), "it must be from a second to a year");
    Ok(seconds as u32)
}
