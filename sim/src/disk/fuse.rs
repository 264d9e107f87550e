//! Makes a fault strike at a chosen disk operation.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The process dies. What it wrote stays visible, and stays unsynced.
    Kill,
    /// The machine dies, and keeps any subset of what was not synced.
    PowerLoss,
    /// One operation fails, and the process lives to hear of it.
    IoError,
}

impl Fault {
    pub const ALL: [Self; 3] = [Self::Kill, Self::PowerLoss, Self::IoError];
}

#[derive(Clone, Copy, Default)]
pub enum Wire {
    #[default]
    Whole,
    /// So many points are still to pass.
    Armed(usize, Fault),
    Struck(Fault),
}

#[derive(Clone, Default)]
pub struct Fuse(Arc<Mutex<Wire>>);

impl Fuse {
    pub fn wire(&self) -> MutexGuard<'_, Wire> {
        self.0.lock().expect("one thread uses it")
    }

    /// A point at which a fault may strike. One lies before each operation, and one after each sync.
    pub fn pass(&self) -> io::Result<()> {
        let mut wire = self.wire();
        match *wire {
            Wire::Whole | Wire::Struck(Fault::IoError) => return Ok(()),
            Wire::Armed(left @ 1.., fault) => {
                *wire = Wire::Armed(left - 1, fault);
                return Ok(());
            }
            Wire::Armed(0, fault) | Wire::Struck(fault) => *wire = Wire::Struck(fault),
        }
        Err(io::Error::other("a simulated fault"))
    }
}
