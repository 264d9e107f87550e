//! Accepts connections, up to a limit, and speaks TLS and HTTP on each.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::Router;
use http::header::CONNECTION;
use http::{HeaderValue, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower_service::Service;
use xashard_client::{Error, PRIMARY_HEADER, Stream};

use super::body::RequestBody;
use super::connection::{Connection, SmallReads};
use super::route::router;
use super::server::Server;
use crate::security::names_shard;

const SURPLUS_READ_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a surplus connection is safe from a newer one, while the node waits for its client.
const SILENT_GRACE: Duration = Duration::from_millis(100);
/// The same, while the node works on its request.
const WORKING_GRACE: Duration = Duration::from_secs(2);
/// Bounds a request's head. A prefix and a key of the greatest length fit, percent-encoded.
const BUFFER_BYTES: usize = 64 << 10;
const LONG_HEADS_AT_ONCE: usize = 256;
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 32 << 10;
const TLS_BUFFER_BYTES: usize = 16 << 10;
const TLS_HANDSHAKE_RECORD: u8 = 0x16;
/// Behind a load balancer: how long a connection that has missed the primary is kept.
const DETOUR_TIME: Duration = Duration::from_secs(1);

/// Serves until it is dropped. Connections that are open then go on.
pub async fn accept(listener: TcpListener, server: Arc<Server>, is_balanced: bool) -> Infallible {
    let (router, long_heads) = (router(&server), Arc::new(Semaphore::new(LONG_HEADS_AT_ONCE)));
    let mut places = Places {
        regular: Arc::new(Semaphore::new(server.limits.max_connections as usize)),
        surplus: Arc::new(Semaphore::new(server.limits.surplus_connections)),
        in_surplus: VecDeque::new(),
    };
    loop {
        let socket = match listener.accept().await {
            Ok((socket, _)) => socket,
            Err(cause) => {
                tracing::warn!(%cause, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let (place, connection) = places.take(server.limits.read_timeout()).await;
        let (server, router, long_heads) = (server.clone(), router.clone(), long_heads.clone());
        tokio::spawn(async move {
            let serving = async {
                let stream = Box::pin(secure(socket, &server, &connection)).await?;
                let stream = SmallReads::new(stream, connection.clone(), long_heads);
                let detour_ends = is_balanced.then(|| Instant::now() + DETOUR_TIME);
                let served = serve(stream, &server, &router, &connection, detour_ends).await;
                served.map_err(io::Error::other)
            };
            tokio::select! {
                biased;
                served = serving => {
                    if let Err(cause) = served {
                        tracing::debug!(%cause, "a connection failed");
                    }
                }
                () = connection.timed_out() => {}
            }
            drop(place);
        });
    }
}

/// A regular place is kept for as long as its client keeps to the time limits. A surplus place
/// goes to a newer connection, so that no crowd can shut out a request that frees locks.
struct Places {
    regular: Arc<Semaphore>,
    surplus: Arc<Semaphore>,
    /// The oldest first.
    in_surplus: VecDeque<(Instant, Weak<Connection>)>,
}

impl Places {
    async fn take(&mut self, read_timeout: Duration) -> (OwnedSemaphorePermit, Arc<Connection>) {
        loop {
            if let Ok(place) = self.regular.clone().try_acquire_owned() {
                return (place, Arc::new(Connection::new(read_timeout, false)));
            }
            self.in_surplus.retain(|(_, connection)| connection.strong_count() > 0);
            if self.surplus.available_permits() == 0 {
                self.cut_off_oldest();
            }
            let freed = timeout(SILENT_GRACE / 10, self.surplus.clone().acquire_owned());
            if let Ok(Ok(place)) = freed.await {
                let connection = Arc::new(Connection::new(SURPLUS_READ_TIMEOUT, true));
                self.in_surplus.push_back((Instant::now(), Arc::downgrade(&connection)));
                return (place, connection);
            }
        }
    }

    fn cut_off_oldest(&self) {
        let now = Instant::now();
        let overstayed = self.in_surplus.iter().find_map(|(since, connection)| {
            connection.upgrade().filter(|connection| {
                let grace = if connection.awaits_client() { SILENT_GRACE } else { WORKING_GRACE };
                now - *since > grace && !connection.upgraded.load(Relaxed)
            })
        });
        overstayed.inspect(|connection| connection.cut_off());
    }
}

async fn serve(
    stream: SmallReads,
    server: &Server,
    router: &Router,
    connection: &Arc<Connection>,
    detour_ends: Option<Instant>,
) -> hyper::Result<()> {
    // hyper first polls this once the last answer is written, so a client that reads nothing
    // cannot stop its own deadline by asking again.
    let respond = |request: http::Request<Incoming>| async {
        let _in_flight = server.in_flight.clone();
        connection.work();
        let mut request = request.map(|body| RequestBody::new(body, connection.clone()));
        request.extensions_mut().insert(connection.clone());
        let Ok(mut response) = router.clone().call(request).await;
        let is_last = connection.closing.load(Relaxed)
            || server.is_stopping()
            || detour_ends.is_some_and(|end| missed_primary(&response) && Instant::now() >= end);
        if is_last && !response.status().is_informational() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        connection.await_client();
        Ok::<_, Infallible>(response)
    };
    http1::Builder::new()
        // hyper then never drops a request whose client has gone, so a transaction that this node
        // coordinates runs to its end without a task of its own.
        .half_close(true)
        .max_buf_size(BUFFER_BYTES)
        .auto_date_header(false)
        .serve_connection(TokioIo::new(stream), service_fn(respond))
        .with_upgrades()
        .await
}

/// Its client is better off with a new connection, which the balancer may give to the primary. So
/// busy clients gather there, and leave a replica that is cut off or about to be removed.
fn missed_primary<B>(response: &Response<B>) -> bool {
    response.status() == StatusCode::SERVICE_UNAVAILABLE
        || response.headers().contains_key(PRIMARY_HEADER)
}

async fn secure(
    socket: TcpStream,
    server: &Server,
    connection: &Connection,
) -> io::Result<Box<dyn Stream>> {
    socket.set_nodelay(true)?;
    // Or the kernel would hold megabytes for each client that does not read, outside the budget.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&socket).set_tcp_notsent_lowat(UNSENT_BYTES).ok();
    let tls = server.credentials.borrow().tls.as_ref().map(|tls| tls.server.clone());
    let Some(config) = tls else { return Ok(Box::new(socket)) };
    let mut first = [0];
    socket.peek(&mut first).await?;
    if first != [TLS_HANDSHAKE_RECORD] {
        refuse_plain_http(socket).await?;
        return Err(io::Error::other("the client does not speak TLS"));
    }
    let mut stream = TlsAcceptor::from(config).accept(socket).await?;
    let session = stream.get_mut().1;
    session.set_buffer_limit(Some(TLS_BUFFER_BYTES));
    let chain = session.peer_certificates().unwrap_or_default();
    connection.certified.get_or_init(|| names_shard(chain, server.dispatcher.shard()));
    Ok(Box::new(stream))
}

async fn refuse_plain_http(mut socket: TcpStream) -> io::Result<()> {
    let body = serde_json::to_string(&Error::invalid("this port speaks TLS: use https://"))?;
    let length = body.len();
    let head = "HTTP/1.1 400 Bad Request\r\ncontent-type: application/json\r\nconnection: close";
    socket
        .write_all(format!("{head}\r\ncontent-length: {length}\r\n\r\n{body}").as_bytes())
        .await?;
    socket.shutdown().await?;
    // Closing with input unread would reset the connection and lose the answer.
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.map(drop)
}
