//! Reaching a Service or a pod from outside the cluster's network.

use std::io;
use std::process::Stdio;
use std::sync::LazyLock;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, JoinSet};

/// Runs the tunnels and the clients' connections while the tests block.
pub(super) static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Runtime::new().expect("tokio starts"));

/// On a busy machine clients time out and connect again, and each further `kubectl` slows the rest.
static STARTING: Semaphore = Semaphore::const_new(2);

/// A loopback port. Each connection gets a `kubectl port-forward` of its own, so that it goes to
/// the pod that a Service selects at that moment, as it would within the cluster.
pub struct Tunnel {
    pub port: u16,
    listener: JoinHandle<()>,
}

impl Tunnel {
    /// `target` is `service/NAME` or `pod/NAME`.
    pub fn open(namespace: &str, target: &str, target_port: u16) -> Self {
        let args = ["port-forward", "--namespace", namespace, target, &format!(":{target_port}")]
            .map(str::to_owned);
        let socket = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).expect("a port is free");
        let port = socket.local_addr().expect("the socket is bound").port();
        let listener = RUNTIME.spawn(async move {
            let mut relays = JoinSet::new();
            while let Ok((client, _)) = socket.accept().await {
                relays.spawn(relay(client, args.clone()));
            }
        });
        Self { port, listener }
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.listener.abort();
        // Waiting lets the relays end their kubectl processes before the test program exits.
        RUNTIME.block_on(&mut self.listener).ok();
    }
}

async fn relay(mut client: TcpStream, args: [String; 5]) -> io::Result<()> {
    let mut early = Vec::new();
    let (_forward, mut server) = tokio::select! {
        started = forward(args) => started?,
        // A client that has given up must cost no more.
        ended = client.read_to_end(&mut early) => return ended.map(drop),
    };
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    server.write_all(&early).await?;
    copy_bidirectional(&mut client, &mut server).await.map(drop)
}

async fn forward(args: [String; 5]) -> io::Result<(Child, TcpStream)> {
    let _turn = STARTING.acquire().await;
    let mut forward = Command::new("kubectl")
        .args(args)
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()?;
    let mut lines = BufReader::new(forward.stdout.as_mut().expect("stdout is piped")).lines();
    // "Forwarding from 127.0.0.1:41231 -> 7400"
    let announcement = lines.next_line().await?.unwrap_or_default();
    let address = announcement.split(' ').nth(2).ok_or(io::ErrorKind::ConnectionRefused)?;
    let server = TcpStream::connect(address).await?;
    Ok((forward, server))
}
