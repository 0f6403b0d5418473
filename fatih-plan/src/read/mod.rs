//! The formats of network maps. Each reader fills a [`Draft`], which makes the checks they share.

mod gml;
mod graphml;
mod rocketfuel;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    path::Path,
};

use fatih_core::routing::MAX_ROUTERS;

use crate::{Link, Network};

const MAX_FILE_BYTES: u64 = 64 << 20;

/// What is wrong with a map, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct ParseError {
    /// The line, from 1.
    pub line: usize,
    /// What is wrong.
    pub message: String,
}

type Result<T> = std::result::Result<T, ParseError>;

fn error(line: usize, message: impl Into<String>) -> ParseError {
    ParseError { line, message: message.into() }
}

/// A word from the file, fit to be shown in a message.
fn quoted(word: &str) -> String {
    let start: String = word.chars().take(60).collect();
    let more = if start.len() < word.len() { "..." } else { "" };
    format!("`{}{more}`", fatih_text::printable(&start))
}

/// Whether an edge's attribute holds its weight.
fn is_weight(name: &str) -> bool {
    ["weight", "cost", "metric"].iter().any(|known| name.eq_ignore_ascii_case(known))
}

fn weight(line: usize, word: &str) -> Result<f64> {
    word.trim().parse().ok().filter(|weight: &f64| weight.is_finite() && *weight > 0.0).ok_or_else(
        || {
            error(
                line,
                format!("{} is not a weight; write a positive number like 2.5", quoted(word)),
            )
        },
    )
}

impl Network {
    /// Reads a Rocketfuel, GML or GraphML file. Its content tells which.
    pub fn read(path: impl AsRef<Path>) -> std::result::Result<Self, fatih_text::Error> {
        let path = path.as_ref();
        Self::parse(&fatih_text::read(path, MAX_FILE_BYTES)?).map_err(|error| {
            let ParseError { line, message } = error;
            fatih_text::Error::Invalid { path: path.into(), line: Some(line), message }
        })
    }

    /// Reads the text of such a file.
    pub fn parse(text: &str) -> std::result::Result<Self, ParseError> {
        let text = text.trim_start_matches('\u{feff}');
        let draft = if text.trim_start().starts_with('<') {
            graphml::read(text)
        } else if gml::recognises(text) {
            gml::read(text)
        } else {
            rocketfuel::read(text)
        };
        draft?.finish(text.lines().count().max(1))
    }
}

struct Edge {
    line: usize,
    from: String,
    to: String,
    weight: Option<f64>,
    /// Whether the other direction may have a weight of its own.
    directed: bool,
}

/// A map as its file has it.
#[derive(Default)]
struct Draft {
    numbers: HashMap<String, usize>,
    /// Each node's ID and label.
    nodes: Vec<(String, Option<String>)>,
    edges: Vec<Edge>,
}

impl Draft {
    fn declare(&mut self, line: usize, id: &str, label: Option<&str>) -> Result<()> {
        if self.numbers.insert(id.into(), self.nodes.len()).is_some() {
            return Err(error(line, format!("a second node has the id {}", quoted(id))));
        }
        if self.nodes.len() == MAX_ROUTERS {
            return Err(error(line, format!("Fatih handles at most {MAX_ROUTERS} routers")));
        }
        let label = label.map(str::trim).filter(|label| !label.is_empty());
        self.nodes.push((id.into(), label.map(Into::into)));
        Ok(())
    }

    fn finish(self, last_line: usize) -> Result<Network> {
        let weighted = self.edges.iter().find(|edge| edge.weight.is_some());
        let mut weights = BTreeMap::<(usize, usize), f64>::new();
        for edge in &self.edges {
            let number = |id: &str| {
                let unknown = || error(edge.line, format!("no node has the id {}", quoted(id)));
                self.numbers.get(id).copied().ok_or_else(unknown)
            };
            let (from, to) = (number(&edge.from)?, number(&edge.to)?);
            if let (None, Some(other)) = (edge.weight, weighted) {
                let message =
                    format!("this link has no weight, but the one on line {} has", other.line);
                return Err(error(edge.line, message));
            }
            let weight = edge.weight.unwrap_or(1.0);
            let back = (!edge.directed).then_some((to, from));
            for way in back.into_iter().chain([(from, to)]).filter(|(from, to)| from != to) {
                // Of parallel links, OSPF uses the cheapest.
                weights.entry(way).and_modify(|held| *held = held.min(weight)).or_insert(weight);
            }
        }
        if weights.is_empty() {
            return Err(error(last_line, "the file ends without a link between two routers"));
        }
        for ((from, to), weight) in weights.clone() {
            weights.entry((to, from)).or_insert(weight);
        }
        let (scale, rounded) = crate::network::scale(weights.values().copied());
        let mut links = vec![Vec::new(); self.nodes.len()];
        for ((from, to), weight) in weights {
            links[from].push(Link { to, cost: ((weight * scale).round() as u16).max(1) });
        }
        Ok(Network { names: self.names(), links, rounded })
    }

    /// Labels where there are any, with the ID added to those that repeat.
    fn names(&self) -> Vec<String> {
        let wanted = self.nodes.iter().map(|(id, label)| (id, label.as_ref().unwrap_or(id)));
        let mut uses = HashMap::<_, usize>::new();
        wanted.clone().for_each(|(_, name)| *uses.entry(name).or_default() += 1);
        let mut taken = HashSet::new();
        let unique = |(id, name): (&String, &String)| {
            let mut name = if uses[name] > 1 { format!("{name}#{id}") } else { name.clone() };
            while !taken.insert(name.clone()) {
                name = format!("{name}#{id}");
            }
            name
        };
        wanted.map(unique).collect()
    }
}
