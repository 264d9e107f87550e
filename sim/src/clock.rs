//! Simulated time, and the tasks that wait for it. It jumps from one event to the next.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::executor::{LocalPool, LocalSpawner};
use futures::future::{Either, Map, select};
use futures::task::LocalSpawnExt;

/// Microseconds in a millisecond.
pub const MS: u64 = 1_000;
const EPOCH_MS: u64 = 1_800_000_000_000;
const GIVE_UP_MS: u64 = 60_000;
const LOOK_EVERY_MS: u64 = 20;

struct Agenda {
    /// By time, then by the order in which they were planned.
    events: BTreeMap<(u64, u64), Box<dyn FnOnce()>>,
    planned: u64,
    spawner: LocalSpawner,
}

thread_local! {
    static AGENDA: RefCell<Option<Agenda>> = const { RefCell::new(None) };
    static NOW_US: Cell<u64> = const { Cell::new(0) };
    static TRACING: Cell<bool> = const { Cell::new(false) };
}

/// Prints a line with the time, if tracing is on.
macro_rules! trace {
    ($($words:tt)*) => {
        if $crate::clock::is_tracing() {
            println!("{:9.3} {}", $crate::clock::now_us() as f64 / 1e3, format_args!($($words)*));
        }
    };
}
pub(crate) use trace;

pub fn set_tracing(on: bool) {
    TRACING.set(on);
}

pub(crate) fn is_tracing() -> bool {
    TRACING.get()
}

pub(crate) fn run<T: 'static>(script: impl Future<Output = T> + 'static) -> T {
    let mut tasks = LocalPool::new();
    NOW_US.set(0);
    AGENDA.set(Some(Agenda { events: BTreeMap::new(), planned: 0, spawner: tasks.spawner() }));
    let result: Rc<Cell<Option<T>>> = Rc::default();
    let slot = result.clone();
    spawn(async move { slot.set(Some(script.await)) });
    loop {
        tasks.run_until_stalled();
        if let Some(result) = result.take() {
            return result;
        }
        let ((due_us, _), event) =
            agenda(|agenda| agenda.events.pop_first()).expect("the script waits for nothing");
        NOW_US.set(due_us);
        event();
    }
}

fn agenda<T>(change: impl FnOnce(&mut Agenda) -> T) -> T {
    AGENDA.with_borrow_mut(|agenda| change(agenda.as_mut().expect("a simulation is running")))
}

pub fn now_us() -> u64 {
    NOW_US.get()
}

/// What a wall clock shows that is `skew_ms` ahead.
pub(crate) fn wall_ms(skew_ms: i64) -> u64 {
    (EPOCH_MS + now_us() / MS).saturating_add_signed(skew_ms)
}

pub(crate) fn after(delay_us: u64, event: impl FnOnce() + 'static) {
    agenda(|agenda| {
        agenda.planned += 1;
        agenda.events.insert((now_us() + delay_us, agenda.planned), Box::new(event));
    });
}

pub fn spawn(task: impl Future<Output = ()> + 'static) {
    agenda(|agenda| agenda.spawner.spawn_local(task)).expect("a simulation is running");
}

/// Starts `task`, which goes on even if nobody waits for its result.
pub fn start<T: 'static>(task: impl Future<Output = T> + 'static) -> Started<T> {
    let (sender, result) = oneshot::channel();
    spawn(async { drop(sender.send(task.await)) });
    result.map(|result| result.expect("no task is cancelled"))
}

/// It is `Send` even if its task is not.
pub type Started<T> = Map<oneshot::Receiver<T>, fn(Result<T, oneshot::Canceled>) -> T>;

pub fn sleep_us(delay_us: u64) -> impl Future<Output = ()> + Send {
    let (alarm, rung) = oneshot::channel::<()>();
    after(delay_us, || drop(alarm));
    rung.map(drop)
}

pub async fn sleep(ms: u64) {
    sleep_us(ms * MS).await;
}

/// Drops `work` if it has not ended in time.
pub async fn within<T>(ms: u64, work: impl Future<Output = T>) -> Option<T> {
    match select(pin!(work), pin!(sleep(ms))).await {
        Either::Left((result, _)) => Some(result),
        Either::Right(_) => None,
    }
}

/// Tries until `attempt` gives something. A simulated minute without that fails the run.
pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline_us = now_us() + GIVE_UP_MS * MS;
    loop {
        if let Some(result) = attempt().await {
            return result;
        }
        assert!(now_us() < deadline_us, "waited in vain for {what}");
        sleep(LOOK_EVERY_MS).await;
    }
}

pub async fn until(what: &str, holds: impl Fn() -> bool) {
    eventually(what, async || holds().then_some(())).await;
}

pub(crate) fn chance(probability: f64) -> bool {
    fastrand::f64() < probability
}

pub(crate) fn pick<T: Clone>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())].clone()
}
