//! Builds the eBPF object, to the same bytes in any folder.
//!
//! It always uses Debian's compiler: that comes with `core`'s source, and another gives other bytes.

#[path = "../../fatih-agent/bpf/sources.rs"]
mod sources;

use std::{
    env, fs,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::{
    install::{self, Package},
    shell::{self, answer, cargo, path_with, root, tools},
};

const TOOLCHAIN: &[Package] = &[
    ("rustc-web", "/usr/share/doc/rustc-web"),
    ("cargo-web", "/usr/share/doc/cargo-web"),
    ("rust-web-src", "/usr/share/doc/rust-web-src"),
    ("rust-web-clippy", "/usr/share/doc/rust-web-clippy"),
    ("llvm-22", "llvm-objcopy-22"),
];
const LINKER_NEEDS: &[Package] = &[
    ("llvm-22-dev", "/usr/include/llvm-22"),
    ("libpolly-22-dev", "/usr/lib/llvm-22/lib/libPolly.a"),
    ("zlib1g-dev", "/usr/include/zlib.h"),
    ("libzstd-dev", "/usr/include/zstd.h"),
];
const LINKER_VERSION: &str = "0.13.0";
const TARGET: &str = "bpfel-unknown-none";
const OBJECT: &str = "fatih-agent/bpf/fatih.o";
const SOURCES: &str = "fatih-agent/bpf/fatih.o.sources";
/// Set when cargo runs this program in place of rustc.
const WRAPPING: &str = "XTASK_WRAPS_RUSTC";

pub fn run(check: bool) -> Result<()> {
    install::packages(TOOLCHAIN)?;
    install_linker()?;
    let digest = sources::digest(root()).context("cannot read the eBPF sources")?;
    let object = build()?;
    if !check {
        fs::write(root().join(OBJECT), &object)?;
        fs::write(root().join(SOURCES), digest + "\n")?;
        eprintln!("Wrote {OBJECT} ({} bytes) and {SOURCES}.", object.len());
        return Ok(());
    }
    let committed =
        |name| fs::read(root().join(name)).with_context(|| format!("cannot read {name}"));
    ensure!(
        committed(SOURCES)?.trim_ascii() == digest.as_bytes(),
        "the eBPF sources have changed since {OBJECT} was built; run `cargo xtask ebpf`"
    );
    ensure!(
        committed(OBJECT)? == object,
        "{OBJECT} is not what its sources give with this compiler; run `cargo xtask ebpf`"
    );
    install::component("rustfmt", "fmt")?;
    shell::run(cargo().args(["fmt", "--check", "--manifest-path", "fatih-ebpf/Cargo.toml"]))?;
    // By way of `cargo clippy`, rustup's clippy would be found first.
    shell::run(debian_cargo("/usr/bin/cargo-clippy", "clippy")?.args(["--", "-D", "warnings"]))?;
    eprintln!("{OBJECT} matches its sources.");
    Ok(())
}

/// When cargo has run this program in place of rustc, becomes rustc.
///
/// Cargo salts a crate's symbols with its absolute path if it lies outside the workspace, as
/// `fatih-common` does here. This puts the crate's name in place of that salt.
pub fn wrap_rustc() -> Option<Result<()>> {
    env::var_os(WRAPPING)?;
    let package = env::var("CARGO_PKG_NAME").ok().filter(|name| name.starts_with("fatih"));
    let mut words = env::args_os().skip(1).map(|word| match &package {
        Some(name) if word.as_encoded_bytes().starts_with(b"metadata=") => {
            format!("metadata={name}").into()
        }
        _ => word,
    });
    Some(Err(Command::new(words.next()?).args(words).exec().into()))
}

fn build() -> Result<Vec<u8>> {
    // The folders of the dependencies must exist before they can be remapped.
    shell::run(cargo().args(["fetch", "--locked", "--manifest-path", "fatih-ebpf/Cargo.toml"]))?;
    let mut build = debian_cargo("/usr/bin/cargo", "build")?;
    shell::run(build.env("RUSTC_WRAPPER", env::current_exe()?).env(WRAPPING, "1"))?;
    let linked = build_folder().join(TARGET).join("release/fatih-ebpf");
    let stripped = linked.with_extension("o");
    shell::run(Command::new("llvm-objcopy-22").arg("--strip-debug").args([&linked, &stripped]))?;
    Ok(fs::read(stripped)?)
}

fn debian_cargo(program: &str, verb: &str) -> Result<Command> {
    let home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or(env::home_dir().map(|home| home.join(".cargo")));
    let registries = fs::read_dir(home.context("there is no home folder")?.join("registry/src"));
    let registries =
        registries.into_iter().flatten().flatten().map(|entry| (entry.path(), "/registry"));
    let mut flags = vec!["-Clink-arg=--btf".to_owned(), "-Ctarget-cpu=v3".to_owned()];
    for (folder, shown) in
        [(root().into(), "/fatih"), (build_folder(), "/build")].into_iter().chain(registries)
    {
        flags.push(format!("--remap-path-prefix={}={shown}", folder.display()));
    }
    let mut command = Command::new(program);
    command.current_dir(root().join("fatih-ebpf"));
    command.args([verb, "--locked", "--release", "--target", TARGET, "-Zbuild-std=core"]);
    command
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .env("CARGO_TARGET_DIR", build_folder());
    command
        .env("CARGO", "/usr/bin/cargo")
        .env("RUSTC", "/usr/bin/rustc")
        .env("RUSTC_BOOTSTRAP", "1");
    command.env("PATH", path_with(&[&tools().join("bin"), Path::new("/usr/bin")])?);
    // These would lead Debian's tools to rustup's libraries.
    for name in ["LD_LIBRARY_PATH", "RUSTUP_HOME", "RUSTUP_TOOLCHAIN", "CARGO_INCREMENTAL"] {
        command.env_remove(name);
    }
    Ok(command)
}

fn install_linker() -> Result<()> {
    let version = answer(Command::new(tools().join("bin/bpf-linker")).arg("--version"));
    if version.is_some_and(|version| version.contains(LINKER_VERSION)) {
        return Ok(());
    }
    install::packages(LINKER_NEEDS)?;
    eprintln!("Installing bpf-linker {LINKER_VERSION} into {}", tools().display());
    let mut install = cargo();
    install.args(["install", "bpf-linker", "--version", LINKER_VERSION, "--locked", "--force"]);
    install.args(["--no-default-features", "--features", "llvm-22", "--root"]).arg(tools());
    shell::run(install.env("PATH", path_with(&[Path::new("/usr/lib/llvm-22/bin")])?))
}

fn build_folder() -> PathBuf {
    shell::target().join("ebpf")
}
