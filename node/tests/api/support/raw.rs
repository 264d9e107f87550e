//! Bytes on a socket, for what no HTTP client would send.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Api, PATIENCE};

pub async fn raw_connection(api: &Api, request: &str) -> TcpStream {
    let mut socket = TcpStream::connect(api.url.split_once("://").unwrap().1).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    socket
}

/// All that the node says before it closes the connection.
pub async fn raw_exchange(api: &Api, request: &str) -> String {
    let mut answer = String::new();
    let mut socket = raw_connection(api, request).await;
    timeout(PATIENCE, socket.read_to_string(&mut answer)).await.unwrap().unwrap();
    answer
}

/// One answer whose body is a JSON object.
pub async fn read_answer(socket: &mut TcpStream) -> String {
    read_until(socket, "}\n").await
}

pub async fn read_until(socket: &mut TcpStream, text: &str) -> String {
    let mut read: Vec<u8> = Vec::new();
    while !String::from_utf8_lossy(&read).contains(text) {
        assert_ne!(timeout(PATIENCE, socket.read_buf(&mut read)).await.unwrap().unwrap(), 0);
    }
    String::from_utf8(read).unwrap()
}
