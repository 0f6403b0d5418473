//! Networks of real Linux routers in namespaces, with FRR, Fatih's agents, traffic and faults.
//!
//! ```no_run
//! use std::time::Duration;
//! use fatih_lab::{Fault, Topology, Traffic};
//!
//! let lab = Topology::line(3).start()?;
//! let traffic = lab.traffic(Traffic::udp("h1", "h2").rate(1_000))?;
//! let fault = lab.fault("r2", Fault::drop().percent(1.0))?;
//! let suspicion = lab.agent("r1").wait_event("suspicion", Duration::from_secs(3))?;
//! assert!(suspicion.names(&["r1", "r2", "r3"]));
//! let dropped = fault.heal()?;
//! assert_eq!(traffic.stop()?.lost(), dropped);
//! # anyhow::Ok(())
//! ```
//!
//! Methods that hand out a part of the lab by name ([`Lab::node`], [`Lab::agent`], [`Lab::frr`],
//! [`Lab::link`]) panic on a name that the topology lacks, as indexing does.

mod agent;
mod fault;
mod frr;
mod lab;
mod node;
mod packet;
mod plan;
mod process;
mod report;
mod sandbox;
mod topology;
mod traffic;
mod wire;

pub use agent::{Agent, find_program};
pub use anyhow::Result;
pub use fault::{Action, ActiveFault, Fault, Protocol, Scope};
pub use frr::Frr;
pub use lab::{Lab, LiveLink};
pub use nix::sys::signal::Signal;
pub use node::Node;
pub use packet::Packet;
pub use process::Process;
pub use report::{Counts, Event, Segment, Status};
pub use sandbox::{lab_folder, require_root, running_labs};
pub use topology::{
    Advertise, AreaKind, Host, Igp, Ip, Lan, Link, Offload, Router, Timers, Topology,
};
pub use traffic::{Delivery, Flow, Traffic, TrafficKind};
