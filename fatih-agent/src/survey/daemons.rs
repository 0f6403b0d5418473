//! Follows ospfd, ospf6d and isisd, through their restarts.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use fatih_core::{identity::RouterId, policy::Addendum, topology::Database};
use tracing::{info, warn};

use crate::frr::{Daemon, Knowledge, Listed, Overview, Protocol, Reading, Systems, Vty};

/// A daemon that has been gone this long was switched off, and the others carry on alone.
const GIVEN_UP: Duration = Duration::from_secs(45);
/// Even with no sign of change the database is read this often, or less if that is slow.
const REREAD: Duration = Duration::from_secs(5);

const NOT_RUNNING: &str = "it is not running";
const IDLE: &str = "it has no instance with a router ID";

struct Followed {
    protocol: Protocol,
    connection: Option<Daemon>,
    /// The last overview, and when it was taken.
    overview: Option<(Overview, Instant)>,
    known: Knowledge,
    next_read: Instant,
    /// Why it cannot be read, and since when.
    trouble: Option<(String, Instant)>,
}

pub struct Daemons {
    router: RouterId,
    folder: PathBuf,
    daemons: [Followed; 3],
    /// The connection to zebra, and whether there ever was one. Without it no route is installed.
    zebra: (Option<Vty>, bool),
    /// How the database was last read.
    read_as: (Reading, Systems),
    /// What IS-IS adds to OSPF.
    isis: Knowledge,
    reported: Option<Database>,
}

impl Followed {
    fn read(
        &mut self,
        folder: &Path,
        router: RouterId,
        (reading, systems): &(Reading, Systems),
        prompted: bool,
    ) -> Result<()> {
        let connection = self
            .connection
            .take()
            .map_or_else(|| Daemon::connect(folder, self.protocol), |daemon| Ok(Some(daemon)));
        let mut daemon = connection?.context(NOT_RUNNING)?;
        let overview = daemon.overview()?.context(IDLE)?;
        ensure!(
            overview.router == router,
            "its router ID is {}, but the roster gives this router {router}",
            overview.router
        );
        let now = Instant::now();
        let same = self.overview.replace((overview.clone(), now)).is_some_and(|(last, then)| {
            // The age of the last computation falls behind the clock just when there was a new one.
            let expected = last.computed_ms.map(|age| age + (now - then).as_millis() as u64);
            let recomputed = expected
                .zip(overview.computed_ms)
                .is_some_and(|(expected, age)| age + 15 < expected);
            !recomputed
                && (last.signature, last.areas)
                    == (overview.signature.clone(), overview.areas.clone())
        });
        if !same || prompted || now >= self.next_read || self.trouble.is_some() {
            self.known = daemon.read(&overview, *reading, systems)?;
            self.next_read = now + REREAD.max(now.elapsed() * 200);
        }
        self.connection = Some(daemon);
        Ok(())
    }
}

impl Daemons {
    pub fn new(router: RouterId, folder: PathBuf) -> Self {
        let daemon = |protocol| Followed {
            protocol,
            connection: None,
            overview: None,
            known: Knowledge::default(),
            next_read: Instant::now(),
            trouble: None,
        };
        Self {
            router,
            folder,
            daemons: Protocol::ALL.map(daemon),
            zebra: (None, false),
            read_as: Default::default(),
            isis: Knowledge::default(),
            reported: None,
        }
    }

    /// Gives the database if it has changed. While a daemon is restarting, that is none. It is
    /// read only on a sign of change, of which being `prompted` is one.
    pub fn refresh(
        &mut self,
        read_as: (Reading, Systems),
        prompted: bool,
    ) -> Option<Option<Database>> {
        let prompted = std::mem::replace(&mut self.read_as, read_as) != self.read_as || prompted;
        for daemon in &mut self.daemons {
            let name = daemon.protocol.daemon();
            let used = !daemon.known.database.is_empty();
            match daemon.read(&self.folder, self.router, &self.read_as, prompted) {
                Ok(()) if daemon.trouble.take().is_some() => info!("following FRR's {name}"),
                Ok(()) => {}
                Err(error) => {
                    let (reason, since) = (
                        format!("{error:#}"),
                        daemon.trouble.as_ref().map_or_else(Instant::now, |t| t.1),
                    );
                    let news = daemon.trouble.as_ref().is_none_or(|trouble| trouble.0 != reason);
                    if news && (used || !matches!(&*reason, NOT_RUNNING | IDLE)) {
                        warn!("cannot follow FRR's {name}: {reason}");
                    }
                    daemon.trouble = Some((reason, since));
                    daemon.known.neighbours.clear();
                }
            }
        }
        let alive = self.daemons.iter().any(|daemon| daemon.trouble.is_none());
        for daemon in self
            .daemons
            .iter_mut()
            .filter(|d| alive && d.trouble.as_ref().is_some_and(|t| t.1.elapsed() > GIVEN_UP))
        {
            daemon.known = Knowledge::default();
        }
        let [ospf @ .., isis] = &self.daemons;
        let scopes = ospf.iter().flat_map(|daemon| daemon.known.database.keys());
        let in_ospf = BTreeSet::from_iter(scopes.map(|scope| scope.family));
        self.isis = match self.read_as.0 {
            Reading::Wire1 if !in_ospf.is_empty() => Knowledge::default(),
            _ => isis.known.clone().beside_ospf(&in_ospf),
        };
        let restarting = self
            .in_use()
            .any(|(daemon, known)| daemon.trouble.is_some() && !known.database.is_empty());
        let database = (self.zebra_runs() && alive && !restarting).then(|| self.database());
        (database != self.reported).then(|| {
            self.reported.clone_from(&database);
            database
        })
    }

    fn zebra_runs(&mut self) -> bool {
        let (connection, seen) = &mut self.zebra;
        *connection = connection
            .take()
            .filter(Vty::is_open)
            .or_else(|| Vty::connect(&self.folder, "zebra").ok().flatten());
        *seen |= connection.is_some();
        connection.is_some() || !*seen
    }

    /// Each daemon, with as much of what it knows as is used.
    fn in_use(&self) -> impl Iterator<Item = (&Followed, &Knowledge)> {
        self.daemons.iter().map(|daemon| match daemon.protocol {
            Protocol::Ospf(_) => (daemon, &daemon.known),
            Protocol::Isis => (daemon, &self.isis),
        })
    }

    pub fn database(&self) -> Database {
        self.in_use().flat_map(|(_, known)| known.database.clone()).collect()
    }

    pub fn neighbours(&self) -> impl Iterator<Item = (Protocol, &Listed)> {
        self.in_use()
            .flat_map(|(daemon, known)| known.neighbours.iter().map(|one| (daemon.protocol, one)))
    }

    /// Fills in what IS-IS adds to the statement.
    pub fn add_to(&self, addendum: &mut Addendum) {
        addendum.system = self.isis.system;
        addendum.lsp_interval = self.isis.lsp_interval.try_into().unwrap_or(u8::MAX);
    }

    pub fn problems(&self) -> Vec<String> {
        self.isis.problems.clone()
    }
}
