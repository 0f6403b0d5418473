//! isisd's answers. They are read as text, since FRR 8.4's JSON keeps only one LSP of each level.

mod levels;
mod links;
mod listing;
mod lsp;
mod routers;
mod settings;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use fatih_core::topology::{Database, Level, SystemId};

pub(crate) use self::settings::{NARROW, generation_interval, has_wide_metrics};
use self::{lsp::LspId, routers::Routers};
use super::{Knowledge, Overview, Systems};

/// The most problems that are reported of one level.
const PROBLEMS: usize = 8;

/// Gives isisd's answer to a command.
pub type Ask<'a> = &'a mut dyn FnMut(&str) -> Result<String>;

fn hex(text: &str) -> Option<Vec<u8>> {
    let digits = text.chars().filter(|&one| one != '.').map(|one| Some(one.to_digit(16)? as u8));
    let digits = digits.collect::<Option<Vec<_>>>()?;
    let (pairs, odd) = digits.as_chunks();
    odd.is_empty().then(|| pairs.iter().map(|[high, low]| high << 4 | low).collect())
}

fn system_id(text: &str) -> Option<SystemId> {
    Some(SystemId(hex(text)?.try_into().ok()?))
}

/// The value on a line such as `System Id : 0000.0000.0001`.
fn value<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    Some(line.trim_start().strip_prefix(key)?.trim_start().strip_prefix(':')?.trim())
}

/// This router's system ID, from `show isis summary`.
fn own_system(summary: &str) -> Result<Option<SystemId>> {
    let names = summary.lines().filter_map(|line| line.strip_prefix("Area ")?.strip_suffix(':'));
    let names = Vec::from_iter(names);
    ensure!(
        names.len() <= 1,
        "FRR runs several IS-IS instances ({}), and Fatih follows one; join them, with a `net` for each area",
        names.join(", ")
    );
    Ok(summary.lines().find_map(|line| system_id(value(line, "System Id")?)))
}

/// The daemon's overview, once its own LSP has a router ID. Its first after a start has none.
pub fn overview(ask: Ask) -> Result<Option<Overview>> {
    let summary = ask("show isis summary")?;
    let Some(system) = own_system(&summary)? else { return Ok(None) };
    let own = listing::fetch(ask, LspId { system, lan: 0, fragment: 0 })?;
    let telling = summary.lines().filter(|line| line.contains("LSP") || line.contains("run count"));
    let counters = telling.filter_map(|line| line.rsplit_once(':')?.1.trim().parse().ok());
    Ok(own.values().find_map(|lsp| lsp.router).map(|router| Overview {
        router,
        areas: BTreeMap::new(),
        signature: counters.collect(),
        computed_ms: None,
    }))
}

/// The database of this router's levels.
pub fn database(ask: Ask) -> Result<Database> {
    Ok(read(ask, &Systems::new())?.database)
}

pub(crate) fn read(ask: Ask, stated: &Systems) -> Result<Knowledge> {
    let own = own_system(&ask("show isis summary")?)?.context("it has no system ID")?;
    let (levels, lsp_interval) =
        (listing::all(ask)?, generation_interval(&ask("show running-config")?));
    let mut known = Knowledge { system: Some(own), lsp_interval, ..Knowledge::default() };
    let mut near = BTreeMap::new();
    for (&level, lsps) in &levels {
        // Each level by itself, or routers that are at only one would name its systems otherwise.
        let routers = Routers::new(lsps, own, stated);
        near.extend(
            levels::neighbours(lsps, own)
                .into_iter()
                .filter_map(|one| Some((one, routers.of(one)?))),
        );
        // By default a router is at both levels. Alone at the first, it says nothing there that it
        // does not at the second, and others that are as alone may have its area address.
        if level == Level::Two || levels.len() == 1 || lsps.keys().any(|id| id.system != own) {
            known.database.extend(levels::database(level, lsps, &routers));
        }
        known
            .problems
            .extend(routers.problems.into_iter().chain(levels::odd_lans(lsps)).take(PROBLEMS));
    }
    known.problems.sort();
    known.problems.dedup();
    known.neighbours = links::neighbours(ask, near.into_iter())?;
    Ok(known)
}
