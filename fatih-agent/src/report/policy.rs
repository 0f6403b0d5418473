//! What the routers do beyond the IGP, and what this agent makes of it: as JSON, in words, and as a
//! policy file.

use std::{collections::BTreeMap, fmt::Write, path::Path};

use fatih_core::{
    identity::{Roster, RouterId},
    policy::{Exemption, Listed, PolicyStatus, Standing},
    topology::Filter,
};
use fatih_text::printable;
use serde::{Deserialize, Serialize};

use super::terms::{label, list};

/// The status holds so many exemptions, and names so many in words. `fatih policy` has them all.
const IN_STATUS: usize = 200;
const IN_WORDS: usize = 10;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Policy {
    /// Where the file is looked for.
    pub file: String,
    /// Stands for the entries of the file in force, if there is one.
    pub digest: Option<String>,
    /// The agents that hold another.
    pub differing: Vec<String>,
    /// The agents that must be upgraded before anything needs approval.
    pub awaited: Vec<String>,
    /// How many exemptions have each standing.
    pub counts: BTreeMap<Standing, usize>,
    pub exemptions: Vec<Item>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Item {
    pub router: String,
    /// What it does, in words that follow its name.
    pub stated: String,
    pub standing: Standing,
    /// The packets that this router has sent into it, where it can count them.
    pub packets: Option<u64>,
    /// The entry that would approve it, if any would.
    pub entry: Option<String>,
}

/// The packets that the kernel has left out of this router's segments.
pub struct LeftOut {
    pub filtered: BTreeMap<Filter, u64>,
    /// By the neighbour that they were sent to.
    pub too_big: BTreeMap<RouterId, u64>,
}

impl LeftOut {
    fn packets(&self, listed: &Listed) -> Option<u64> {
        match &listed.exemption {
            Exemption::Filter(filter) => self.filtered.get(filter).copied(),
            Exemption::Mtu(mtu) => {
                [listed.router, mtu.neighbour].iter().find_map(|end| self.too_big.get(end)).copied()
            }
            _ => listed.packets,
        }
    }
}

impl Policy {
    /// With `all` exemptions by router, or else with those that matter most.
    pub fn new(
        status: &PolicyStatus,
        file: &Path,
        left_out: &LeftOut,
        roster: &Roster,
        all: bool,
    ) -> Self {
        let (mut counts, mut listed) = (BTreeMap::new(), Vec::from_iter(&status.exemptions));
        listed.iter().for_each(|one| *counts.entry(one.standing).or_default() += 1);
        if !all {
            listed.retain(|one| one.standing != Standing::Dormant);
            let weight =
                |one: &Listed| (one.standing == Standing::Unapproved, left_out.packets(one));
            listed.sort_by_key(|one| std::cmp::Reverse(weight(one)));
            listed.truncate(IN_STATUS);
        }
        let item = |one: &Listed| Item {
            router: roster.name(one.router),
            stated: one.exemption.describe(roster),
            standing: one.standing,
            packets: left_out.packets(one),
            entry: crate::policy::entry(one.router, &one.exemption, roster),
        };
        let names =
            |routers: &[RouterId]| routers.iter().map(|&router| roster.name(router)).collect();
        Self {
            file: file.display().to_string(),
            digest: status.digest.map(crate::policy::name),
            differing: names(&status.differing),
            awaited: names(&status.awaited),
            counts,
            exemptions: listed.into_iter().map(item).collect(),
        }
    }

    pub fn count(&self, standing: Standing) -> usize {
        self.counts.get(&standing).copied().unwrap_or(0)
    }

    /// Whose word counts, in one sentence without its full stop.
    pub fn summary(&self) -> String {
        let shown = self.counts.iter().filter(|(standing, _)| **standing != Standing::Dormant);
        let counts: Vec<_> =
            shown.map(|(standing, count)| format!("{count} {}", label(standing))).collect();
        let counts = if counts.is_empty() { "none".into() } else { list(&counts, "and") };
        match &self.digest {
            Some(digest) => format!(
                "the policy in force is {}; exemptions: {counts}",
                &digest[..digest.len().min(8)]
            ),
            None => format!("there is no policy file; exemptions: {counts}"),
        }
    }

    /// What weakens the policy, each with its fix.
    pub fn caveats(&self) -> Vec<(String, String)> {
        let names = |routers: &[String]| match routers.split_at_checked(IN_WORDS) {
            Some((first, rest)) if !rest.is_empty() => {
                format!("{} and {} more", first.join(", "), rest.len())
            }
            _ => list(routers, "and"),
        };
        let awaited = (!self.awaited.is_empty()).then(|| {
            let why = "every router is taken at its word while an agent runs the first release";
            (why.into(), format!("upgrade {}", names(&self.awaited)))
        });
        let differing = (!self.differing.is_empty() && awaited.is_none()).then(|| {
            let why = format!("the policy differs on {}", names(&self.differing));
            (why, "put the same file on every router, and reload each agent".into())
        });
        awaited.into_iter().chain(differing).collect()
    }

    /// The exemptions that matter most, one to a line.
    pub fn lines(&self) -> Vec<String> {
        let mut lines: Vec<_> = self.exemptions.iter().take(IN_WORDS).map(Item::in_words).collect();
        let all: usize = self.counts.values().sum::<usize>() - self.count(Standing::Dormant);
        let more = all.saturating_sub(lines.len());
        lines.extend((more > 0).then(|| format!("and {more} more, which `fatih policy` lists")));
        lines
    }

    pub fn in_words(&self) -> String {
        let summary = self.summary();
        let mut lines = vec![format!("{}{}.", summary[..1].to_uppercase(), &summary[1..])];
        lines.extend(self.lines().into_iter().map(|line| format!("    {line}")));
        if self.count(Standing::Unapproved) > 0 {
            lines.push(
                "    `fatih policy --diff` prints the entries that would approve them.".into(),
            );
        }
        lines.extend(self.caveats().into_iter().map(|(why, fix)| format!("Note: {why}; {fix}.")));
        Vec::from_iter(lines.iter().map(|line| printable(line))).join("\n")
    }

    /// Keeps only what is stated and not approved, and says whether there is any.
    pub fn keep_unapproved(&mut self) -> bool {
        self.exemptions
            .retain(|one| matches!(one.standing, Standing::Unapproved | Standing::Followed));
        !self.exemptions.is_empty()
    }

    /// The exemptions as a policy file, or as a part to add to one.
    pub fn as_file(&self, heading: &str) -> String {
        let mut text = Vec::from_iter(heading.lines().map(|line| format!("# {line}"))).join("\n");
        for (why, _) in self.caveats() {
            _ = write!(text, "\n# Note: {}.", printable(&why));
        }
        for item in &self.exemptions {
            let entry = item
                .entry
                .as_deref()
                .unwrap_or("# No entry can approve that. Mend it on the router.");
            _ = write!(text, "\n\n# {}\n{entry}", printable(&item.in_words()));
        }
        text
    }
}

impl Item {
    fn in_words(&self) -> String {
        let Self { router, stated, standing, packets, .. } = self;
        let packets = packets.map(|packets| format!(" ({packets} packets from here)"));
        format!("{}: {router} {stated}{}", label(standing), packets.unwrap_or_default())
    }
}
