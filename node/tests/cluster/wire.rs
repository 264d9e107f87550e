//! A slow link in front of a replica.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep_until};

const CHUNK_BYTES: usize = 16 << 10;
/// Timers are coarse, so a link that has idled this long may make up for it.
const BURST: Duration = Duration::from_millis(5);

/// All its connections share its rate, in each direction, and take turns by the chunk.
pub struct Wire {
    pub url: String,
    state: Arc<Mutex<State>>,
}

struct State {
    target: String,
    bytes_per_second: f64,
    /// Toward the replica, and away from it.
    busy_until: [Instant; 2],
    bytes_brought: usize,
}

impl Wire {
    pub async fn new(bytes_per_second: f64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (target, busy_until) = (String::new(), [Instant::now(); 2]);
        let state = State { target, bytes_per_second, busy_until, bytes_brought: 0 };
        let wire = Self { url, state: Arc::new(Mutex::new(state)) };
        let state = wire.state.clone();
        tokio::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                tokio::spawn(join(caller, state.clone()));
            }
        });
        wire
    }

    pub fn lead_to(&self, url: &str) {
        self.state.lock().unwrap().target = url.trim_start_matches("http://").into();
    }

    pub fn set_rate(&self, bytes_per_second: f64) {
        self.state.lock().unwrap().bytes_per_second = bytes_per_second;
    }

    /// To the replica, so far.
    pub fn bytes_brought(&self) -> usize {
        self.state.lock().unwrap().bytes_brought
    }
}

async fn join(caller: TcpStream, state: Arc<Mutex<State>>) -> io::Result<()> {
    let target = state.lock().unwrap().target.clone();
    let replica = TcpStream::connect(target).await?;
    caller.set_nodelay(true).and(replica.set_nodelay(true))?;
    let (caller, replica) = (caller.into_split(), replica.into_split());
    tokio::try_join!(carry(caller.0, replica.1, 0, &state), carry(replica.0, caller.1, 1, &state))?;
    Ok(())
}

async fn carry(
    mut input: OwnedReadHalf,
    mut output: OwnedWriteHalf,
    direction: usize,
    state: &Mutex<State>,
) -> io::Result<()> {
    let mut chunk = vec![0; CHUNK_BYTES];
    while let count @ 1.. = input.read(&mut chunk).await? {
        let arrival = {
            let mut state = state.lock().unwrap();
            let start = state.busy_until[direction].max(Instant::now() - BURST);
            let arrival = start + Duration::from_secs_f64(count as f64 / state.bytes_per_second);
            state.busy_until[direction] = arrival;
            state.bytes_brought += if direction == 0 { count } else { 0 };
            arrival
        };
        if arrival > Instant::now() {
            sleep_until(arrival).await;
        }
        output.write_all(&chunk[..count]).await?;
    }
    Ok(())
}
