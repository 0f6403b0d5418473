//! Finds out which LSPs isisd holds, and whose they are.
//!
//! It lists them under the first 14 characters of their routers' host names, which several may
//! share, by chance or on purpose. So each LSP is asked for by its ID.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use anyhow::Result;
use fatih_core::topology::{Level, SystemId};

use super::{
    Ask,
    lsp::{Heading, Levels, Lsp, LspId},
    system_id,
};

const NAME_CHARACTERS: usize = 14;

/// The lines of an answer under each level's title, without that of the columns.
fn by_level(answer: &str) -> BTreeMap<Level, Vec<&str>> {
    let (mut all, mut level, mut lines) = (BTreeMap::<_, Vec<_>>::new(), None, answer.lines());
    while let Some(line) = lines.next() {
        level = match line {
            "IS-IS Level-1 link-state database:" => lines.next().and(Some(Level::One)),
            "IS-IS Level-2 link-state database:" => lines.next().and(Some(Level::Two)),
            _ => level.inspect(|&level| all.entry(level).or_default().push(line)),
        };
    }
    all
}

/// An LSP's version, and what it says unless it is purged.
type Held = ((u32, u16), Option<Lsp>);

/// One LSP, at each level that has it.
fn held(ask: Ask, id: LspId) -> Result<BTreeMap<Level, Held>> {
    let answer = ask(&format!("show isis database detail {id}"))?;
    let read = |(level, lines): (Level, Vec<&str>)| {
        let heading = Heading::read(lines.first()?)?;
        let lsp = (!heading.purged).then(|| Lsp::read(&heading, lines[1..].iter().copied()));
        Some((level, (heading.version, lsp)))
    };
    Ok(by_level(&answer).into_iter().filter_map(read).collect())
}

/// One LSP, at each level where it is in force.
pub fn fetch(ask: Ask, id: LspId) -> Result<BTreeMap<Level, Lsp>> {
    Ok(held(ask, id)?.into_iter().filter_map(|(level, (_, lsp))| Some((level, lsp?))).collect())
}

/// A name as it is listed.
fn short(name: &str) -> &str {
    name.get(..NAME_CHARACTERS).unwrap_or(name).trim_end()
}

/// Reads `show isis hostname`, whose lines have a level or a star, a system ID and a name.
fn names(answer: &str) -> impl Iterator<Item = (&str, SystemId)> {
    answer.lines().filter_map(|line| {
        let (system, name) = line.get(7..)?.split_once(' ')?;
        Some((short(name), system_id(system)?))
    })
}

/// Every LSP in force.
pub fn all(ask: Ask) -> Result<Levels> {
    // A router may take another name at any time.
    let (before, listing, after) =
        (ask("show isis hostname")?, ask("show isis database")?, ask("show isis hostname")?);
    let mut systems = BTreeMap::<_, BTreeSet<_>>::new();
    for (name, system) in names(&before).chain(names(&after)) {
        systems.entry(name).or_default().insert(system);
    }
    let (mut levels, mut asked) = (Levels::new(), BTreeMap::new());
    for (level, lines) in by_level(&listing) {
        // The list is in the order of the IDs, so a line is the first that fits after the last.
        let mut last = None;
        for Heading { name, lan, fragment, version, .. } in
            lines.into_iter().filter_map(Heading::read)
        {
            let named = systems.entry(short(name)).or_default();
            named.extend(system_id(name));
            let later = named.range(last.map_or(SystemId([0; 6]), |id: LspId| id.system)..);
            let ids = later.map(|&system| LspId { system, lan, fragment });
            for id in ids.skip_while(move |&id| Some(id) <= last) {
                let answers = match asked.entry(id) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => new.insert(held(ask, id)?),
                };
                let Some((found, lsp)) = answers.get_mut(&level) else { continue };
                levels.entry(level).or_default().extend(lsp.take().map(|lsp| (id, lsp)));
                // One that has changed since may be another line's, far ahead.
                if *found == version {
                    last = Some(id);
                    break;
                }
            }
        }
    }
    Ok(levels)
}
