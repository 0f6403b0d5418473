//! The operator's own prefixes, with the ASes that may originate them.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use super::{parse_asn, parse_prefix};
use crate::model::{Origins, PrefixMap, sorted};

#[derive(Default)]
pub(crate) struct Own(PrefixMap<Origins>);

impl Own {
    pub fn read(&mut self, path: &Path) -> Result<()> {
        self.parse(&fatih_text::read(path, 64 << 20)?).with_context(|| path.display().to_string())
    }

    /// A line has a prefix and its origins, in any order. Spreadsheets' separators, quotes and
    /// header are fine.
    fn parse(&mut self, text: &str) -> Result<()> {
        let mut entries = 0;
        for (number, line) in (1..).zip(text.lines()) {
            let content = line.split('#').next().unwrap_or_default();
            let cells = cells(content);
            let words = cells.iter().flat_map(|cell| cell.split_whitespace());
            let mut words: Vec<_> = words.filter(|word| !word.eq_ignore_ascii_case("as")).collect();
            words.sort_by_key(|word| !word.contains('/'));
            let heading = entries == 0 && !content.contains(|c: char| c.is_ascii_digit());
            if !words.is_empty() && !heading {
                self.add(words[0], &words[1..]).with_context(|| format!("line {number}"))?;
                entries += 1;
            }
        }
        ensure!(entries > 0, "no prefixes; write lines such as `192.0.2.0/24 AS64500`");
        Ok(())
    }

    fn add(&mut self, prefix: &str, origins: &[&str]) -> Result<()> {
        let prefix = parse_prefix(prefix)?;
        ensure!(!origins.is_empty(), "{prefix} has no origin; write `{prefix} AS64500`, say");
        let origins = origins.iter().map(|word| parse_asn(word)).collect::<Result<Vec<_>>>()?;
        let entry = self.0.entry(prefix);
        *entry = sorted(entry.iter().copied().chain(origins));
        Ok(())
    }

    /// The closest listed block that holds the prefix, and its origins.
    pub fn origins(&self, prefix: IpNet) -> Option<(IpNet, &Origins)> {
        self.0.covering(prefix).next()
    }
}

/// A comma parts cells, except where it could be grouping the digits of one number, as in `36,561`.
/// That is left whole, to be refused.
fn cells(line: &str) -> Vec<String> {
    let mut cells: Vec<String> = Vec::new();
    for cell in line.split([';', '|', '"', '\t']) {
        let start = cells.len();
        for part in cell.split(',') {
            let digits =
                |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
            let before = cells[start..].last().and_then(|it| it.rsplit([' ', ',']).next());
            let grouped = before.is_some_and(|it| digits(it) && it.len() <= 3);
            match cells.last_mut() {
                Some(last) if grouped && part.len() == 3 && digits(part) => {
                    last.extend([",", part])
                }
                _ => cells.push(part.to_owned()),
            }
        }
    }
    cells
}
