//! Chooses each shard's last event in a snapshot, so that no event in it rests on one outside.

use std::collections::{BTreeMap, BTreeSet};

use xashard_client::{Code, Error, Gtid};

use crate::feed::{Cursor, Position};
use crate::txn::{Links, Mark};

/// What each shard has said, by its name.
pub type Reports = BTreeMap<String, (Mark, Links)>;

/// Each shard's last event.
pub type Cut<'a> = BTreeMap<&'a str, u64>;

pub struct Dependencies<'a> {
    reports: &'a Reports,
    /// By the branch that it covers: the home and event of each decision that was recorded.
    decided_at: BTreeMap<&'a Gtid, (&'a str, u64)>,
    /// The branches that were decided before their homes began to record.
    decided_earlier: BTreeSet<&'a Gtid>,
}

impl<'a> Dependencies<'a> {
    pub fn new(reports: &'a Reports) -> Self {
        let mut decided_at = BTreeMap::new();
        for (home, (_, links)) in reports {
            for (event, covered) in &links.decisions {
                decided_at.extend(covered.iter().map(|branch| (&branch.gtid, (&**home, *event))));
            }
        }
        let covered = reports.values().flat_map(|(_, links)| &links.covered);
        let decided_earlier = covered.filter(|gtid| !decided_at.contains_key(gtid)).collect();
        Self { reports, decided_at, decided_earlier }
    }

    /// The shards that these have shared transactions with, and that did not report.
    pub fn outsiders(&self) -> BTreeSet<&'a str> {
        let partners = self.reports.values().flat_map(|(mark, links)| {
            let branches = mark.prepared.iter().chain(links.commits.iter().map(|(_, it)| it));
            let participants = links.decisions.iter().flat_map(|(_, covered)| covered);
            branches.map(|it| &*it.home.shard).chain(participants.map(|it| &*it.shard))
        });
        partners.filter(|shard| !self.reports.contains_key(*shard)).collect()
    }

    /// That a home has no decision shows that there is none only if neither shard has lost events.
    pub fn check_outcomes_are_known(&self) -> Result<(), Error> {
        for (shard, (mark, _)) in self.reports {
            for branch in &mark.prepared {
                let is_of_present_uids = branch.gtid.uid == mark.last.uid
                    && branch.home.uid == *self.reports[&branch.home.shard].0.last.uid;
                if !is_of_present_uids && !self.is_decided(&branch.gtid) {
                    let home = &branch.home.shard;
                    return Err(Error::new(
                        Code::Protocol,
                        format!(
                            "a branch of shard {shard} is in doubt, since that or its home {home} was restored or replaced: find it with `xashard resolve`, and force its outcome"
                        ),
                    ));
                }
            }
        }
        Ok(())
    }

    /// By the clocks if they agree well enough, and else from the marks.
    pub fn cut(&self) -> Option<Cut<'a>> {
        let start = |event: fn(&Mark, &Links) -> u64| {
            self.reports
                .iter()
                .map(|(shard, (mark, links))| (&**shard, event(mark, links)))
                .collect()
        };
        self.complete(start(|mark, links| mark.last.event.max(links.timely)))
            .or_else(|| self.complete(start(|mark, _| mark.last.event)))
    }

    /// The branches of `shard` whose transactions are in the snapshot.
    pub fn committed(&self, shard: &str, cut: &Cut<'_>) -> Vec<Gtid> {
        let (mark, _) = &self.reports[shard];
        let recorded = self.decided_at.iter().filter(|(_, (home, event))| *event <= cut[home]);
        let all = recorded.map(|(gtid, _)| *gtid).chain(self.decided_earlier.iter().copied());
        let older_uids = BTreeSet::from_iter(mark.prepared.iter().map(|branch| &branch.gtid.uid));
        all.filter(|it| it.uid == mark.last.uid || older_uids.contains(&it.uid)).cloned().collect()
    }

    pub fn cursor(&self, cut: &Cut<'_>) -> Cursor {
        let position = |(shard, (mark, links)): (&String, &(Mark, Links))| {
            let (mut position, committed) =
                (Position::new(&mark.last.uid, cut[&**shard]), self.committed(shard, cut));
            let at_mark = BTreeSet::from_iter(mark.prepared.iter().map(|branch| branch.gtid.event));
            let events = committed.iter().map(|gtid| gtid.event);
            position
                .decided
                .extend(events.filter(|event| at_mark.contains(event) || *event > mark.last.event));
            for (_, branch) in between(&links.commits, 0, position.event) {
                position.decided.remove(&branch.gtid.event);
            }
            (shard.clone(), position)
        };
        Cursor(self.reports.iter().map(position).collect())
    }

    fn is_decided(&self, branch: &Gtid) -> bool {
        self.decided_at.contains_key(branch) || self.decided_earlier.contains(branch)
    }

    /// Moves `cut` on until it holds all that it rests on. `None` if that leads past the reports.
    fn complete(&self, mut cut: Cut<'a>) -> Option<Cut<'a>> {
        // Each shard's events up to here have been followed.
        let mut followed = Cut::from_iter(cut.keys().map(|shard| (*shard, 0)));
        while let Some((&shard, &to)) = cut.iter().find(|(shard, to)| followed[*shard] < **to) {
            let from = followed.insert(shard, to)?;
            let (mark, links) = &self.reports[shard];
            if to > links.last {
                return None;
            }
            let mut require = |shard: &'a str, event: u64| {
                cut.entry(shard).and_modify(|last| *last = event.max(*last));
            };
            // A decision rests on its participants' prepares.
            for branch in
                between(&links.decisions, from, to).iter().flat_map(|(_, covered)| covered)
            {
                if branch.gtid.uid == self.reports[&branch.shard].0.last.uid {
                    require(&branch.shard, branch.gtid.event);
                }
            }
            // A participant's commit rests on the decision.
            for (event, branch) in between(&links.commits, from, to) {
                match self.decided_at.get(&branch.gtid) {
                    Some(&(home, decision)) => require(home, decision),
                    // A commit up to the mark was decided before its home gave its record. It is
                    // not in that, so it was decided before the home began to record.
                    None if *event <= mark.last.event || self.is_decided(&branch.gtid) => {}
                    None => return None,
                }
            }
        }
        Some(cut)
    }
}

/// Those after event `from`, up to event `to`.
fn between<T>(by_event: &[(u64, T)], from: u64, to: u64) -> &[(u64, T)] {
    let place = |last: u64| by_event.partition_point(|(event, _)| *event <= last);
    &by_event[place(from)..place(to)]
}
