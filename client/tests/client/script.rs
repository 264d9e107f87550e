//! A server that misbehaves on cue.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use xashard_client::wire::{Request, Verb};

#[derive(Clone)]
pub enum Cue {
    /// A status, more headers, and a body.
    Answer(u16, String, &'static str),
    /// Answers, and then closes the connection unannounced.
    OkAndClose,
    Close,
    Silence,
}

pub const OK_BODY: &str = r#"{"code":"XA_OK","tables":[]}"#;
pub const OK: Cue = Cue::Answer(200, String::new(), OK_BODY);

pub struct Server {
    pub url: String,
    cues: Arc<Mutex<VecDeque<Cue>>>,
}

impl Server {
    /// Each request takes one cue.
    pub async fn start(cues: &[Cue]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let cues = Arc::new(Mutex::new(VecDeque::from(cues.to_vec())));
        let shared = cues.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, shared.clone()));
            }
        });
        Self { url, cues }
    }

    pub fn cues_left(&self) -> usize {
        self.cues.lock().unwrap().len()
    }
}

/// A port that is ours while the socket lives, and refuses connections.
pub fn dead_url() -> (String, TcpSocket) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    (format!("http://{}", socket.local_addr().unwrap()), socket)
}

/// A write with no body.
pub fn write() -> Request {
    Request::Xa("x".parse().unwrap(), Verb::Forget)
}

async fn serve(mut stream: TcpStream, cues: Arc<Mutex<VecDeque<Cue>>>) {
    let mut request: Vec<u8> = Vec::new();
    while stream.read_buf(&mut request).await.is_ok_and(|length| length > 0) {
        if !request.ends_with(b"\r\n\r\n") {
            continue;
        }
        request.clear();
        let cue = cues.lock().unwrap().pop_front().expect("a cue for each request");
        let (status, headers, body) = match &cue {
            Cue::Answer(status, headers, body) => (*status, headers.as_str(), *body),
            Cue::OkAndClose => (200, "", OK_BODY),
            Cue::Close => return,
            Cue::Silence => continue,
        };
        let answer =
            format!("HTTP/1.1 {status} x\r\n{headers}content-length: {}\r\n\r\n{body}", body.len());
        stream.write_all(answer.as_bytes()).await.unwrap();
        if matches!(cue, Cue::OkAndClose) {
            return;
        }
    }
}
