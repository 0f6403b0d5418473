//! What isisd's running configuration means for responses.

/// Why no metric is raised. A narrow one ends at 63, and a path that passes 1,023 is dropped.
pub const NARROW: &str = "IS-IS has narrow metrics, which cannot be raised safely; set `metric-style wide` on every router";

/// The seconds that isisd leaves between two LSPs unless it is told otherwise.
const USUAL_GENERATION_INTERVAL: u32 = 30;

pub fn has_wide_metrics(running: &str) -> bool {
    !running
        .lines()
        .any(|line| matches!(line.trim(), "metric-style narrow" | "metric-style transition"))
}

/// The most seconds for which isisd may keep a change to itself, at a level that it is at.
pub fn generation_interval(running: &str) -> u32 {
    let lines = || running.lines().map(str::trim);
    let at = |level: &str| {
        // FRR prints the command as a part of `lsp-timers`, with a level only where they differ.
        let set = lines().filter_map(|line| line.strip_prefix("lsp-timers "));
        let mut seconds = set.filter_map(|rest| {
            let rest = rest.trim_start_matches(level).trim_start().strip_prefix("gen-interval ")?;
            rest.split(' ').next()?.parse().ok()
        });
        seconds.next().unwrap_or(USUAL_GENERATION_INTERVAL)
    };
    match lines().find_map(|line| line.strip_prefix("is-type ")) {
        Some("level-1") => at("level-1"),
        Some("level-2-only") => at("level-2"),
        _ => at("level-1").max(at("level-2")),
    }
}
