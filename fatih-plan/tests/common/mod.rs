//! Runs the command in this process.

use clap::Parser;
use fatih_core::topology::Database;

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: fatih_plan::Args,
}

/// What `fatih plan` prints; or its exit status and error. `frr` is the running database, if any.
pub fn plan(words: &[&str], frr: Option<Database>) -> Result<String, (u8, String)> {
    let command = Command::try_parse_from(["plan"].iter().chain(words));
    let args = command.map_err(|error| (error.exit_code() as u8, error.to_string()))?.args;
    let live = || frr.ok_or_else(|| anyhow::anyhow!("ospfd is not running"));
    let mut out = Vec::new();
    fatih_plan::print(&args, live, &mut out).map_err(|(status, e)| (status, format!("{e:#}")))?;
    Ok(String::from_utf8(out).unwrap())
}

pub fn json(words: &[&str], frr: Option<Database>) -> serde_json::Value {
    serde_json::from_str(&plan(&[words, &["--json"]].concat(), frr).unwrap()).unwrap()
}
