//! Builds the Debian package.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::{
    install,
    shell::{self, answer, cargo, root, run},
};

const PROGRAMS: [&str; 2] = ["fatih", "fatih-lab"];
/// Each file or folder of the checkout, and where it goes.
const FILES: [(&str, &str); 9] = [
    ("packaging/debian", "DEBIAN"),
    ("packaging/fatih.toml", "etc/fatih/fatih.toml"),
    ("packaging/fatih.service", "lib/systemd/system/fatih.service"),
    ("packaging/alerts.yml", "usr/share/fatih/alerts.yml"),
    ("fatih-lab/labs", "usr/share/fatih/labs"),
    ("README.md", "usr/share/doc/fatih/README.md"),
    ("docs", "usr/share/doc/fatih/docs"),
    ("LICENSE-MIT", "usr/share/doc/fatih/LICENSE-MIT"),
    ("LICENSE-APACHE", "usr/share/doc/fatih/LICENSE-APACHE"),
];
const COPYRIGHT: &str = "Copyright the Fatih project.\n\
    Fatih is under the MIT licence or the Apache licence 2.0, as you choose. See LICENSE-MIT and\n\
    /usr/share/common-licenses/Apache-2.0.\n";

#[derive(clap::Args)]
pub struct Args {
    /// Package the programs in this folder, in place of a release build
    #[arg(long, value_name = "FOLDER")]
    from: Option<PathBuf>,
    /// Where to put the package [default: target/package]
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

pub fn build(Args { from, out }: Args) -> Result<()> {
    install::packages(&[("dpkg-dev", "dpkg-shlibdeps"), ("binutils", "strip")])?;
    if from.is_none() {
        run(cargo().args([
            "build",
            "--release",
            "--locked",
            "-p",
            "fatih-agent",
            "-p",
            "fatih-lab",
        ]))?;
    }
    let compression = if from.is_some() { "-z1" } else { "-z6" };
    let from = from.unwrap_or(shell::target().join("release"));
    let out = std::path::absolute(out.unwrap_or(shell::target().join("package")))?;
    let tree = out.join("debian/fatih");
    _ = fs::remove_dir_all(&tree);

    for (source, place) in FILES {
        copy(&root().join(source), &tree.join(place))?;
    }
    fs::write(tree.join("usr/share/doc/fatih/copyright"), COPYRIGHT)?;
    for program in PROGRAMS {
        let installed = tree.join("usr/bin").join(program);
        copy(&from.join(program), &installed)?;
        run(Command::new("strip").arg(&installed))?;
        run(Command::new(installed).arg("manuals").arg(tree.join("usr/share")))?;
    }
    let ask = |script: &str| {
        let said = answer(Command::new("sh").args(["-ec", script]).current_dir(&tree));
        said.map(|said| said.trim().to_owned()).with_context(|| format!("`{script}` failed"))
    };
    ask("gzip -9n usr/share/man/man1/*
        find lib usr -type f -exec md5sum {} + > DEBIAN/md5sums
        chmod -R u=rwX,go=rX .")?;
    // dpkg-shlibdeps works only in what looks like a source package.
    fs::write(out.join("debian/control"), "Source: fatih\n")?;
    let libraries = ask("cd ../..; dpkg-shlibdeps -O debian/fatih/usr/bin/*")?;
    let (version, architecture) = (env!("CARGO_PKG_VERSION"), ask("dpkg --print-architecture")?);
    let control = fs::read_to_string(tree.join("DEBIAN/control"))?
        .replace("@VERSION@", version)
        .replace("@ARCHITECTURE@", &architecture)
        .replace("@SIZE@", &ask("du -sk . | cut -f1")?)
        .replace("@LIBRARIES@", libraries.trim_start_matches("shlibs:Depends="));
    fs::write(tree.join("DEBIAN/control"), control)?;

    let name = format!("fatih_{version}_{architecture}.deb");
    let mut pack = Command::new("dpkg-deb");
    run(pack.args(["--root-owner-group", compression, "--build"]).arg(&tree).arg(out.join(&name)))?;
    fs::remove_dir_all(out.join("debian"))?;
    _ = fs::remove_file(out.join("fatih.deb"));
    symlink(&name, out.join("fatih.deb"))?;
    println!("{}", out.join(name).display());
    Ok(())
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    if from.is_dir() {
        return fs::read_dir(from)?.try_for_each(|entry| {
            let name = entry?.file_name();
            copy(&from.join(&name), &to.join(&name))
        });
    }
    to.parent().map(fs::create_dir_all).transpose()?;
    fs::copy(from, to).map(drop).with_context(|| format!("cannot copy {}", from.display()))
}
