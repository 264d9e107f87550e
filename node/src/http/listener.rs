//! Accepts connections, up to a limit, and speaks TLS and HTTP on each.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use xashard_client::{Error, Stream};

use super::connection::Connection;
use super::server::Server;
use crate::security::names_shard;

/// Connections past the limit that are still read, so that clients hear 429 and peers and probes
/// get through. Any more are closed unread.
const SURPLUS_CONNECTIONS: usize = 256;
const SURPLUS_READ_TIMEOUT: Duration = Duration::from_secs(2);
/// Bounds a request's head. A prefix and a key of the greatest length fit, percent-encoded.
const BUFFER_BYTES: usize = 64 << 10;
const TLS_HANDSHAKE_RECORD: u8 = 0x16;

/// Serves until it is dropped. Connections that are open then go on.
pub async fn accept(listener: TcpListener, server: Arc<Server>) -> Infallible {
    let places = Arc::new(Semaphore::new(server.limits.max_connections as usize));
    let surplus_places = Arc::new(Semaphore::new(SURPLUS_CONNECTIONS));
    loop {
        let socket = match listener.accept().await {
            Ok((socket, _)) => socket,
            Err(cause) => {
                tracing::warn!(%cause, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let (place, connection) = if let Ok(place) = places.clone().try_acquire_owned() {
            (place, Connection::new(server.limits.read_timeout(), false))
        } else if let Ok(place) = surplus_places.clone().try_acquire_owned() {
            (place, Connection::new(SURPLUS_READ_TIMEOUT, true))
        } else {
            continue;
        };
        let (server, connection) = (server.clone(), Arc::new(connection));
        tokio::spawn(async move {
            tokio::select! {
                biased;
                served = serve(socket, &server, &connection) => {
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

async fn serve(
    socket: TcpStream,
    server: &Arc<Server>,
    connection: &Arc<Connection>,
) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let tls = server.credentials.borrow().tls.as_ref().map(|tls| tls.server.clone());
    let stream: Box<dyn Stream> = match tls {
        None => Box::new(socket),
        Some(config) => {
            let mut first = [0];
            socket.peek(&mut first).await?;
            if first != [TLS_HANDSHAKE_RECORD] {
                return refuse_plain_http(socket).await;
            }
            let stream = TlsAcceptor::from(config).accept(socket).await?;
            let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
            connection.certified.get_or_init(|| names_shard(chain, server.service.shard()));
            Box::new(stream)
        }
    };
    let service = service_fn(|request| async {
        Ok::<_, Infallible>(server.respond(request, connection).await)
    });
    http1::Builder::new()
        // hyper then never drops a request whose client has gone, so a transaction that this node
        // coordinates runs to its end without a task of its own.
        .half_close(true)
        .max_buf_size(BUFFER_BYTES)
        .auto_date_header(false)
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades()
        .await
        .map_err(io::Error::other)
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
