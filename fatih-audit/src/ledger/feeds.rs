//! Findings about the BMP feeds themselves: a blind audit must say so.

use std::net::IpAddr;

use fatih_text::printable;

use crate::{
    finding::{Finding, Kind, Severity},
    time::{HOUR, Time},
};

#[derive(Default)]
pub(crate) struct Feeds {
    /// With whether each has changed since it was last taken.
    findings: Vec<(IpAddr, Finding, bool)>,
}

impl Feeds {
    pub fn lost(&mut self, now: Time, router: IpAddr, why: &str) {
        let reason = format!(
            "The BMP feed from {router} was lost: {}. Its routes go unchecked until it is back.",
            printable(why)
        );
        self.open(now, router, Kind::FeedLost, Severity::High, reason);
    }

    pub fn restored(&mut self, now: Time, router: IpAddr) {
        for (from, finding, changed) in &mut self.findings {
            if *from == router && finding.until.is_none() {
                (finding.until, *changed) = (Some(now), true);
            }
        }
    }

    /// Unreadable messages less than an hour apart are one finding.
    pub fn unreadable(&mut self, now: Time, router: IpAddr, why: &str) {
        let latest = (self.findings.iter_mut().rev())
            .find(|(from, finding, _)| *from == router && finding.kind == Kind::FeedDamaged)
            .and_then(|(_, finding, _)| finding.until.as_mut());
        if let Some(until) = latest.filter(|until| now.since(**until) < HOUR) {
            return *until = now;
        }
        let reason =
            format!("A BMP message from {router} was skipped, routes and all: {}.", printable(why));
        self.open(now, router, Kind::FeedDamaged, Severity::Medium, reason);
    }

    fn open(&mut self, time: Time, router: IpAddr, kind: Kind, severity: Severity, reason: String) {
        let id = Finding::id(time, format_args!("{router} {kind} {}", self.findings.len()));
        let until = (kind == Kind::FeedDamaged).then_some(time);
        let v = Finding::VERSION;
        let finding = Finding { v, id, time, until, kind, severity, reason, routes: None };
        self.findings.push((router, finding, true));
    }

    pub fn take_changed(&mut self) -> impl Iterator<Item = Finding> {
        let all = self.findings.iter_mut();
        all.filter_map(|(_, finding, changed)| std::mem::take(changed).then(|| finding.clone()))
    }

    pub fn findings(&self) -> impl Iterator<Item = Finding> {
        self.findings.iter().map(|(_, finding, _)| finding.clone())
    }

    pub fn forget(&mut self, before: Time) {
        self.findings.retain(|(_, finding, _)| finding.until.is_none_or(|end| end >= before));
    }
}
