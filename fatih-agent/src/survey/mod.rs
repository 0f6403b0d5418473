//! Keeps track of FRR and the kernel, on a thread of its own so that neither can delay a round.

mod daemons;
mod links;
mod neighbours;
mod overrides;
mod refusals;
mod swaps;

use std::{
    collections::BTreeSet,
    os::fd::AsFd,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use fatih_core::{
    identity::RouterId,
    policy::Addendum,
    routing::Routing,
    topology::{Database, Statement},
};
pub use neighbours::{Attachment, Neighbour, Surroundings};
use nix::{
    poll::{PollFd, PollFlags, poll},
    time::ClockId,
};
use tokio::sync::watch;

use self::{daemons::Daemons, links::Links, neighbours::Neighbours, overrides::Overrides};
use crate::{
    frr::{Reading, Systems},
    kernel::{
        Netlink,
        monitor::{Changes, Monitor},
    },
};

/// How often FRR and the queues are looked at when the kernel announces nothing.
const INTERVAL_MS: u16 = 300;
/// Changes come in bursts, and this lets one finish.
const GATHER: Duration = Duration::from_millis(20);

/// What the survey found. Each part is there only if it may have changed.
pub struct Findings {
    /// The database, which is itself none while the IGP is down.
    pub database: Option<Option<Database>>,
    pub surroundings: Arc<Surroundings>,
    /// The router's addresses and overrides.
    pub statement: Option<Statement>,
    /// What it states beyond those. A first statement never comes without it.
    pub addendum: Option<Box<Addendum>>,
    /// What is wrong with the database now.
    pub problems: Vec<String>,
}

/// What the survey needs to know of the protocol.
#[derive(Clone, Default)]
pub struct Guidance {
    pub routing: Arc<Routing>,
    /// The survey's database that the routing reflects. It may leave parts of it out.
    pub database: Database,
    pub reading: Reading,
    pub systems: Systems,
    /// The interfaces whose arriving packets are seen at XDP alone.
    pub at_xdp: BTreeSet<u32>,
}

pub struct Survey {
    netlink: Netlink,
    monitor: Monitor,
    daemons: Daemons,
    neighbours: Neighbours,
    overrides: Overrides,
    links: Links,
    addendum: Addendum,
    guidance: watch::Receiver<Guidance>,
}

impl Survey {
    pub fn new(
        router: RouterId,
        vty_dir: PathBuf,
        guidance: watch::Receiver<Guidance>,
    ) -> Result<Self> {
        Ok(Self {
            netlink: Netlink::open().context("cannot open a netlink socket")?,
            monitor: Monitor::open().context("cannot listen for the kernel's route changes")?,
            daemons: Daemons::new(router, vty_dir),
            neighbours: Neighbours::default(),
            overrides: Overrides::new(router),
            links: Links::default(),
            addendum: Addendum::default(),
            guidance,
        })
    }

    /// Reports until `report` says that nobody listens.
    pub fn run(mut self, report: impl Fn(Findings) -> bool) -> Result<()> {
        let mut changes = Changes::default();
        changes.assume_all();
        loop {
            let began = Instant::now();
            let read_as = {
                let guidance = self.guidance.borrow();
                (guidance.reading, guidance.systems.clone())
            };
            let database = self.daemons.refresh(read_as, changes.topology);
            let (frr, worked) = (began.elapsed(), work()?);
            if !self.look(database, &std::mem::take(&mut changes), &report)? {
                return Ok(());
            }
            // With a large database, reading it must not take most of a core. A wait for the kernel
            // earns no rest: what held it up is news.
            std::thread::sleep((frr + (work()? - worked)).min(Duration::from_millis(500)));
            if poll(&mut [PollFd::new(self.monitor.as_fd(), PollFlags::POLLIN)], INTERVAL_MS)
                .is_ok_and(|ready| ready > 0)
            {
                std::thread::sleep(GATHER);
            }
            self.monitor.drain(&mut changes);
        }
    }

    fn look(
        &mut self,
        database: Option<Option<Database>>,
        changes: &Changes,
        report: impl Fn(Findings) -> bool,
    ) -> Result<bool> {
        let surroundings =
            self.neighbours.refresh(&mut self.netlink, self.daemons.neighbours(), changes);
        let surroundings = Arc::new(surroundings.context("cannot read the interfaces")?);
        if !report(Findings {
            database,
            surroundings: surroundings.clone(),
            statement: None,
            addendum: None,
            problems: self.daemons.problems(),
        }) {
            return Ok(false);
        }
        // The routes can be many, so the news of the topology does not wait for them.
        let guidance = self.guidance.borrow().clone();
        let statement = self.overrides.refresh(
            &mut self.netlink,
            &self.daemons.database(),
            &guidance,
            &surroundings,
            changes,
        );
        let statement = statement.context("cannot read the routes")?;
        let links = self.links.refresh(&mut self.netlink, &surroundings);
        let mut addendum = self.overrides.add_to(links.context("cannot read the queues")?);
        self.daemons.add_to(&mut addendum);
        if statement.is_none() && addendum == self.addendum {
            return Ok(true);
        }
        self.addendum.clone_from(&addendum);
        Ok(report(Findings {
            database: None,
            surroundings,
            statement,
            addendum: Some(addendum.into()),
            problems: self.daemons.problems(),
        }))
    }
}

/// The processor time that this thread has had.
fn work() -> Result<Duration> {
    Ok(ClockId::CLOCK_THREAD_CPUTIME_ID.now().context("cannot read a clock")?.into())
}
