//! Changing the members one at a time: a new one joins as a learner and votes only when it is up to date.

use anyhow::Result;
use xashard_client::wire::{MemberId, Progress, WantedMember};

use crate::consensus::{Consensus, Health};
use crate::format::{Member, Membership};

#[derive(Debug, PartialEq)]
enum Step {
    Done,
    Wait(String),
    /// Add this member, or replace the one of its id.
    Set(Member),
    Remove(Member),
    /// The primary itself is unwanted, and one of these must take over.
    HandOver(Vec<MemberId>),
}

fn next_step(
    members: &[Member],
    wanted: &[WantedMember],
    primary: MemberId,
    health: impl Fn(MemberId) -> Health,
) -> Step {
    let fits = |member: &Member, wish: &WantedMember| {
        wish.id.map_or(wish.name == member.name, |id| id == member.id)
    };
    let (kept, unwanted): (Vec<&Member>, Vec<&Member>) =
        members.iter().partition(|member| wanted.iter().any(|wish| fits(member, wish)));
    // Dropping one that gives no vote can only make a majority easier to find.
    if let Some(useless) =
        unwanted.iter().find(|member| !member.voter || health(member.id) == Health::Unreachable)
    {
        return Step::Remove((*useless).clone());
    }
    let mut waiting_for = None;
    for wish in wanted {
        let (name, url) = (wish.name.clone(), wish.url.clone());
        // While a volume is being replaced, a name alone may fit two members.
        let mut fitting = members.iter().filter(|member| fits(member, wish));
        match (fitting.next().filter(|_| fitting.next().is_none()), wish.id) {
            (None, Some(id)) => return Step::Set(Member { id, name, url, voter: false }),
            (None, None) => waiting_for = Some(format!("waiting for {name} to answer")),
            (Some(member), _) if member.name != name || member.url != url => {
                return Step::Set(Member { name, url, ..*member });
            }
            (Some(member), _) if member.voter => {}
            (Some(member), _) if health(member.id) == Health::UpToDate => {
                return Step::Set(Member { voter: true, ..member.clone() });
            }
            (Some(_), _) => waiting_for = Some(format!("waiting for learner {name} to catch up")),
        }
    }
    if let Some(message) = waiting_for {
        return Step::Wait(message);
    }
    if unwanted.is_empty() {
        return Step::Done;
    }
    if kept.iter().filter(|member| health(member.id) == Health::UpToDate).count() <= kept.len() / 2
    {
        return Step::Wait(
            "waiting for a majority of the members that stay to be up to date".into(),
        );
    }
    match unwanted.iter().find(|member| member.id != primary) {
        Some(member) => Step::Remove((*member).clone()),
        None => Step::HandOver(kept.iter().map(|member| member.id).collect()),
    }
}

/// What came of one request.
pub enum Taken {
    /// Nothing was changed. What it says holds only if this replica is still the primary.
    Nothing(Progress),
    /// With the change in words.
    Change(String),
    /// The primary's role must first move to one of these.
    HandOver(Vec<MemberId>),
}

/// Takes the next step toward the wanted members, on the primary.
pub fn take_step(
    consensus: &mut Consensus,
    membership: &Membership,
    wanted: &[WantedMember],
) -> Result<Taken> {
    let wait = |message: String| Ok(Taken::Nothing(Progress { done: false, message }));
    if !consensus.takes_change_of_members() {
        return wait("waiting for the last change to commit".into());
    }
    let mut next = membership.clone();
    let step = next_step(&membership.members, wanted, consensus.id(), |id| consensus.health(id));
    let (changed, message) = match step {
        Step::Wait(message) => return wait(message),
        Step::HandOver(among) => return Ok(Taken::HandOver(among)),
        Step::Done if membership.forming > 0 => {
            next.forming = 0;
            (consensus.id(), "opening the shard for writes".into())
        }
        Step::Done if can_elect_without_primary(consensus, membership) => {
            let message = "the members are as wanted".into();
            return Ok(Taken::Nothing(Progress { done: true, message }));
        }
        Step::Done => {
            consensus.spread_members()?;
            return wait("waiting for the voters to record who the members are".into());
        }
        Step::Set(member) => {
            let role = if member.voter { "voter" } else { "learner" };
            let change = (member.id, format!("making {} a {role} at {}", member.name, member.url));
            next.members.retain(|other| other.id != member.id);
            next.members.push(member);
            next.members.sort_by(|a, b| a.name.cmp(&b.name));
            if next.voters().count() >= next.forming {
                next.forming = 0;
            }
            change
        }
        Step::Remove(member) => {
            next.members.retain(|other| other.id != member.id);
            (member.id, format!("removing {} ({})", member.name, member.id))
        }
    };
    consensus.change_members(changed, next)?;
    Ok(Taken::Change(message))
}

