//! A steady writer that retries, as an application would, while a test disturbs the shard.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use xashard_client::wire::{Answer, Consistency, Page, Request, Scan};
use xashard_client::{Code, Json};

use super::connection::{Connection, TABLE};
use super::wait::wait_until;

const PAUSE: Duration = Duration::from_millis(20);
/// How long the writer waits on a silent server before it connects again.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(1);

/// Writes the numbers 0, 1, 2… to keys of their own, each until it is acknowledged.
pub struct Load {
    connection: Connection,
    prefix: String,
    progress: Arc<Mutex<Progress>>,
    writer: Option<JoinHandle<()>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct LoadReport {
    pub acknowledged: i64,
    /// Attempts that ended in `XAER_RMFAIL`.
    pub retried: u64,
    /// Between two acknowledgements, since the start or the last [`Load::take_gap`].
    pub longest_gap: Duration,
}

#[derive(Default)]
struct Progress {
    report: LoadReport,
    stopping: bool,
}

impl Load {
    /// Returns once writes are being acknowledged.
    #[track_caller]
    pub fn start(connection: Connection) -> Self {
        Self::with_timeout(connection, REQUEST_TIMEOUT)
    }

    #[track_caller]
    pub fn with_timeout(connection: Connection, timeout: Duration) -> Self {
        let prefix = format!("load-{:08x}-", fastrand::u32(..));
        let progress: Arc<Mutex<Progress>> = Arc::default();
        let writer = thread::spawn({
            let connection = connection.clone().with_timeout(timeout);
            let (prefix, progress) = (prefix.clone(), progress.clone());
            move || write(&connection, &prefix, &progress)
        });
        let load = Self { connection, prefix, progress, writer: Some(writer) };
        load.take_gap();
        load
    }

    /// Waits until writes that began after this call are acknowledged.
    #[track_caller]
    pub fn wait_for_writes(&self) {
        let goal = lock(&self.progress).report.acknowledged + 3;
        wait_until("writes to be acknowledged", || {
            assert!(!self.writer.as_ref().is_some_and(JoinHandle::is_finished), "a write failed");
            lock(&self.progress).report.acknowledged >= goal
        });
    }

    /// Waits for writes, gives the longest gap between two so far, and starts measuring afresh.
    #[track_caller]
    pub fn take_gap(&self) -> Duration {
        self.wait_for_writes();
        mem::take(&mut lock(&self.progress).report.longest_gap)
    }

    /// Checks that writes still succeed, stops, and checks that every acknowledged one is there.
    #[track_caller]
    pub fn finish(mut self) -> LoadReport {
        self.wait_for_writes();
        assert!(self.stop(), "a write failed");
        let report = lock(&self.progress).report;
        let (mut found, mut after) = (0, None);
        while found < report.acknowledged {
            let scan = Scan { prefix: Some(self.prefix.clone()), after, limit: None };
            let consistency = Consistency::Linearizable;
            let page: Page =
                self.connection.retry(Request::Scan { table: TABLE.into(), scan, consistency });
            assert!(!page.rows.is_empty(), "the writes from {found} on are lost: {report:?}");
            for row in &page.rows {
                assert_eq!(row.value, Json::from(found), "write {found} is lost: {report:?}");
                found += 1;
            }
            after = page.rows.last().map(|row| row.key.clone());
        }
        report
    }

    /// Gives whether the writer met no error but `XAER_RMFAIL`.
    fn stop(&mut self) -> bool {
        lock(&self.progress).stopping = true;
        self.writer.take().is_none_or(|writer| writer.join().is_ok())
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop();
    }
}

fn lock(progress: &Mutex<Progress>) -> MutexGuard<'_, Progress> {
    progress.lock().expect("nothing panics under this lock")
}

fn write(connection: &Connection, prefix: &str, progress: &Mutex<Progress>) {
    let (mut number, mut last_acknowledged) = (0, Instant::now());
    while !lock(progress).stopping {
        let key = format!("{prefix}{number:010}");
        let put = Request::Put { table: TABLE.into(), key, value: Json::from(number) };
        match connection.call::<Answer>(put) {
            Ok(_) => {
                number += 1;
                let gap = mem::replace(&mut last_acknowledged, Instant::now()).elapsed();
                let report = &mut lock(progress).report;
                report.acknowledged = number;
                report.longest_gap = report.longest_gap.max(gap);
            }
            Err(error) if error.code == Code::Unavailable => lock(progress).report.retried += 1,
            Err(error) => panic!("write {number} to {} failed: {error}", connection.url),
        }
        thread::sleep(PAUSE);
    }
}
