//! Gets appends onto the disk: on the binlog's thread, or on the caller's if that can spare the time.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::input::{Input, Inputs};
use super::meters::Meters;
use crate::binlog::{Append, Writer};
use crate::disk::Folder;

/// Beside a slower fsync, the two wake-ups that a thread costs do not matter.
const QUICK_SYNC: Duration = Duration::from_millis(2);
/// Nor do they for a larger group, which means that more is on its way.
const FEW_EVENTS: usize = 4;
const FEW_BYTES: usize = 64 << 10;

pub struct Appender {
    binlog: Arc<Binlog>,
    thread: mpsc::Sender<Append>,
}

struct Binlog {
    folder: Arc<Folder>,
    /// Never contended: one append runs at a time.
    writer: Mutex<Writer>,
    was_quick: AtomicBool,
    inputs: Inputs,
    meters: Meters,
}

impl Appender {
    pub fn start(folder: Arc<Folder>, inputs: Inputs, meters: Meters) -> Result<Self> {
        let (writer, was_quick) = Default::default();
        let binlog = Arc::new(Binlog { folder, writer, was_quick, inputs, meters });
        let (thread, queue) = mpsc::channel();
        let shared = binlog.clone();
        std::thread::Builder::new()
            .name("binlog".into())
            .spawn(move || queue.into_iter().for_each(|append| shared.append(&append)))?;
        Ok(Self { binlog, thread })
    }

    /// Either way, [`Input::Synced`] follows.
    pub fn append(&self, append: Append, may_block: bool) -> Result<()> {
        if may_block && self.binlog.was_quick.load(Relaxed) {
            self.binlog.append(&append);
            return Ok(());
        }
        self.thread.send(append).ok().context("the binlog's thread has ended")
    }
}

impl Binlog {
    fn append(&self, append: &Append) {
        let began = Instant::now();
        let synced = self.writer.lock().expect("no holder panics").run(&*self.folder, append);
        let took = began.elapsed();
        self.was_quick.store(took < QUICK_SYNC, Relaxed);
        self.inputs.send(Input::Synced(synced)).ok();
        self.meters.fsync_seconds.observe(took.as_secs_f64());
        if append.events > 0 {
            self.meters.group_events.observe(append.events as f64);
        }
    }
}

pub fn is_small(append: &Append) -> bool {
    append.events <= FEW_EVENTS && append.bytes() <= FEW_BYTES && append.new_segment().is_none()
}
