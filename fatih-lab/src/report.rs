//! What an agent reports. Each type keeps its JSON, for the fields that it does not name.

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::Value;

/// Counts of wire packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct Counts {
    /// Sent into the segment.
    pub sent: u64,
    /// Received out of it.
    pub received: u64,
    /// Sent and never received.
    pub lost: u64,
    /// Received and never sent.
    pub fabricated: u64,
    /// Changed on the way.
    pub modified: u64,
    /// Overtaken within their flow.
    pub reordered: u64,
    /// Later than the segment's floor allows.
    pub delayed: u64,
}

/// One segment in a [`Status`].
#[derive(Clone, Debug, Deserialize)]
pub struct Segment {
    /// Its routers, in the direction of the traffic.
    pub path: Vec<String>,
    /// `starting`, `ok`, `suspected` or `blind`.
    pub state: String,
    /// How many rounds were judged.
    pub rounds: u64,
    /// The packets in those rounds.
    #[serde(flatten)]
    pub counts: Counts,
    /// All of it.
    #[serde(skip)]
    pub json: Value,
}

/// The output of `fatih status --json`.
#[derive(Clone, Debug, Deserialize)]
pub struct Status {
    /// Whether the hooks are attached and every reachable segment has finished a round.
    pub ready: bool,
    /// The share of transit traffic that is validated, once there has been some.
    pub coverage: Option<f64>,
    /// The segments that this router ends.
    pub segments: Vec<Segment>,
    /// The suspicions in force.
    pub suspicions: Vec<Value>,
    /// The responses in force.
    pub responses: Vec<Value>,
    /// All of it.
    #[serde(skip)]
    pub json: Value,
}

impl Status {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let json: Value = serde_json::from_str(text)?;
        let mut status = Self::deserialize(&json)?;
        for (index, segment) in status.segments.iter_mut().enumerate() {
            segment.json = json["segments"][index].clone();
        }
        Ok(Self { json, ..status })
    }

    /// The segment with exactly this path.
    pub fn segment(&self, path: &[&str]) -> Result<&Segment> {
        (self.segments.iter().find(|segment| segment.path == path))
            .with_context(|| format!("no segment {} in {}", path.join("-"), self.json))
    }
}

/// A line of the suspicion log. Fields that its kind of event lacks are empty.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Event {
    /// `suspicion`, `cleared`, `response`, `restored`, `blind` and so on.
    pub event: String,
    /// When it was logged, in RFC 3339.
    pub time: String,
    /// The suspicion that it is about.
    pub id: String,
    /// The router that raised the suspicion.
    pub reporter: String,
    /// The segments that it is about.
    pub segments: Vec<Vec<String>>,
    /// `loss`, `fabrication`, `modification` and so on.
    pub kinds: Vec<String>,
    /// The counts behind a suspicion.
    pub evidence: Counts,
    /// All of it.
    #[serde(skip)]
    pub json: Value,
}

impl Event {
    pub(crate) fn parse(line: &str) -> Result<Self> {
        let json: Value = serde_json::from_str(line)?;
        let event = Self::deserialize(&json)?;
        Ok(Self { json, ..event })
    }

    /// Whether one of its segments is exactly this path.
    pub fn names(&self, path: &[&str]) -> bool {
        self.segments.iter().any(|segment| segment == path)
    }

    /// Whether one of its segments includes this router.
    pub fn involves(&self, router: &str) -> bool {
        self.segments.iter().flatten().any(|name| name == router)
    }

    /// Whether this is one of its kinds.
    pub fn has_kind(&self, kind: &str) -> bool {
        self.kinds.iter().any(|own| own == kind)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reports_are_typed_and_keep_their_other_fields() {
        let status = Status::parse(
            r#"{"v":1,"ready":true,"coverage":0.998,"suspicions":[],"responses":[],"segments":
               [{"path":["r1","r2","r3"],"state":"ok","rounds":12,"sent":9,"lost":2,"rate":1}]}"#,
        )
        .unwrap();
        let segment = status.segment(&["r1", "r2", "r3"]).unwrap();
        assert_eq!((segment.counts.lost, segment.json["rate"].as_u64()), (2, Some(1)));
        assert!(status.segment(&["r3", "r2", "r1"]).is_err());

        let event = Event::parse(
            r#"{"event":"suspicion","segments":[["r1","r2","r3"]],"kinds":["loss"],"evidence":{"lost":20}}"#,
        )
        .unwrap();
        assert!(
            event.names(&["r1", "r2", "r3"]) && event.has_kind("loss") && !event.involves("r4")
        );
        assert_eq!(event.evidence.lost, 20);
    }
}
