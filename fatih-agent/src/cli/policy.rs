//! `fatih policy`: what the network does now, as a policy file.

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;

use super::{Output, ask_agent};
use crate::{
    config::Config,
    control::Request,
    policy,
    report::{Policy, VERSION},
    roster,
};

const WHOLE: &str = "\
What the routers do to transit traffic beyond the IGP, as they state it now.
Read it before you put it on every router: whatever it lists, an intruder there may do unseen.";
const DIFF: &str = "\
What the routers state, and nobody has approved.
To approve an entry, add it to the policy on every router, and reload each agent.";
const DIFF_WITHOUT_FILE: &str = "\
What the routers state, and did not when this agent first met them.
There is no policy file, and these entries alone would approve nothing else. So to approve them,
put all that `fatih policy` prints on every router, and reload each agent.";

#[derive(clap::Args)]
pub struct Args {
    /// Print only what is stated and not approved, and exit with 1 if there is any
    #[arg(long)]
    diff: bool,
}

pub fn run(args: &Args, config: &Config, output: Output) -> Result<ExitCode> {
    let mut policy: Policy = ask_agent(config, &Request::Policy)?;
    if args.diff {
        warn_unless_loaded(config, &policy);
    }
    let unapproved = args.diff && policy.keep_unapproved();
    let heading = match policy.digest {
        _ if !args.diff => WHOLE,
        _ if !unapproved => "Nothing that the routers state lacks approval.",
        Some(_) => DIFF,
        None => DIFF_WITHOUT_FILE,
    };
    let mut json = serde_json::to_value(&policy)?;
    json["v"] = json!(VERSION);
    // An appended part must not run into a last line that has no end.
    let apart = if unapproved { "\n" } else { "" };
    output.print(&json, || format!("{apart}{}", policy.as_file(heading)))?;
    Ok(ExitCode::from(u8::from(unapproved)))
}

/// The difference is from the policy in force, which need not be the file that is being edited.
fn warn_unless_loaded(config: &Config, in_force: &Policy) {
    let Ok(roster) = roster::read(&config.roster) else { return };
    let path = config.policy();
    let why = match policy::read(&path, &roster) {
        Ok(file) => policy::unloaded(&path, file.as_ref(), in_force.digest.as_deref()),
        Err(error) => Some(format!("{error:#}")),
    };
    let Some(why) = why else { return };
    eprintln!("warning: this compares with the policy in force, not with the file: {why}");
}
