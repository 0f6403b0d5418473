use std::borrow::Cow;

/// The candidate that `word` is most likely a misspelling of, if any is close.
pub fn nearest<'a, S>(word: &str, candidates: impl IntoIterator<Item = &'a S>) -> Option<&'a str>
where
    S: AsRef<str> + ?Sized + 'a,
{
    let word = word.to_lowercase();
    let tolerance = word.chars().count().div_ceil(3);
    candidates
        .into_iter()
        .map(|name| (strsim::osa_distance(&word, &name.as_ref().to_lowercase()), name.as_ref()))
        .filter(|&(distance, _)| distance <= tolerance)
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, name)| name)
}

/// Escapes the characters with which untrusted text could drive a terminal, break a line or
/// reverse what is shown.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(misleads) {
        return text.into();
    }
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if misleads(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown.into()
}

fn misleads(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
                | '\u{2066}'..='\u{2069}' | '\u{feff}'
        )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_close_name_is_suggested() {
        let names = ["state-dir", "socket", "log"];
        assert_eq!(nearest("STATE_DIR", names), Some("state-dir"));
        assert_eq!(nearest("lgo", names), Some("log"));
        assert_eq!(nearest("colour", names), None);
    }

    #[test]
    fn controls_are_escaped_and_letters_are_not() {
        assert_eq!(printable("İzmir\n\u{1b}\u{202e}"), "İzmir\\n\\u{1b}\\u{202e}");
    }
}
