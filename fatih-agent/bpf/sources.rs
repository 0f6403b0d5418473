//! The hash that ties the committed eBPF object to its sources.

use std::{fs, io, path::Path};

/// Folders whose every file goes into the object, from the repository's root.
pub const FOLDERS: [&str; 2] = ["fatih-common/src", "fatih-ebpf/src"];

/// Hashes the names and contents of the object's sources under the repository `root`.
pub fn digest(root: &Path) -> io::Result<String> {
    let mut names = vec!["fatih-ebpf/Cargo.lock".to_owned(), "fatih-ebpf/Cargo.toml".to_owned()];
    for folder in FOLDERS {
        for entry in fs::read_dir(root.join(folder))? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name.ends_with(".rs") {
                names.push(format!("{folder}/{name}"));
            }
        }
    }
    names.sort();
    let mut hasher = blake3::Hasher::new();
    for name in names {
        hasher.update(name.as_bytes());
        hasher.update(blake3::hash(&fs::read(root.join(&name))?).as_bytes());
    }
    Ok(hasher.finalize().to_hex().to_string())
}
