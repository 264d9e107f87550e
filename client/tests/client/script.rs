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
    script: Arc<Mutex<Script>>,
}

struct Script {
    cues: VecDeque<Cue>,
    paths: Vec<String>,
}

impl Server {
    /// Each request takes one cue.
    pub async fn start(cues: &[Cue]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let script = Arc::new(Mutex::new(Script { cues: cues.to_vec().into(), paths: vec![] }));
        let shared = script.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, shared.clone()));
            }
        });
        Self { url, script }
    }

    pub fn cues_left(&self) -> usize {
        self.script.lock().unwrap().cues.len()
    }

    /// Of the requests so far.
    pub fn paths(&self) -> Vec<String> {
        self.script.lock().unwrap().paths.clone()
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

/// `None` until the whole request is there.
fn path_of(request: &[u8]) -> Option<String> {
    let (head, body) = str::from_utf8(request).ok()?.split_once("\r\n\r\n")?;
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    head.split(' ').nth(1).filter(|_| body.len() >= length.unwrap_or(0)).map(String::from)
}

async fn serve(mut stream: TcpStream, script: Arc<Mutex<Script>>) {
    let mut request: Vec<u8> = Vec::new();
    while stream.read_buf(&mut request).await.is_ok_and(|length| length > 0) {
        let Some(path) = path_of(&request) else { continue };
        request.clear();
        script.lock().unwrap().paths.push(path);
        let cue = script.lock().unwrap().cues.pop_front().expect("a cue for each request");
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
