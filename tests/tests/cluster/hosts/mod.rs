//! What real hosts do to a replica: its clock, its signals, its files and its log's reader.

mod logs;
mod neighbours;
mod settings;

use smr_tests::http_get;

/// The value of a series, if the replica at `port` answers and has it.
fn metric(port: u16, series: &str) -> Option<f64> {
    let (_, text) = http_get(port, "/metrics").ok()?;
    let value = |line: &str| line.strip_prefix(series)?.trim().parse().ok();
    text.lines().find_map(value)
}
