use std::{fs::File, io::Read, path::Path};

use crate::Error;

/// Reads a text file of at most `limit_bytes`, in UTF-8 or UTF-16, with or without a byte-order
/// mark. Lines of the result end in `\n`, whatever they ended in.
pub fn read(path: impl AsRef<Path>, limit_bytes: u64) -> Result<String, Error> {
    let path = path.as_ref();
    let mut bytes = Vec::new();
    // A pipe or a device has no length to ask for, so the limit is on the reading itself.
    File::open(path)
        .and_then(|file| file.take(limit_bytes.saturating_add(1)).read_to_end(&mut bytes))
        .map_err(|cause| Error::Io { path: path.into(), cause })?;
    if bytes.len() as u64 > limit_bytes {
        return Err(Error::TooLarge { path: path.into(), limit: limit_bytes });
    }
    decode(&bytes).map_err(|line| Error::Encoding { path: path.into(), line })
}

/// The text, or the number of the first line that is not text.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let (text, whole) = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16_prefix(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16_prefix(bytes, u16::from_be_bytes),
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    };
    let mut text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if let Some(at) = text.find('\0').or((!whole).then_some(text.len())) {
        return Err(line_at(&text, at));
    }
    // Old Windows tools end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    Ok(text)
}

/// As much as decodes, and whether that is all of it.
fn utf16_prefix(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let Ok(character) = decoded else { return (text, false) };
        text.push(character);
    }
    (text, odd.is_empty())
}

/// The line, from 1, that holds the byte at `offset`.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_and_line_ending_reads_the_same() {
        for saved in ["a\nZürich\n", "\u{feff}a\r\nZürich\r\n", "a\rZürich\r\u{1a}"] {
            let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes().to_vec(), little, big] {
                assert_eq!(decode(&bytes).as_deref(), Ok("a\nZürich\n"));
            }
        }
    }

    #[test]
    fn other_encodings_are_refused_with_their_line() {
        assert_eq!(decode(b"a\r\nZ\xfcrich\r\n"), Err(2));
        assert_eq!(decode(b"\xff\xfe\0\0a\0\0\0"), Err(1));
        assert_eq!(decode(b"\xff\xfea\0\n\0b"), Err(2));
    }

    #[test]
    fn the_limit_is_exact_and_stops_an_endless_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "four").unwrap();
        assert_eq!(read(&file, 4).unwrap(), "four");
        assert!(matches!(read(&file, 3), Err(Error::TooLarge { .. })));
        assert!(matches!(read("/dev/zero", 100), Err(Error::TooLarge { .. })));
    }
}
