//! A reputation for each AS, from the findings against it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    finding::{Finding, Severity},
    model::Asn,
    time::{DAY, Time},
};

const HALF_LIFE: u32 = 30 * DAY;
/// By then an offence has less than a thousandth of its weight.
const FORGOTTEN: u32 = 10 * HALF_LIFE;

/// Offences are kept by finding, so that auditing the same data twice does not punish twice.
#[derive(Default)]
pub(crate) struct Reputations(pub BTreeMap<Asn, BTreeMap<String, Offence>>);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Offence {
    time: Time,
    weight: f64,
}

impl Reputations {
    /// Low findings have innocent explanations, and cost nothing.
    pub fn record(&mut self, finding: &Finding) {
        let Some(routes) = &finding.routes else { return };
        let weight = match finding.severity {
            Severity::High => 1.0,
            Severity::Medium => 0.25,
            Severity::Low => return,
        };
        let offence = Offence { time: finding.time, weight };
        self.0.entry(routes.suspect).or_default().insert(finding.id.clone(), offence);
    }

    /// 1 with a clean record, 0.5 just after one high finding, and towards 0 with more.
    pub fn score(&self, asn: Asn, now: Time) -> f64 {
        let offences = self.0.get(&asn).into_iter().flat_map(BTreeMap::values);
        let faded =
            |it: &Offence| 0.5f64.powf(f64::from(now.since(it.time)) / f64::from(HALF_LIFE));
        let burden: f64 = offences.map(|offence| offence.weight * faded(offence)).sum();
        (1000.0 / (1.0 + burden)).round() / 1000.0
    }

    /// The ASes with findings against them and their number, the least reputable first.
    pub fn ranking(&self, now: Time) -> Vec<(Asn, f64, usize)> {
        let mut all: Vec<_> = self
            .0
            .iter()
            .map(|(&asn, offences)| (asn, self.score(asn, now), offences.len()))
            .collect();
        all.sort_by(|a, b| a.1.total_cmp(&b.1));
        all
    }

    pub fn expire(&mut self, now: Time) {
        self.0.retain(|_, offences| {
            offences.retain(|_, offence| now.since(offence.time) < FORGOTTEN);
            !offences.is_empty()
        });
    }
}
