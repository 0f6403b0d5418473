//! Rocketfuel's weights (`from to weight`) and router maps (`id ... -> <id> <id> ...`).

use super::{Draft, Edge, Result, error, quoted, weight};

pub(super) fn read(text: &str) -> Result<Draft> {
    let mut draft = Draft::default();
    for (line, content) in (1..).zip(text.lines()) {
        let words: Vec<_> =
            content.split_whitespace().take_while(|w| !w.starts_with('#')).collect();
        match words[..] {
            [] => {}
            // A router map gives the routers of other networks negative IDs.
            [id, name, _] if id.starts_with('-') && name.starts_with('=') => {}
            [from, ref rest @ ..] if rest.len() > 2 && rest.contains(&"->") => {
                for word in rest.iter().filter(|word| word.starts_with('<')) {
                    let to = word[1..].strip_suffix('>').ok_or_else(|| {
                        error(line, format!("the neighbour {} lacks its `>`", quoted(word)))
                    })?;
                    link(&mut draft, line, [from, to], None)?;
                }
            }
            [from, to, word] => link(&mut draft, line, [from, to], Some(weight(line, word)?))?,
            _ => {
                let expected = if draft.edges.is_empty() {
                    "GML, GraphML or Rocketfuel's `from to weight`"
                } else {
                    "`from to weight`, with no spaces in the names"
                };
                let found = quoted(content.trim());
                return Err(error(line, format!("expected {expected}, but found {found}")));
            }
        }
    }
    Ok(draft)
}

fn link(draft: &mut Draft, line: usize, ends: [&str; 2], weight: Option<f64>) -> Result<()> {
    for end in ends {
        if !draft.numbers.contains_key(end) {
            draft.declare(line, end, None)?;
        }
    }
    let [from, to] = ends.map(String::from);
    draft.edges.push(Edge { line, from, to, weight, directed: true });
    Ok(())
}
