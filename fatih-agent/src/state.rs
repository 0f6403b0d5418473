//! The state folder: versioned files that are replaced whole, and the lock that keeps it to one agent.

use std::{
    fs::{self, File, TryLockError},
    io::{ErrorKind, Write},
    os::unix::fs::{MetadataExt, fchown},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const VERSION: u32 = 1;

/// The suspicions that stand, and what others have flooded.
pub const MEMORY: &str = "suspicions.json";
/// The costs that are raised, and what they were.
pub const COSTS: &str = "costs.json";
/// The same for IS-IS's metrics.
pub const METRICS: &str = "metrics.json";

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    v: u32,
    state: T,
}

pub struct StateDir {
    path: PathBuf,
    /// Holds the lock.
    folder: File,
}

impl StateDir {
    /// Takes the folder, or gives nothing if an agent has it.
    pub fn lock(path: &Path) -> Result<Option<Self>> {
        let failed = || {
            format!(
                "cannot use the state folder {}; check `state-dir` and its permissions",
                path.display()
            )
        };
        fs::create_dir_all(path).with_context(failed)?;
        // The folder itself is locked, so that root leaves no file that the agent's user cannot open.
        let lock = File::open(path).with_context(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(Self { path: path.to_owned(), folder: lock })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).with_context(failed),
        }
    }

    pub fn load<T: DeserializeOwned + Default>(&self, name: &str) -> Result<T> {
        let path = self.path.join(name);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(T::default()),
            bytes => bytes.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let damaged = || format!("{} is damaged; move it away to start without it", path.display());
        let found = serde_json::from_slice::<Versioned<serde::de::IgnoredAny>>(&bytes)
            .with_context(damaged)?
            .v;
        ensure!(
            found <= VERSION,
            "{} is of version {found}, and this Fatih reads up to {VERSION}; upgrade it",
            path.display()
        );
        Ok(serde_json::from_slice::<Versioned<T>>(&bytes).with_context(damaged)?.state)
    }

    /// Replaces a file, and returns once the new one is on disk.
    pub fn save(&self, name: &str, state: &impl Serialize) -> Result<()> {
        let (path, draft) = (self.path.join(name), self.path.join(format!("{name}.new")));
        let write = || {
            _ = fs::remove_file(&draft);
            let mut file = File::create(&draft)?;
            // What root writes in `fatih undo`, the agent's user must be able to read.
            _ = fchown(&file, Some(self.folder.metadata()?.uid()), None);
            file.write_all(&serde_json::to_vec(&Versioned { v: VERSION, state })?)?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            self.folder.sync_all()
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
