//! What one client would wait for a branch if the replicas did nothing but pass it on and sync it.
//!
//! `xashard-bare-path FOLDER SECONDS` prints the mean latency of two requests in ms. A
//! request goes over loopback to a primary, which sends it to two followers. All three sync it,
//! and the primary answers when it and one follower have.

use std::error::Error;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};
use std::{env, thread};

/// A serial number, padded to about the size of an event.
type Message = [u8; 128];

const LOG_BYTES: u64 = 4 << 20;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = env::args().collect();
    let [_, folder, seconds] = &arguments[..] else { return Err("give FOLDER and SECONDS".into()) };
    let length = Duration::from_secs(seconds.parse()?);

    let (mut client, requests) = connection()?;
    // The followers share one connection back, so that the primary can wait for either.
    let (acknowledger, acknowledgements) = connection()?;
    let mut followers = Vec::new();
    for _ in 0..2 {
        let (follower, events) = connection()?;
        let (log, acknowledger) = (new_log(folder)?, acknowledger.try_clone()?);
        followers.push(follower);
        spawn(move || follow(events, log, acknowledger));
    }
    let log = new_log(folder)?;
    spawn(move || lead(requests, log, followers, acknowledgements));

    let (began, mut serial) = (Instant::now(), 0);
    while began.elapsed() < length {
        serial += 1;
        send(&mut client, serial)?;
        receive(&mut client)?;
    }
    println!("{}", 2e3 * began.elapsed().as_secs_f64() / serial as f64);
    // Closing the client first would make the replicas fail.
    std::process::exit(0)
}

fn lead(
    mut requests: TcpStream,
    log: File,
    mut followers: Vec<TcpStream>,
    mut acknowledgements: TcpStream,
) -> io::Result<()> {
    loop {
        let serial = receive(&mut requests)?;
        followers.iter_mut().try_for_each(|follower| send(follower, serial))?;
        append(&log, serial)?;
        while receive(&mut acknowledgements)? < serial {}
        send(&mut requests, serial)?;
    }
}

fn follow(mut events: TcpStream, log: File, mut acknowledger: TcpStream) -> io::Result<()> {
    loop {
        let serial = receive(&mut events)?;
        append(&log, serial)?;
        send(&mut acknowledger, serial)?;
    }
}

/// A replica that fails must end the run, or the others would wait for it.
fn spawn(replica: impl FnOnce() -> io::Result<()> + Send + 'static) {
    thread::spawn(move || {
        if let Err(cause) = replica() {
            eprintln!("a replica failed: {cause}");
            std::process::exit(1);
        }
    });
}

/// Written beforehand in small pieces, as a segment is.
fn new_log(folder: &str) -> io::Result<File> {
    let mut log = tempfile::tempfile_in(folder)?;
    (0..LOG_BYTES / 4096).try_for_each(|_| log.write_all(&[0; 4096]))?;
    log.sync_all().map(|()| log)
}

fn append(log: &File, serial: u64) -> io::Result<()> {
    log.write_all_at(&message(serial), serial * size_of::<Message>() as u64 % LOG_BYTES)?;
    log.sync_data()
}

fn connection() -> io::Result<(TcpStream, TcpStream)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let (near, (far, _)) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?);
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    Ok((near, far))
}

fn message(serial: u64) -> Message {
    let mut message = [1; size_of::<Message>()];
    message[..8].copy_from_slice(&serial.to_le_bytes());
    message
}

fn send(stream: &mut TcpStream, serial: u64) -> io::Result<()> {
    stream.write_all(&message(serial))
}

fn receive(stream: &mut TcpStream) -> io::Result<u64> {
    let mut message = [0; size_of::<Message>()];
    stream.read_exact(&mut message)?;
    Ok(u64::from_le_bytes(message.as_chunks().0[0]))
}
