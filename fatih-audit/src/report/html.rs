//! The report as one page, with no scripts and nothing to fetch.

use std::cmp::Reverse;

use super::{escape, map, text, timeline};
use crate::{
    auditor::Auditor,
    finding::{Finding, Severity, counted},
};

const STYLE: &str = include_str!("report.css");
const MOST_FINDINGS: usize = 500;
const MOST_REPUTATIONS: usize = 20;

pub(crate) fn page(auditor: &Auditor, findings: &[Finding], damage: &[String]) -> String {
    let mut findings: Vec<_> = findings.iter().collect();
    findings.sort_by_key(|it| {
        (Reverse(it.severity), Reverse(it.routes.as_ref().map_or(usize::MAX, |it| it.peers)))
    });
    let of = |severity| -> Vec<_> {
        findings.iter().copied().filter(|finding| finding.severity == severity).collect()
    };
    let [high, medium, low] = [Severity::High, Severity::Medium, Severity::Low].map(of);
    let grave: Vec<_> = [&high, &medium]
        .into_iter()
        .flat_map(|it| it.iter().take(MOST_FINDINGS))
        .copied()
        .collect();
    let changes: Vec<_> = auditor.changes.latest.iter().collect();
    let now = auditor.model.now;

    let input = text::input(auditor);
    let damage: String = (damage.iter())
        .map(|it| format!("<p class=\"damage\">The input is incomplete. {}</p>", escape(it)))
        .collect();
    let maps =
        [false, true].map(|ipv6| map::draw(ipv6, changes.iter().copied(), &grave, now.day()));
    let maps: String = maps.into_iter().flatten().collect();
    let maps = if maps.is_empty() { "<p>No origin changed.</p>".into() } else { maps };
    let timeline = timeline::draw(&changes, &grave, now);
    let (legend, reputations) = (legend(auditor), reputations(auditor));
    let tiles = [("high", &high), ("medium", &medium), ("low", &low)].map(|(name, all)| {
        format!("<a class=\"tile {name}\" href=\"#{name}\"><b>{}</b> {name}</a>", all.len())
    });
    let tiles = tiles.concat();
    let [high, medium, low] =
        [("High", &high), ("Medium", &medium), ("Low", &low)].map(|(name, all)| list(name, all));
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>BGP audit, {now}</title>
<style>
{STYLE}</style>
</head>
<body>
<h1>BGP audit</h1>
<p class="note">{input}</p>
{damage}
<nav>{tiles}</nav>
{high}
<h2>Timeline</h2>
<p class="note">Times are UTC. A dashed line marks a time without events that is left out.</p>
{timeline}
<h2>Origin changes over the address space</h2>
<p class="note">Each pair of address bits picks a quarter of the square. A line joins a prefix that
changed hands to the AS number on the edge, so a fan of lines is one AS announcing much. Rings are
findings, and changes before the last day are dim.</p>
<div class="maps">{maps}{legend}</div>
{reputations}
{medium}
{low}
</body>
</html>
"#
    )
}

fn list(name: &str, findings: &[&Finding]) -> String {
    let class = name.to_lowercase();
    let mut html = format!("<h2 id=\"{class}\">{name} findings</h2>");
    if findings.is_empty() {
        return html + "<p class=\"note\">None.</p>";
    }
    let rows: String = findings.iter().take(MOST_FINDINGS).map(|finding| row(finding)).collect();
    let table = format!(
        "<table class=\"findings {class}\"><thead><tr><th scope=\"col\">Began</th>\
         <th scope=\"col\">Routes</th><th scope=\"col\">Reason</th></tr></thead>\
         <tbody>{rows}</tbody></table>"
    );
    if findings.len() > MOST_FINDINGS {
        html += &format!(
            "<p class=\"note\">These are the {MOST_FINDINGS} that most peers saw. \
             <code>--json</code> lists all {}.</p>",
            findings.len()
        );
    }
    match findings[0].severity {
        Severity::Low => html + &format!("<details><summary>Show</summary>{table}</details>"),
        _ => html + &table,
    }
}

fn row(finding: &Finding) -> String {
    let routes =
        finding.routes.as_ref().map(|it| format!("<b>{}</b><br>AS{}", it.prefix, it.suspect));
    format!(
        "<tr id=\"f{}\"><td>{}<br><small>{}</small></td><td>{}</td><td>{}<br><small>{}</small></td></tr>\n",
        finding.id,
        finding.time,
        finding.kind,
        routes.unwrap_or_default(),
        escape(&finding.reason),
        escape(&text::extent(finding)),
    )
}

fn legend(auditor: &Auditor) -> String {
    let changes = &auditor.changes;
    let rows = changes.counts.iter().map(|(change, count)| {
        format!(
            "<tr><td><span class=\"key {}\"></span>{}</td><td>{}</td><td class=\"number\">{count}</td></tr>",
            map::class(*change),
            change.name(),
            change.meaning()
        )
    });
    let rows: String = rows.collect();
    let caption = match changes.counts.values().sum::<u64>() {
        0 => return String::new(),
        all if all > changes.latest.len() as u64 => {
            format!("{all} changes; the last {} are drawn", changes.latest.len())
        }
        all => counted(all, "change"),
    };
    format!("<table><caption>{caption}</caption><tbody>{rows}</tbody></table>")
}

fn reputations(auditor: &Auditor) -> String {
    let ranking = auditor.reputations.ranking(auditor.model.now);
    let items = ranking.iter().take(MOST_REPUTATIONS).map(|(asn, score, findings)| {
        format!(
            "<li><b>AS{asn}</b> {score:.2} <small>{}</small></li>",
            counted(*findings, "finding")
        )
    });
    match items.collect::<String>() {
        items if items.is_empty() => items,
        items => format!("<h2>Lowest reputations</h2><ol class=\"ranking\">{items}</ol>"),
    }
}
