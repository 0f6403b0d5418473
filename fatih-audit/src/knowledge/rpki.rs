//! Route origin validation (RFC 6811) against a validator's JSON export.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde::Deserialize;
use smallvec::SmallVec;

use super::{parse_asn, parse_prefix};
use crate::model::{Asn, Origins, PrefixMap, sorted};

/// For each prefix, its origins with their longest lengths.
#[derive(Default)]
pub(crate) struct Rpki(PrefixMap<SmallVec<[(Asn, u8); 2]>>);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Validity {
    Valid,
    NotFound,
    /// Invalid, though the origin is the right one.
    TooLong {
        longest: u8,
    },
    WrongOrigin {
        authorised: Origins,
    },
}

#[derive(Deserialize)]
struct Export {
    roas: Vec<Payload>,
}

#[derive(Deserialize)]
struct Payload {
    asn: Number,
    prefix: String,
    #[serde(rename = "maxLength", alias = "max_length")]
    longest: Option<Number>,
}

/// rpki-client writes `64500`, and Routinator `"AS64500"`.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a whole number")]
enum Number {
    Plain(u32),
    Text(String),
}

impl Rpki {
    pub fn read(&mut self, path: &Path) -> Result<()> {
        self.parse(&fatih_text::read(path, 1 << 30)?).with_context(|| path.display().to_string())
    }

    fn parse(&mut self, text: &str) -> Result<()> {
        let export: Export = serde_json::from_str(text)
            .context("not a validator's JSON export, with its list of `roas`")?;
        // A validator that has not finished its first run would make every route pass.
        ensure!(!export.roas.is_empty(), "its list of `roas` is empty");
        for (number, payload) in (1..).zip(export.roas) {
            self.add(payload).with_context(|| format!("payload {number}"))?;
        }
        Ok(())
    }

    fn add(&mut self, payload: Payload) -> Result<()> {
        let prefix = parse_prefix(&payload.prefix)?;
        let asn = match payload.asn {
            Number::Plain(asn) => asn,
            Number::Text(text) => parse_asn(&text)?,
        };
        let longest = match payload.longest {
            None => prefix.prefix_len().into(),
            Some(Number::Plain(length)) => length,
            Some(Number::Text(text)) => text.trim().parse().context("maxLength is no number")?,
        };
        let lengths = u32::from(prefix.prefix_len())..=prefix.max_prefix_len().into();
        ensure!(lengths.contains(&longest), "maxLength {longest} does not fit {prefix}");
        self.0.entry(prefix).push((asn, longest as u8));
        Ok(())
    }

    /// A path that ends in an AS set has no origin, and AS 0 authorises nobody.
    pub fn validate(&self, prefix: IpNet, origin: Option<Asn>) -> Validity {
        let payloads = || self.0.covering(prefix).flat_map(|(_, payloads)| payloads);
        if self.0.is_empty() || payloads().next().is_none() {
            return Validity::NotFound;
        }
        let own = payloads().filter(|(asn, _)| Some(*asn) == origin && *asn != 0);
        match own.map(|(_, longest)| *longest).max() {
            Some(longest) if prefix.prefix_len() <= longest => Validity::Valid,
            Some(longest) => Validity::TooLong { longest },
            None => Validity::WrongOrigin {
                authorised: sorted(payloads().map(|(asn, _)| *asn).filter(|asn| *asn != 0)),
            },
        }
    }
}
