//! A client of one Service or pod, with the CA and a token of its namespace.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use xashard_client::wire::{
    Answer, Branch, BranchList, Consistency, Home, Op, Reply, Request, Status, Then, Verb, Work,
};
use xashard_client::{Access, Code, Endpoint, Error, Gtid, Json, Xid};

use super::Namespace;
use super::command::local_cluster;
use super::tunnel::{RUNTIME, Tunnel};
use super::wait::GIVE_UP;

/// The table in which the harness writes.
pub const TABLE: &str = "e2e";
const PORT: u16 = 7400;

#[derive(Clone, Copy)]
pub enum Token<'a> {
    Application,
    Admin,
    Other(&'a str),
    None,
}

#[derive(Clone)]
pub struct Connection {
    pub url: String,
    endpoint: Endpoint,
    _tunnel: Option<Arc<Tunnel>>,
}

impl Namespace {
    #[track_caller]
    pub fn service(&self, name: &str) -> Connection {
        self.connect(&format!("service/{name}"), Token::Application)
    }

    #[track_caller]
    pub fn pod(&self, name: &str) -> Connection {
        self.connect(&format!("pod/{name}"), Token::Application)
    }

    /// `target` is `service/NAME` or `pod/NAME`. Uses TLS if the namespace has a CA.
    #[track_caller]
    pub fn connect(&self, target: &str, token: Token<'_>) -> Connection {
        let ca = Some(self.secret("xashard-client", "ca.crt")).filter(|ca| !ca.is_empty());
        let token = match token {
            Token::Application => self.secret("xashard-client", "token"),
            Token::Admin => self.secret("xashard-admin", "token"),
            Token::Other(token) => token.to_owned(),
            Token::None => String::new(),
        };
        let token = Some(token.as_str()).filter(|token| !token.is_empty());
        let access = Access::new(ca.as_deref().map(str::as_bytes), token).expect("the CA is PEM");

        let tunnel = local_cluster().is_none().then(|| Tunnel::open(&self.name, target, PORT));
        let address = match &tunnel {
            Some(tunnel) => format!("localhost:{}", tunnel.port),
            None => format!("{}.{}.svc:{PORT}", host_of(target), self.name),
        };
        let url = format!("{}://{address}", if ca.is_some() { "https" } else { "http" });
        let endpoint = Endpoint::new(&url, &access).expect("the URL is valid");
        Connection { url, endpoint, _tunnel: tunnel.map(Arc::new) }
    }
}

/// `service/east-rw` is `east-rw`, and `pod/east-0` is `east-0.east`.
fn host_of(target: &str) -> String {
    match target.split_once('/') {
        Some(("service", name)) => name.to_owned(),
        Some(("pod", name)) if let Some((shard, _)) = name.rsplit_once('-') => {
            format!("{name}.{shard}")
        }
        _ => panic!("{target} is neither service/NAME nor pod/SHARD-N"),
    }
}

impl Connection {
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { endpoint: self.endpoint.with_timeout(timeout), ..self }
    }

    pub fn call<T: TryFrom<Reply, Error = Error>>(&self, request: Request) -> Result<T, Error> {
        RUNTIME.block_on(self.endpoint.call(request))?.try_into()
    }

    #[track_caller]
    pub fn create_sharded_table(&self, table: &str) {
        let request = http::Request::put(format!("/v1/tables/{table}"));
        let request = request.body(r#"{"sharded": true}"#.into()).expect("the name is plain");
        let response = RUNTIME.block_on(self.endpoint.send(request)).expect("the shard answers");
        assert!(response.status().is_success(), "{response:?}");
    }

    /// Sends the request until the shard is available for it. It must be safe to apply twice.
    #[track_caller]
    pub fn retry<T: TryFrom<Reply, Error = Error>>(&self, request: Request) -> T {
        match self.call_until_available(request) {
            Ok(body) => body,
            Err(error) => panic!("{} answered {error}", self.url),
        }
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        self.retry(Request::Status)
    }

    /// The prepared and heuristic branches.
    #[track_caller]
    pub fn branches(&self) -> Vec<Branch> {
        self.retry::<BranchList>(Request::Recover).branches
    }

    /// A linearizable read.
    #[track_caller]
    pub fn get(&self, table: &str, key: &str) -> Option<Json> {
        let consistency = Consistency::Linearizable;
        let read = Request::Get { table: table.into(), key: key.into(), consistency };
        match self.call_until_available(read) {
            Ok(value) => Some(value),
            Err(error) if error.code == Code::NotFound => None,
            Err(error) => panic!("{} answered {error}", self.url),
        }
    }

    /// Leaves a prepared branch. With no home, it is an outside transaction manager's.
    #[track_caller]
    pub fn prepare(&self, xid: &Xid, ops: Vec<Op>, home: Option<Home>) -> Gtid {
        let work = Work { ops, then: Some(Then::Prepare), home, ..Work::default() };
        let answer: Answer = self.retry(Request::Xa(xid.clone(), Verb::Start(work)));
        answer.gtid.expect("a prepare is logged")
    }

    fn call_until_available<T: TryFrom<Reply, Error = Error>>(
        &self,
        request: Request,
    ) -> Result<T, Error> {
        let start = Instant::now();
        loop {
            match self.call(request.clone()) {
                Err(error) if error.code == Code::Unavailable && start.elapsed() < GIVE_UP => {
                    thread::sleep(Duration::from_millis(100));
                }
                outcome => return outcome,
            }
        }
    }
}
