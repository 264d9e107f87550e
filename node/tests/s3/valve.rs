//! A proxy that can stop an upload halfway, so that a kill falls in the middle of it.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

#[derive(Clone, PartialEq)]
enum State {
    Open,
    /// For the next upload whose path has this.
    Armed(&'static str),
    Holding,
}

pub struct Valve {
    pub url: String,
    state: watch::Sender<State>,
}

impl Valve {
    pub async fn before(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, state) =
            (format!("http://{}", listener.local_addr().unwrap()), watch::Sender::new(State::Open));
        let shared = state.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, port, shared.clone()));
            }
        });
        Self { url, state }
    }

    /// Returns once such an upload is stuck.
    pub async fn hold(&self, path: &'static str) {
        self.state.send_replace(State::Armed(path));
        let is_holding = async || (*self.state.borrow() == State::Holding).then_some(());
        xashard_e2e::local::eventually(path, is_holding).await;
    }

    pub fn open(&self) {
        self.state.send_replace(State::Open);
    }
}

async fn relay(client: TcpStream, port: u16, state: watch::Sender<State>) -> io::Result<()> {
    let (mut requests, mut to_client) = client.into_split();
    let (mut answers, mut to_server) = TcpStream::connect(("127.0.0.1", port)).await?.into_split();
    let upward = async {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let length = requests.read(&mut buffer).await?;
            let Some((last, most)) = buffer[..length].split_last() else { return Ok(()) };
            to_server.write_all(most).await?;
            let first_line = most.split(|byte| *byte == b'\n').next().unwrap_or_default();
            let line = String::from_utf8_lossy(first_line);
            let is_caught = |state: &mut State| {
                let is_due = matches!(state, State::Armed(path) if line.starts_with("PUT ") && line.contains(*path));
                if is_due {
                    *state = State::Holding;
                }
                is_due
            };
            if state.send_if_modified(is_caught) {
                state.subscribe().wait_for(|state| *state != State::Holding).await.ok();
            }
            to_server.write_all(&[*last]).await?;
        }
    };
    tokio::select! {
        ended = upward => ended,
        ended = tokio::io::copy(&mut answers, &mut to_client) => ended.map(drop),
    }
}
