//! A router's files in a folder of their own, with no network and no FRR.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Output},
};

use anyhow::Result;
use fatih_lab::find_program;
use tempfile::TempDir;

/// The public half of the golden key, which is the first test vector of RFC 8032.
pub const KEY: &str = "ed25519:d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";
const PATHS: &str = "key = 'router.key'\nroster = 'roster.toml'\nstate-dir = 'state'\n\
                     socket = 'fatih.sock'\nlog = 'log.jsonl'\n[frr]\nvty-dir = 'frr'\n";

pub fn golden(name: &str) -> Result<String> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/trust/golden");
    Ok(fs::read_to_string(folder.join(name))?)
}

pub fn entry(name: &str, id: &str, key: &str) -> String {
    format!("[[router]]\nname = \"{name}\"\nid = \"{id}\"\nkey = \"{key}\"\n")
}

/// Checks a command's exit status, and that it said all of `words`.
#[track_caller]
pub fn ends(output: &Output, status: i32, words: &[&str]) {
    let said = String::from_utf8_lossy(&[&*output.stdout, &output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(status), "{said}");
    assert!(words.iter().all(|word| said.contains(word)), "not all of {words:?} in: {said}");
}

pub struct Desk(TempDir);

impl Desk {
    pub fn new() -> Result<Self> {
        let desk = Self(tempfile::tempdir()?);
        desk.configure("")?;
        desk.write("roster.toml", entry("r1", "10.0.0.1", KEY))?;
        desk.write("router.key", golden("router-v1.key")?)?;
        desk.set_key_mode(0o600)?;
        Ok(desk)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<()> {
        Ok(fs::write(self.path(name), content)?)
    }

    /// Writes the configuration, in which `more` starts on line 8.
    pub fn configure(&self, more: &str) -> Result<()> {
        self.write("fatih.toml", [PATHS, more].concat())
    }

    pub fn set_key_mode(&self, mode: u32) -> Result<()> {
        Ok(fs::set_permissions(self.path("router.key"), fs::Permissions::from_mode(mode))?)
    }

    pub fn fatih(&self, args: &[&str]) -> Result<Output> {
        self.finish(Command::new(find_program("fatih")?).args(args))
    }

    pub fn finish(&self, command: &mut Command) -> Result<Output> {
        Ok(command.arg("--config").arg(self.path("fatih.toml")).output()?)
    }
}
