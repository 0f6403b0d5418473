//! The nouns that all parts share. Nothing here keeps state or imports a part.

mod approval;
mod database;
mod encoding;
mod entropy;
mod entry;
mod exemption;
mod flow;
mod gap;
pub mod identity;
mod isis;
mod path;
mod prefixes;
mod remedy;
pub mod settings;
mod statement;
mod suspicion;
mod tally;
pub mod time;
mod verdict;

pub use self::{
    approval::{Approval, Block, Listed, Policy, PolicyStatus, Standing},
    database::{Advert, Area, Claim, Database, Family, Lan, Scope, address, number, span},
    encoding::{decode, encode},
    entry::LogEntry,
    exemption::{Exemption, Field, Quote, Rewritten},
    flow::{Flow, Target, Victim},
    gap::Gap,
    identity::{PublicKey, Roster, RouterId, Signature, SigningKey},
    isis::{Level, Reach, SystemId},
    path::{BundleId, MAX_PATHS, MAX_ROUTERS, Path},
    remedy::Remedy,
    settings::{Mode, Settings, SummaryKind},
    statement::{Addendum, Filter, Mtu, Override, Shaper, Statement},
    suspicion::{Ending, Evidence, Kind, NAMED, Proof, Signed, Suspicion, SuspicionId},
    tally::Tally,
    time::{Allowance, Time, WallTime},
    verdict::{Accusation, Verdict},
};
pub(crate) use self::{
    encoding::{decode_first, digest_of},
    entropy::Entropy,
    exemption::Reference,
    isis::everything,
    path::{LONGEST_PATH, links},
    prefixes::Prefixes,
    suspicion::Alarm,
    time::{LONGEST_WAIT, Last, Moment, TICK, ms, secs},
};
