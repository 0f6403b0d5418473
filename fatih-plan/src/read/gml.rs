//! The Graph Modelling Language: nested lists of keys and values.

use super::{Draft, Edge, Result, error, is_weight, quoted, weight};

#[derive(Clone, Copy, PartialEq)]
enum Token<'a> {
    Open,
    Close,
    Word(&'a str),
    Text(&'a str),
}

struct Tokens<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Tokens<'a> {
    fn new(text: &'a str) -> Self {
        Self { rest: text.trim_end(), line: 1 }
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        self.line += taken.matches('\n').count();
        taken
    }

    fn until(&mut self, end: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(end).unwrap_or(self.rest.len()))
    }

    fn next(&mut self) -> Result<Option<Token<'a>>> {
        self.until(|c| !c.is_whitespace());
        while self.rest.starts_with('#') {
            self.until(|c| c == '\n');
            self.until(|c| !c.is_whitespace());
        }
        Ok(Some(match self.rest.chars().next() {
            None => return Ok(None),
            Some('[' | ']') if self.take(1) == "[" => Token::Open,
            Some('[' | ']') => Token::Close,
            Some('"') => {
                let unclosed = || error(self.line, "this string lacks its closing quote");
                let length = self.rest[1..].find('"').ok_or_else(unclosed)?;
                Token::Text(self.take(length + 2).trim_matches('"'))
            }
            Some(_) => Token::Word(self.until(|c| c.is_whitespace() || "[]\"".contains(c))),
        }))
    }
}

/// Whether the text opens a graph, perhaps after a few keys like `Creator`.
pub(super) fn recognises(text: &str) -> bool {
    let mut tokens = Tokens::new(text);
    let start: Vec<_> = std::iter::from_fn(|| tokens.next().ok().flatten()).take(64).collect();
    start.windows(2).any(|pair| pair == [Token::Word("graph"), Token::Open])
}

/// A key with a plain value, and its line.
type Field<'a> = (usize, &'a str, &'a str);

pub(super) fn read(text: &str) -> Result<Draft> {
    let mut tokens = Tokens::new(text);
    let mut draft = Draft::default();
    let mut open: Vec<(usize, &str)> = Vec::new();
    let mut fields: Vec<Field> = Vec::new();
    let (mut directed, mut seen_graph) = (false, false);
    while let Some(token) = tokens.next()? {
        let line = tokens.line;
        let key = match token {
            Token::Word(key) if key.starts_with(|c: char| c.is_alphabetic() || c == '_') => key,
            Token::Word(word) | Token::Text(word) => {
                return Err(error(line, format!("expected a key, but found {}", quoted(word))));
            }
            Token::Open => return Err(error(line, "this `[` has no key before it")),
            Token::Close => {
                let list = open.pop().ok_or_else(|| error(line, "this `]` closes nothing"))?;
                if let [(_, "graph")] = open[..] {
                    add(&mut draft, list, &std::mem::take(&mut fields))?;
                }
                continue;
            }
        };
        match (tokens.next()?, &open[..]) {
            (None | Some(Token::Close), _) => {
                return Err(error(line, format!("the key {} has no value", quoted(key))));
            }
            (Some(Token::Open), []) if key == "graph" && seen_graph => {
                return Err(error(line, "a second graph starts here; keep one in each file"));
            }
            (Some(Token::Open), [_, (start, outer @ ("node" | "edge"))])
                if matches!(key, "node" | "edge") =>
            {
                return Err(error(*start, format!("this {outer} lacks its `]`")));
            }
            (Some(Token::Open), _) => {
                seen_graph |= key == "graph";
                open.push((line, key));
            }
            (Some(Token::Word(value) | Token::Text(value)), within) => match within {
                [(_, "graph")] if key == "directed" => directed = value != "0",
                [(_, "graph"), _] => fields.push((line, key, value)),
                _ => {}
            },
        }
    }
    if let Some((line, key)) = open.pop() {
        return Err(error(line, format!("the file ends before the `]` of this {}", quoted(key))));
    }
    draft.edges.iter_mut().for_each(|edge| edge.directed = directed);
    Ok(draft)
}

fn add(draft: &mut Draft, (line, kind): (usize, &str), fields: &[Field]) -> Result<()> {
    let get = |key| fields.iter().find(|field| field.1 == key).map(|field| field.2);
    let need = |key| get(key).ok_or_else(|| error(line, format!("this {kind} has no `{key}`")));
    match kind {
        "node" => draft.declare(line, need("id")?, get("label").map(unescape).as_deref())?,
        "edge" => {
            let field = fields.iter().find(|field| is_weight(field.1));
            let weight = field.map(|&(line, _, value)| weight(line, value)).transpose()?;
            let (from, to) = (need("source")?.into(), need("target")?.into());
            draft.edges.push(Edge { line, from, to, weight, directed: false });
        }
        _ => {}
    }
    Ok(())
}

/// GML is ASCII, and writes other characters as HTML does.
fn unescape(text: &str) -> String {
    let character = |name: &str| match name {
        "amp" => Some('&'),
        "quot" => Some('"'),
        "lt" => Some('<'),
        "gt" => Some('>'),
        _ => char::from_u32(name.strip_prefix('#')?.parse().ok()?),
    };
    let mut parts = text.split('&');
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let known = part.split_once(';').and_then(|(name, rest)| Some((character(name)?, rest)));
        let (first, rest) = known.unwrap_or(('&', part));
        plain.push(first);
        plain.push_str(rest);
    }
    plain
}
