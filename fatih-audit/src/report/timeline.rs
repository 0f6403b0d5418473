//! Origin changes and the gravest findings along one time axis.

use std::collections::{BTreeMap, BTreeSet};

use super::map::class;
use crate::{
    checks::changes::OriginChange,
    finding::Finding,
    time::{HOUR, Time},
};

const LEFT: f64 = 250.0;
const WIDTH: f64 = 840.0;
const BARS: f64 = 90.0;
const ROW: f64 = 17.0;
const MOST_ROWS: usize = 40;
/// The axis is made of this many equal stretches, at most.
const STRETCHES: u32 = 140;

/// Time from left to right. Stretches in which nothing happened are left out, since data with a
/// gap of days would otherwise shrink to two stripes.
struct Axis {
    length: u32,
    /// The stretches that are drawn, by their number since 1970.
    drawn: Vec<u32>,
}

impl Axis {
    fn new(times: &BTreeSet<Time>) -> Self {
        let mut length = 1;
        loop {
            let mut drawn: Vec<u32> = Vec::new();
            for stretch in times.iter().map(|time| time.0 / length) {
                let next = drawn.last().map_or(stretch, |last| last + 1);
                let near = stretch.saturating_sub(next) <= (HOUR / length).max(3);
                drawn.extend(if near { next } else { stretch }..=stretch);
                if drawn.len() > STRETCHES as usize {
                    break;
                }
            }
            if drawn.len() <= STRETCHES as usize {
                return Self { length, drawn };
            }
            length += length / 4 + 1;
        }
    }

    fn step(&self) -> f64 {
        WIDTH / self.drawn.len() as f64
    }

    fn index(&self, time: Time) -> usize {
        self.drawn.partition_point(|stretch| *stretch < time.0 / self.length)
    }

    fn x(&self, time: Time) -> f64 {
        let within = f64::from(time.0 % self.length) / f64::from(self.length);
        LEFT + (self.index(time) as f64 + within) * self.step()
    }
}

/// `findings` has the gravest first. Those that last are drawn up to `end`.
pub(super) fn draw(changes: &[&OriginChange], findings: &[&Finding], end: Time) -> String {
    let findings = &findings[..findings.len().min(MOST_ROWS)];
    let ends = findings.iter().flat_map(|it| [it.time, it.until.unwrap_or(end)]);
    let axis = Axis::new(&changes.iter().map(|it| it.time).chain(ends).chain([end]).collect());
    let bottom = BARS + 20.0 + ROW * findings.len() as f64;
    let mut svg = bars(&axis, changes);

    let mut labelled = f64::MIN;
    for (index, stretch) in axis.drawn.iter().enumerate() {
        let x = LEFT + index as f64 * axis.step();
        if index > 0 && axis.drawn[index - 1] + 1 != *stretch {
            svg += &format!("<path class=\"gap\" d=\"M{x:.1} 0V{bottom}\"/>");
        }
        if x - labelled >= 135.0 && x < LEFT + WIDTH - 100.0 {
            labelled = x;
            let time = Time(stretch * axis.length).to_string()[..16].replace('T', " ");
            svg += &format!(
                "<path class=\"cell\" d=\"M{x:.1} 0V{}\"/><text x=\"{x:.1}\" y=\"{}\">{time}</text>",
                bottom + 3.0,
                bottom + 16.0
            );
        }
    }
    for (row, finding) in findings.iter().enumerate() {
        let y = BARS + 16.0 + ROW * row as f64;
        let x = axis.x(finding.time);
        let width = (axis.x(finding.until.unwrap_or(end)) - x).max(3.0);
        let label = (finding.routes.as_ref())
            .map_or(finding.kind.to_string(), |it| format!("{} AS{}", it.prefix, it.suspect));
        svg += &format!(
            "<a href=\"#f{}\" class=\"span {}\"><text x=\"{}\" y=\"{}\" text-anchor=\"end\">{label}\
             </text><rect x=\"{x:.1}\" y=\"{y}\" width=\"{width:.1}\" height=\"11\" rx=\"2\"/></a>",
            finding.id,
            finding.severity.name(),
            LEFT - 10.0,
            y + 10.0
        );
    }
    format!(
        "<svg viewBox=\"0 0 1100 {}\" role=\"group\" aria-label=\"Timeline\">{svg}</svg>",
        bottom + 24.0
    )
}

fn bars(axis: &Axis, changes: &[&OriginChange]) -> String {
    let mut stacks = vec![BTreeMap::<_, u32>::new(); axis.drawn.len()];
    for change in changes {
        *stacks[axis.index(change.time)].entry(change.change).or_default() += 1;
    }
    let tallest = stacks.iter().map(|stack| stack.values().sum::<u32>()).max().unwrap_or(0);
    let mut svg = format!(
        "<text x=\"{}\" y=\"{BARS}\" text-anchor=\"end\">origin changes, up to {tallest} a bar</text>",
        LEFT - 10.0
    );
    for (index, stack) in stacks.iter().enumerate() {
        let (x, mut y) = (LEFT + index as f64 * axis.step(), BARS);
        for (change, count) in stack {
            let height = BARS * f64::from(*count) / f64::from(tallest);
            y -= height;
            svg += &format!(
                "<rect class=\"block {}\" x=\"{x:.1}\" y=\"{y:.1}\" width=\"{:.1}\" height=\"{height:.1}\"/>",
                class(*change),
                axis.step() - 1.0
            );
        }
    }
    svg
}
