//! The chart and the whole product on a real cluster. Run with `e2e/run chart`.

mod chart;
mod gitops;
mod monitoring;
mod node_faults;
mod packaging;
mod prometheus;
mod security;
mod upgrade;
mod whole_path;
