//! A whole state as a stream, in bounded memory: for clones, backups and checksums.

use std::io::{Read, Write};
use std::mem;

use anyhow::{Result, bail, ensure};
use xashard_client::wire::Checksum;
use xxhash_rust::xxh3::Xxh3;

use crate::format::{Ledger, Level, SNAPSHOT, SnapshotPart, encode, read_record, write_record};
use crate::store::disk::Disk;
use crate::store::{Rows, State};

const CHUNK_BYTES: usize = 256 << 10;
const UNWRITTEN_BYTES: usize = 16 << 20;

pub fn send(state: &State, output: &mut impl Write) -> Result<()> {
    output.write_all(&SNAPSHOT.preamble_at(state.ledger.level()))?;
    write_record(output, &state.ledger)?;
    let mut rows = 0;
    for table in state.ledger.table_ids() {
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        for row in state.rows.scan_table(table)? {
            let (key, value) = row?;
            bytes += key.len() + value.len();
            rows += 1;
            chunk.push((key, value));
            if bytes >= CHUNK_BYTES {
                write_record(output, &SnapshotPart::Rows(table, mem::take(&mut chunk)))?;
                bytes = 0;
            }
        }
        write_record(output, &SnapshotPart::Rows(table, chunk))?;
    }
    write_record(output, &SnapshotPart::End { rows })?;
    Ok(output.flush()?)
}

/// Fills a new generation of engines. Nothing refers to it until a [`NewLog`](super::NewLog) does.
pub fn receive(disk: &dyn Disk, generation: u64, input: &mut impl Read) -> Result<State> {
    let level = SNAPSHOT.read_preamble(input)?;
    let ledger: Ledger = read_record(input)?;
    ensure!(ledger.level() == level, "it names both level {level} and level {}", ledger.level());
    ensure!(
        ledger.applied > 0 && ledger.lineage.uid().is_some(),
        "it is not of an initialised shard"
    );
    let received = disk.create_engines(generation).and_then(|engines| {
        let mut state = State { ledger, rows: Rows::new(engines) };
        receive_rows(&mut state, input).map(|()| state)
    });
    if received.is_err() {
        disk.remove_engines(&|other| other == generation)?;
    }
    received
}

fn receive_rows(state: &mut State, input: &mut impl Read) -> Result<()> {
    let mut received = 0;
    loop {
        match read_record(input)? {
            SnapshotPart::Rows(table, rows) => {
                received += rows.len() as u64;
                rows.iter().for_each(|(key, value)| state.rows.set(table, key, Some(value)));
                if state.rows.active_bytes() >= UNWRITTEN_BYTES {
                    state.rows.flush(state.ledger.applied)?;
                }
            }
            SnapshotPart::End { rows } if rows == received => {
                return state.rows.flush(state.ledger.applied);
            }
            SnapshotPart::End { rows } => bail!("it should hold {rows} rows, but holds {received}"),
        }
    }
}

/// Equal on all replicas that have applied the same events.
pub fn checksum(state: &State) -> Result<Checksum> {
    let Ledger { applied, lineage, tables, branches, expired_before_ms, .. } = &state.ledger;
    let mut hash = Xxh3::new();
    hash.update(&encode(&(tables, branches, expired_before_ms)));
    if state.ledger.level() > Level::ONE {
        hash.update(&encode(&state.ledger.extension));
    }
    for table in state.ledger.table_ids() {
        for row in state.rows.scan_table(table)? {
            hash.update(&encode(&(table, row?)));
        }
    }
    Ok(Checksum { gtid: lineage.gtid(*applied), checksum: format!("{:032x}", hash.digest128()) })
}
