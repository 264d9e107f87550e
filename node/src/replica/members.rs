//! Changing the members one at a time: a new one joins as a learner and votes only when it is up to date.

use anyhow::Result;
use raft::eraftpb::{ConfChange, ConfChangeType};
use xashard_client::wire::{MemberId, Progress, WantedMember};

use super::Replica;
use crate::format::{Event, Member, Membership, encode};
use crate::txn::Ticket;

#[derive(Debug, PartialEq)]
enum Step {
    Done,
    Wait(String),
    /// Add this seat, or replace the one of its id.
    Set(Member),
    Remove(Member),
    /// The primary itself is unwanted, and one of these must take over.
    HandOver(Vec<MemberId>),
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Health {
    Unreachable,
    Lagging,
    UpToDate,
}

fn next_step(
    seats: &[Member],
    wanted: &[WantedMember],
    primary: MemberId,
    health: impl Fn(MemberId) -> Health,
) -> Step {
    let fits = |seat: &Member, member: &WantedMember| {
        member.id.map_or(member.name == seat.name, |id| id == seat.id)
    };
    let (kept, unwanted): (Vec<&Member>, Vec<&Member>) =
        seats.iter().partition(|seat| wanted.iter().any(|member| fits(seat, member)));
    // Dropping one that gives no vote can only make a majority easier to find.
    if let Some(useless) =
        unwanted.iter().find(|seat| !seat.voter || health(seat.id) == Health::Unreachable)
    {
        return Step::Remove((*useless).clone());
    }
    let mut waiting_for = None;
    for member in wanted {
        let (name, url) = (member.name.clone(), member.url.clone());
        // While a volume is being replaced, a name alone may fit two seats.
        let mut fitting = seats.iter().filter(|seat| fits(seat, member));
        match (fitting.next().filter(|_| fitting.next().is_none()), member.id) {
            (None, Some(id)) => return Step::Set(Member { id, name, url, voter: false }),
            (None, None) => waiting_for = Some(format!("waiting for {name} to answer")),
            (Some(seat), _) if seat.name != name || seat.url != url => {
                return Step::Set(Member { name, url, ..*seat });
            }
            (Some(seat), _) if seat.voter => {}
            (Some(seat), _) if health(seat.id) == Health::UpToDate => {
                return Step::Set(Member { voter: true, ..seat.clone() });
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
    if kept.iter().filter(|seat| health(seat.id) == Health::UpToDate).count() <= kept.len() / 2 {
        return Step::Wait(
            "waiting for a majority of the members that stay to be up to date".into(),
        );
    }
    match unwanted.iter().find(|seat| seat.id != primary) {
        Some(seat) => Step::Remove((*seat).clone()),
        None => Step::HandOver(kept.iter().map(|seat| seat.id).collect()),
    }
}

impl Replica {
    pub(super) fn change_members(&mut self, ticket: Ticket, wanted: &[WantedMember]) -> Result<()> {
        let membership = self.state.ledger.membership.clone();
        let health = |id: MemberId| match id {
            _ if self.is_up_to_date(id) => Health::UpToDate,
            _ if self.is_reachable(id.0) => Health::Lagging,
            _ => Health::Unreachable,
        };
        let step = match next_step(&membership.members, wanted, self.id(), health) {
            _ if self.raft.raft.has_pending_conf() || self.raft.raft.lead_transferee.is_some() => {
                Step::Wait("waiting for the last change to commit".into())
            }
            step => step,
        };
        let done = step == Step::Done && membership.forming == 0;
        let message = match step {
            Step::Done if done => "the members are as wanted".into(),
            Step::Done => {
                self.propose_members(
                    ConfChangeType::AddNode,
                    self.id(),
                    Membership { forming: 0, ..membership },
                )?;
                "opening the shard for writes".into()
            }
            Step::Wait(message) => message,
            Step::Set(seat) => self.set_seat(membership, seat)?,
            Step::Remove(seat) => {
                let members =
                    membership.members.into_iter().filter(|other| other.id != seat.id).collect();
                self.propose_members(
                    ConfChangeType::RemoveNode,
                    seat.id,
                    Membership { members, ..membership },
                )?;
                format!("removing {} ({})", seat.name, seat.id)
            }
            Step::HandOver(among) => {
                self.best_successor(&among)
                    .into_iter()
                    .for_each(|to| self.begin_switchover(None, to));
                format!("moving the primary's role off {}", self.config.name)
            }
        };
        if let Some(primary) = &mut self.primary {
            primary.answer_once_confirmed(ticket, Ok(Progress { done, message }.into()));
        }
        Ok(())
    }

    fn set_seat(&mut self, mut membership: Membership, seat: Member) -> Result<String> {
        let (change, role) = if seat.voter {
            (ConfChangeType::AddNode, "voter")
        } else {
            (ConfChangeType::AddLearnerNode, "learner")
        };
        let (id, message) = (seat.id, format!("making {} a {role} at {}", seat.name, seat.url));
        membership.members.retain(|other| other.id != id);
        membership.members.push(seat);
        membership.members.sort_by(|a, b| a.name.cmp(&b.name));
        if membership.voters().count() >= membership.forming {
            membership.forming = 0;
        }
        self.propose_members(change, id, membership).map(|()| message)
    }

    fn propose_members(
        &mut self,
        change_type: ConfChangeType,
        id: MemberId,
        membership: Membership,
    ) -> Result<()> {
        let change = ConfChange { change_type, node_id: id.0, ..ConfChange::default() };
        Ok(self.raft.propose_conf_change(encode(&Event::Members(membership)), change)?)
    }
}

#[cfg(test)]
mod tests {
    use super::Health::{Lagging, Unreachable, UpToDate};
    use super::*;

    fn seat(id: u64, name: &str, voter: bool) -> Member {
        Member { id: MemberId(id), name: name.into(), url: name.into(), voter }
    }

    fn step(seats: &[Member], wanted: &[(&str, Option<u64>)], health: &[Health]) -> Step {
        let wanted: Vec<_> = wanted
            .iter()
            .map(|&(name, id)| WantedMember {
                name: name.into(),
                url: name.into(),
                id: id.map(MemberId),
            })
            .collect();
        next_step(seats, &wanted, MemberId(1), |id| health[id.0 as usize - 1])
    }

    #[test]
    fn a_replaced_volume_joins_as_a_learner_and_votes_when_up_to_date() {
        let (a, b) = (seat(1, "a", true), seat(2, "b", true));
        let wanted = [("a", Some(1)), ("b", Some(2)), ("c", Some(4))];
        let health = |new| [UpToDate, UpToDate, Unreachable, new];
        assert_eq!(
            step(&[a.clone(), b.clone(), seat(3, "c", true)], &wanted, &health(Unreachable)),
            Step::Remove(seat(3, "c", true))
        );
        assert_eq!(
            step(&[a.clone(), b.clone()], &wanted, &health(Unreachable)),
            Step::Set(seat(4, "c", false))
        );
        let joined = [a, b, seat(4, "c", false)];
        assert!(matches!(step(&joined, &wanted, &health(Lagging)), Step::Wait(_)));
        assert_eq!(step(&joined, &wanted, &health(UpToDate)), Step::Set(seat(4, "c", true)));
    }

    #[test]
    fn a_member_that_does_not_answer_stays() {
        let seats = [seat(1, "a", true), seat(2, "b", true), seat(3, "c", true)];
        assert_eq!(
            step(
                &seats,
                &[("a", Some(1)), ("b", Some(2)), ("c", None)],
                &[UpToDate, UpToDate, Unreachable]
            ),
            Step::Done
        );
    }

    #[test]
    fn a_silent_name_with_two_seats_is_not_done() {
        let seats = [seat(1, "a", true), seat(2, "b", true), seat(3, "b", true)];
        let step = step(&seats, &[("a", Some(1)), ("b", None)], &[UpToDate, Unreachable, Lagging]);
        assert_eq!(step, Step::Wait("waiting for b to answer".into()));
    }

    #[test]
    fn scaling_down_keeps_a_live_majority_and_moves_the_primary_last() {
        let seats = [seat(1, "a", true), seat(2, "b", true), seat(3, "c", true)];
        assert!(matches!(
            step(&seats, &[("c", None)], &[UpToDate, UpToDate, Unreachable]),
            Step::Wait(_)
        ));
        assert_eq!(step(&seats, &[("c", None)], &[UpToDate; 3]), Step::Remove(seat(2, "b", true)));
        assert_eq!(
            step(&[seats[0].clone(), seats[2].clone()], &[("c", None)], &[UpToDate; 3]),
            Step::HandOver(vec![MemberId(3)])
        );
    }
}
