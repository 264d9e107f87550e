//! `xashard status`.

use anyhow::Result;
use xashard_client::wire::{FullStatus, PreparedSummary, Status};

use super::output::{age, or_dash, table};
use super::remote::Remote;

pub async fn run(remote: &Remote) -> Result<()> {
    show(remote, &remote.endpoint.full_status().await?)
}

pub fn show(remote: &Remote, status: &FullStatus) -> Result<()> {
    remote.output.show(status, || describe(status))
}

fn describe(status: &FullStatus) -> String {
    let Status { shard, name, role, term, applied, checkpoint, first_retained, .. } =
        &status.status;
    let Some(uid) = &status.uid else {
        return format!(
            "{name} of shard {shard} is blank: form the shard with `xashard admin init`, or add it with `xashard admin members`"
        );
    };
    let members = status.members.iter().map(|member| {
        let reachable = member.reachable.map(|reachable| if reachable { "yes" } else { "NO" });
        [
            member.name.clone(),
            member.role.to_string(),
            or_dash(member.lag),
            or_dash(reachable),
            member.url.clone(),
        ]
    });
    [
        format!("shard     {shard}, uid {uid}"),
        format!(
            "level     {}; this replica supports up to {}",
            status.level, status.supported_level
        ),
        format!("replica   {name}, {role}, {}", if status.ready { "ready" } else { "NOT READY" }),
        format!("primary   {}, term {term}", status.primary.as_deref().unwrap_or("NONE")),
        format!(
            "events    applied {applied}, checkpoint {checkpoint}, retained from {first_retained}"
        ),
        format!(
            "prepared  with a home {}, external {}",
            prepared(&status.prepared),
            prepared(&status.prepared_external)
        ),
        format!(
            "branches  open {}, heuristic {}, lock waiters {}",
            status.open_branches, status.heuristic_branches, status.lock_waiters
        ),
        format!("disk      {}", if status.disk_low { "LOW: new writes are refused" } else { "ok" }),
        String::new(),
        table(["MEMBER", "ROLE", "LAG", "REACHABLE", "URL"], members),
    ]
    .join("\n")
}

fn prepared(summary: &PreparedSummary) -> String {
    match summary.count {
        0 => "0".into(),
        count => format!("{count} (oldest {})", age(summary.oldest_age_ms)),
    }
}
