//! Progress through the files, on standard error.

use std::{
    io::{IsTerminal, stderr},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use crate::auditor::Auditor;

const REDRAW: Duration = Duration::from_millis(250);
/// A log gets whole lines, and so fewer.
const LOG: Duration = Duration::from_secs(5);
const CLEAR_LINE: &str = "\r\x1b[K";

pub(crate) struct Progress {
    read: Arc<AtomicU64>,
    size: u64,
    terminal: bool,
    last: Instant,
    drawn: bool,
}

impl Progress {
    pub fn new(read: Arc<AtomicU64>, size: u64) -> Self {
        Self { read, size, terminal: stderr().is_terminal(), last: Instant::now(), drawn: false }
    }

    pub fn show(&mut self, auditor: &Auditor) {
        if self.last.elapsed() < if self.terminal { REDRAW } else { LOG } {
            return;
        }
        self.last = Instant::now();
        let counts = &auditor.counts;
        let routes = counts.table_routes + counts.announcements + counts.withdrawals;
        // A pipe has no size.
        let percent = (100 * self.read.load(Ordering::Relaxed)).checked_div(self.size);
        let percent = percent.map(|it| format!("{}%, ", it.min(100))).unwrap_or_default();
        let line = format!("Auditing: {percent}{routes} routes, now at {}", auditor.model.now);
        match self.terminal {
            true => eprint!("{CLEAR_LINE}{line}"),
            false => eprintln!("{line}"),
        }
        self.drawn = self.terminal;
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.drawn {
            eprint!("{CLEAR_LINE}");
        }
    }
}
