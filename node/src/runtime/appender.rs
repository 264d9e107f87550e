//! The binlog's thread, which writes and syncs one append at a time.

use std::sync::{Arc, mpsc};
use std::time::Instant;

use anyhow::{Context, Result};

use super::input::{Input, Inputs};
use super::meters::Meters;
use crate::store::binlog::{Append, Writer};
use crate::store::disk::Folder;

pub struct Appender(mpsc::Sender<Append>);

impl Appender {
    pub fn start(folder: Arc<Folder>, inputs: Inputs, meters: Meters) -> Result<Self> {
        let (appends, queue) = mpsc::channel::<Append>();
        let mut writer = Writer::default();
        std::thread::Builder::new().name("binlog".into()).spawn(move || {
            for append in queue {
                let began = Instant::now();
                inputs.send(Input::Synced(writer.run(&*folder, &append))).ok();
                meters.fsync_seconds.observe(began.elapsed().as_secs_f64());
                if append.events > 0 {
                    meters.group_events.observe(append.events as f64);
                }
            }
        })?;
        Ok(Self(appends))
    }

    /// [`Input::Synced`] follows.
    pub fn append(&self, append: Append) -> Result<()> {
        self.0.send(append).ok().context("the binlog's thread has ended")
    }
}
