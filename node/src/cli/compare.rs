//! `xashard admin compare`.
//!
//! A replica keeps no past states, so all are asked for an event that is still to come, and the
//! log is then filled up to it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use serde::Serialize;
use xashard_client::wire::{Admin, Answer, Checksum, Member, Request};
use xashard_client::{Code, Error};

use super::output::table;
use super::remote::Remote;

/// How far ahead to aim, in turn. An idle shard needs no lead, and a busy one overtakes a short one.
const LEADS: [u64; 5] = [0, 64, 512, 4096, 32_768];
/// Time for the requests to reach the replicas before the log is filled.
const HEAD_START: Duration = Duration::from_millis(200);
const MARKS_AT_ONCE: u64 = 64;

#[derive(Serialize)]
struct Compared {
    member: String,
    #[serde(flatten)]
    sum: Checksum,
}

pub async fn run(remote: &Remote) -> Result<()> {
    // A copy of a shard lists the original's members.
    let status = remote.endpoint.status().await?;
    ensure!(
        status.primary.is_some() || status.uid.is_none(),
        "{} knows no primary, so it may not know its shard's members: ask another replica",
        status.name
    );
    let mut result = compare(remote, LEADS[0]).await;
    for &lead in &LEADS[1..] {
        if result.as_ref().is_err_and(|error| matches!(error.code, Code::Invalid | Code::Protocol))
        {
            result = compare(remote, lead).await;
        }
    }
    let sums = result?;
    let first = &sums.first().context("this replica is blank: ask a member of the shard")?.sum;
    let rows = sums
        .iter()
        .map(|row| [row.member.clone(), row.sum.gtid.to_string(), row.sum.checksum.clone()]);
    remote.output.show(&sums, || table(["MEMBER", "GTID", "CHECKSUM"], rows))?;
    ensure!(
        sums.iter().all(|other| other.sum == *first),
        "the replicas differ: stop each, run `xashard verify` on its folder, and wipe the damaged one"
    );
    Ok(())
}

async fn compare(remote: &Remote, lead: u64) -> Result<Vec<Compared>, Error> {
    let members = remote.endpoint.status().await?.members;
    let asked = members.iter().map(async |member| remote.other(&member.url)?.status().await);
    let applied =
        try_join_all(asked).await?.iter().map(|status| status.applied).max().unwrap_or_default();
    let at = applied + lead;
    let sums = try_join_all(members.iter().map(|member| checksum(remote, member, at)));
    Ok(tokio::try_join!(sums, fill(remote, applied, at))?.0)
}

async fn checksum(remote: &Remote, member: &Member, at: u64) -> Result<Compared, Error> {
    let reply =
        remote.other(&member.url)?.call(Request::Admin(Admin::Checksum { at: Some(at) })).await?;
    Ok(Compared { member: member.name.clone(), sum: reply.try_into()? })
}

async fn fill(remote: &Remote, mut last: u64, up_to: u64) -> Result<(), Error> {
    if last < up_to {
        tokio::time::sleep(HEAD_START).await;
    }
    while last < up_to {
        let marks = (0..MARKS_AT_ONCE.min(up_to - last))
            .map(|_| remote.call::<Answer>(Request::Admin(Admin::Mark)));
        let events =
            try_join_all(marks).await?.into_iter().filter_map(|answer| Some(answer.gtid?.event));
        last = events.max().unwrap_or(up_to);
    }
    Ok(())
}
