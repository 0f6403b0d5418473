//! Fails the build when the committed eBPF object is older than its sources.

#[path = "bpf/sources.rs"]
mod sources;

use std::{fs, io, path::Path};

fn main() -> io::Result<()> {
    for path in sources::FOLDERS.iter().chain(&[
        "fatih-ebpf/Cargo.toml",
        "fatih-ebpf/Cargo.lock",
        "fatih-agent/bpf",
    ]) {
        println!("cargo::rerun-if-changed=../{path}");
    }
    if fs::read_to_string("bpf/fatih.o.sources")?.trim() != sources::digest(Path::new(".."))? {
        println!(
            "cargo::error=fatih-agent/bpf/fatih.o is stale; rebuild it with `cargo xtask ebpf`"
        );
    }
    Ok(())
}
