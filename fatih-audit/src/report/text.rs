//! Findings and their summary, for people.

use std::io::{self, Write};

use crate::{
    auditor::Auditor,
    finding::{Finding, Routes, Severity, counted},
    time::span,
};

const WIDTH: usize = 92;
const INDENT: &str = "        ";

pub(crate) fn finding(out: &mut impl Write, finding: &Finding) -> io::Result<()> {
    let severity = finding.severity.name().to_uppercase();
    write!(out, "{severity:<8}{}  {}", finding.time, finding.kind)?;
    if let Some(routes) = &finding.routes {
        write!(out, "  {}  AS{}", routes.prefix, routes.suspect)?;
    }
    writeln!(out)?;
    paragraph(out, &finding.reason)?;
    paragraph(out, &extent(finding))?;
    writeln!(out)
}

/// Who saw it, and for how long.
pub(super) fn extent(finding: &Finding) -> String {
    let end = match finding.until {
        Some(until) => format!("Ended {until}, after {}.", span(until.since(finding.time))),
        None => "Not seen to end.".into(),
    };
    match &finding.routes {
        Some(routes) => {
            format!(
                "Seen by {}, first on path {}. {end}",
                counted(routes.peers, "peer"),
                path(routes)
            )
        }
        None => end,
    }
}

fn path(routes: &Routes) -> String {
    let mut words = Vec::new();
    crate::model::Path::encode(&mut words, &routes.path, routes.as_set.clone(), Vec::new());
    crate::model::Path::new(&words).to_string()
}

fn paragraph(out: &mut impl Write, text: &str) -> io::Result<()> {
    let mut line = String::new();
    for word in text.split(' ') {
        if !line.is_empty() && INDENT.len() + line.len() + word.len() > WIDTH {
            writeln!(out, "{INDENT}{}", line.trim_end())?;
            line.clear();
        }
        line.extend([word, " "]);
    }
    writeln!(out, "{INDENT}{}", line.trim_end())
}

/// What was read, in a sentence or two.
pub(super) fn input(auditor: &Auditor) -> String {
    let counts = &auditor.counts;
    let multicast = counts.passed_over.multicast;
    let mut text = format!(
        "Read {}, {} and {} from {}",
        counted(counts.table_routes + multicast[0], "table route"),
        counted(counts.announcements + multicast[1], "announcement"),
        counted(counts.withdrawals + multicast[2], "withdrawal"),
        counted(counts.peers, "peer"),
    );
    text += &match counts.began {
        Some(began) if began == auditor.model.now => format!(", at {began}."),
        Some(began) => format!(", {began} to {}.", auditor.model.now),
        None => ".".into(),
    };
    if multicast != [0; 3] {
        let routes = counted(multicast.iter().sum::<u64>(), "multicast route");
        text += &format!(" That includes {routes}, not audited.");
    }
    if counts.passed_over.records > 0 {
        let records = counted(counts.passed_over.records, "record");
        text += &format!(" Passed over {records} about other families, VRFs or routes sent.");
    }
    text
}

pub(crate) fn summary(auditor: &Auditor, findings: &[Finding], least: Severity) -> String {
    let mut lines = vec![input(auditor)];
    if auditor.model.first_table.is_none() && auditor.counts.announcements > 0 {
        lines.push(
            "There was no table, so only prefixes heard in these updates have a known holder."
                .into(),
        );
    }
    let changes = auditor.changes.counts.iter().map(|(it, count)| format!("{} {count}", it.name()));
    let changes = changes.collect::<Vec<_>>().join(", ");
    if !changes.is_empty() {
        lines.push(format!("Origin changes: {changes}."));
    }
    let ranking = auditor.reputations.ranking(auditor.model.now);
    let worst = ranking.iter().take(5).map(|(asn, score, _)| format!("AS{asn} {score:.2}"));
    if !ranking.is_empty() {
        lines.push(format!("Lowest reputations: {}.", worst.collect::<Vec<_>>().join(", ")));
    }
    for (prefix, filter) in &auditor.filters {
        lines.push(match filter.admitted().count() {
            0 => format!("The filter for {prefix} has no path yet, and protects nothing."),
            paths => format!("The filter for {prefix} allows {}.", counted(paths, "path")),
        });
    }
    let count = |severity| findings.iter().filter(|it| it.severity == severity).count();
    let [high, medium, low] = [Severity::High, Severity::Medium, Severity::Low].map(count);
    let hidden = findings.iter().any(|finding| finding.severity < least);
    let hint = if hidden { " (--severity low lists them all)" } else { "" };
    lines.push(format!("Findings: {high} high, {medium} medium, {low} low{hint}."));
    lines.join("\n") + "\n"
}
