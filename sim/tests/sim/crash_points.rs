//! Runs a case once for each disk operation at which it can be cut short, and each way to cut it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use xashard_sim::{Fault, Node, Shard, simulate};

use crate::steps::shard;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Victim {
    /// The only member of its shard.
    Alone,
    Primary,
    Replica,
    /// The primary, and the others lose power as soon as the case goes on.
    PrimaryThenAll,
}

pub const ALL_VICTIMS: &[Victim] =
    &[Victim::Alone, Victim::Primary, Victim::Replica, Victim::PrimaryThenAll];

pub struct Crash {
    victim: Victim,
    fault: Fault,
    point: usize,
    armed: RefCell<Option<Node>>,
    has_struck: Cell<bool>,
}

impl Crash {
    /// From here on, the victim's crash points are counted.
    pub async fn arm(&self, shard: &Shard) {
        shard.settle().await;
        self.arm_at(&match self.victim {
            Victim::Replica => shard.replica().await,
            _ => shard.primary().await,
        });
    }

    pub fn arm_at(&self, node: &Node) {
        node.disk().arm(self.point, self.fault);
        self.armed.replace(Some(node.clone()));
    }

    /// If the fault has not struck yet, it does now. The victim recovers, and then loses power, so
    /// that what recovery has shown but not made durable is lost too.
    pub async fn recover(&self, shard: &Shard) {
        let node = self.armed.take().expect("the case armed a disk");
        self.has_struck.set(!node.disk().disarm());
        if node.is_up() {
            node.crash(self.fault);
        }
        if self.victim == Victim::PrimaryThenAll {
            shard.members().iter().for_each(|node| node.crash(Fault::PowerLoss));
        }
        shard.settle().await;
        node.crash(Fault::PowerLoss);
        shard.settle().await;
    }
}

/// Each run is given a new shard, whose replicas and log are audited after it.
pub fn at_every_crash_point(
    victims: &[Victim],
    case: impl AsyncFn(&Shard, &Crash) + Copy + 'static,
) {
    for (&victim, fault) in victims.iter().flat_map(|it| Fault::ALL.map(|fault| (it, fault))) {
        let strikes = |&point: &usize| {
            println!("{fault:?} of {victim:?} at point {point}");
            let crash = Rc::new(Crash {
                victim,
                fault,
                point,
                armed: None.into(),
                has_struck: false.into(),
            });
            simulate(point as u64, async move {
                let east = shard("east", if victim == Victim::Alone { 1 } else { 3 }).await;
                case(&east, &crash).await;
                east.settle().await;
                east.audit();
                crash.has_struck.get()
            })
        };
        assert!((0..).take_while(strikes).count() > 0, "the case never reaches the disk");
    }
}
