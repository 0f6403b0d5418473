//! GraphML, read as a stream so that no depth of nesting can exhaust the stack.

use std::collections::HashMap;

use xml::{Encoding, ParserConfig, attribute::OwnedAttribute, common::Position, reader::XmlEvent};

use super::{Draft, Edge, Result, error, is_weight, quoted, weight};

const MAX_DEPTH: usize = 64;

#[derive(Clone, Copy, PartialEq)]
enum Meaning {
    Label,
    Weight,
}

/// An element that has not ended yet.
struct Element {
    line: usize,
    name: String,
    attributes: Vec<OwnedAttribute>,
    text: String,
    /// The label, weight or default that a child gave it, and that child's line.
    value: Option<(usize, String)>,
}

impl Element {
    fn get(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|a| a.name.local_name == name).map(|a| a.value.as_str())
    }

    fn need(&self, name: &str) -> Result<&str> {
        let missing = || error(self.line, format!("this {} has no `{name}`", self.name));
        self.get(name).ok_or_else(missing)
    }
}

#[derive(Default)]
struct Reader {
    draft: Draft,
    open: Vec<Element>,
    keys: HashMap<String, Meaning>,
    default_weight: Option<(usize, String)>,
    seen_graph: bool,
}

pub(super) fn read(text: &str) -> Result<Draft> {
    // XML allows nothing before its declaration, but pasted text often starts with a blank line.
    let body = text.trim_start();
    let first_line = 1 + text[..text.len() - body.len()].matches('\n').count();
    // The text is decoded already, whatever it declares.
    let mut events = ParserConfig::new()
        .override_encoding(Some(Encoding::Utf8))
        .ignore_invalid_encoding_declarations(true)
        .cdata_to_characters(true)
        .create_reader(body.as_bytes());
    let mut reader = Reader::default();
    loop {
        let event = events.next().map_err(|cause| {
            let message = cause.to_string();
            let place = format!("{} ", cause.position());
            let message = message.strip_prefix(&place).unwrap_or(&message);
            error(first_line + cause.position().row as usize, format!("broken XML: {message}"))
        })?;
        match event {
            XmlEvent::StartElement { name, attributes, .. } => reader.start(Element {
                line: first_line + events.position().row as usize,
                name: name.local_name,
                attributes,
                text: String::new(),
                value: None,
            })?,
            XmlEvent::Characters(text) => {
                reader.open.last_mut().into_iter().for_each(|element| element.text += &text);
            }
            XmlEvent::EndElement { .. } => reader.end()?,
            XmlEvent::EndDocument => return Ok(reader.draft),
            _ => {}
        }
    }
}

impl Reader {
    fn start(&mut self, element: Element) -> Result<()> {
        let refuse = |message: &str| Err(error(element.line, message));
        match (self.open.len(), element.name.as_str()) {
            (0, "graphml") => {}
            (0, name) => return refuse(&format!("this XML is {}, not GraphML", quoted(name))),
            (MAX_DEPTH, _) => return refuse("the elements are nested too deeply"),
            (1, "graph") if std::mem::replace(&mut self.seen_graph, true) => {
                return refuse("a second graph starts here; keep one in each file");
            }
            (_, "hyperedge") => return refuse("hyperedges are not read; link each pair of nodes"),
            _ => {}
        }
        self.open.push(element);
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        let (Some(element), Some(parent)) = (self.open.pop(), self.open.last_mut()) else {
            return Ok(());
        };
        let line = element.line;
        let meaning = element.get("key").and_then(|key| self.keys.get(key));
        match (parent.name.as_str(), element.name.as_str(), meaning) {
            ("key", "default", _)
            | ("node", "data", Some(Meaning::Label))
            | ("edge", "data", Some(Meaning::Weight)) => {
                parent.value.get_or_insert((line, element.text));
            }
            ("graphml", "key", _) => {
                let id = element.need("id")?;
                let name = element.get("attr.name").unwrap_or(id);
                if is_weight(name) && matches!(element.get("for"), None | Some("edge" | "all")) {
                    self.keys.insert(id.into(), Meaning::Weight);
                    self.default_weight = element.value;
                } else if matches!(name, "label" | "name") {
                    self.keys.insert(id.into(), Meaning::Label);
                }
            }
            ("graph", "node", _) => {
                let label = element.value.as_ref().map(|(_, label)| label.as_str());
                self.draft.declare(line, element.need("id")?, label)?;
            }
            ("graph", "edge", _) => {
                let value = element.value.as_ref().or(self.default_weight.as_ref());
                let usually = parent.get("edgedefault") == Some("directed");
                self.draft.edges.push(Edge {
                    line,
                    from: element.need("source")?.into(),
                    to: element.need("target")?.into(),
                    weight: value.map(|(line, word)| weight(*line, word)).transpose()?,
                    directed: element
                        .get("directed")
                        .map_or(usually, |is| is == "true" || is == "1"),
                });
            }
            _ => {}
        }
        Ok(())
    }
}