/// A voter that is down is not waited for. Once a majority knows the members, any other majority
/// holds one who does, and whose log is long enough to win.
fn can_elect_without_primary(consensus: &Consensus, membership: &Membership) -> bool {
    let majority = membership.voters().count() / 2 + 1;
    let others = membership.voters().map(|voter| voter.id).filter(|&id| id != consensus.id());
    let (knowing, unaware): (Vec<_>, Vec<_>) = others.partition(|&id| consensus.knows_members(id));
    let are_down = unaware.iter().all(|&id| consensus.health(id) == Health::Unreachable);
    knowing.len() + usize::from(are_down) >= majority
}

#[cfg(test)]
mod tests {
    use super::Health::{Lagging, Unreachable, UpToDate};
    use super::*;

    fn member(id: u64, name: &str, voter: bool) -> Member {
        Member { id: MemberId(id), name: name.into(), url: name.into(), voter }
    }

    fn step(members: &[Member], wanted: &[(&str, Option<u64>)], health: &[Health]) -> Step {
        let wanted: Vec<_> = wanted
            .iter()
            .map(|&(name, id)| WantedMember {
                name: name.into(),
                url: name.into(),
                id: id.map(MemberId),
            })
            .collect();
        next_step(members, &wanted, MemberId(1), |id| health[id.0 as usize - 1])
    }

    #[test]
    fn a_replaced_volume_joins_as_a_learner_and_votes_when_up_to_date() {
        let (a, b) = (member(1, "a", true), member(2, "b", true));
        let wanted = [("a", Some(1)), ("b", Some(2)), ("c", Some(4))];
        let health = |new| [UpToDate, UpToDate, Unreachable, new];
        assert_eq!(
            step(&[a.clone(), b.clone(), member(3, "c", true)], &wanted, &health(Unreachable)),
            Step::Remove(member(3, "c", true))
        );
        assert_eq!(
            step(&[a.clone(), b.clone()], &wanted, &health(Unreachable)),
            Step::Set(member(4, "c", false))
        );
        let joined = [a, b, member(4, "c", false)];
        assert!(matches!(step(&joined, &wanted, &health(Lagging)), Step::Wait(_)));
        assert_eq!(step(&joined, &wanted, &health(UpToDate)), Step::Set(member(4, "c", true)));
    }

    #[test]
    fn a_member_that_does_not_answer_stays() {
        let members = [member(1, "a", true), member(2, "b", true), member(3, "c", true)];
        assert_eq!(
            step(
                &members,
                &[("a", Some(1)), ("b", Some(2)), ("c", None)],
                &[UpToDate, UpToDate, Unreachable]
            ),
            Step::Done
        );
    }

    #[test]
    fn a_silent_name_with_two_members_is_not_done() {
        let members = [member(1, "a", true), member(2, "b", true), member(3, "b", true)];
        let step =
            step(&members, &[("a", Some(1)), ("b", None)], &[UpToDate, Unreachable, Lagging]);
        assert_eq!(step, Step::Wait("waiting for b to answer".into()));
    }

    #[test]
    fn scaling_down_keeps_a_live_majority_and_moves_the_primary_last() {
        let members = [member(1, "a", true), member(2, "b", true), member(3, "c", true)];
        assert!(matches!(
            step(&members, &[("c", None)], &[UpToDate, UpToDate, Unreachable]),
            Step::Wait(_)
        ));
        assert_eq!(
            step(&members, &[("c", None)], &[UpToDate; 3]),
            Step::Remove(member(2, "b", true))
        );
        assert_eq!(
            step(&[members[0].clone(), members[2].clone()], &[("c", None)], &[UpToDate; 3]),
            Step::HandOver(vec![MemberId(3)])
        );
    }
}
