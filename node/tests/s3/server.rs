//! A SeaweedFS on the loopback address, with one bucket.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command};

use serde_json::json;
use tempfile::TempDir;
use xashard_client::{Access, Endpoint};
use xashard_e2e::local::{Archive, Ports, eventually};

use crate::BINARY;

pub const KEY_ID: &str = "the-tests-key-id";
pub const SECRET: &str = "the-tests-secret";
/// Each has two ports, the second for gRPC.
const PARTS: [&str; 4] = ["s3", "filer", "master", "volume"];

pub struct Server {
    process: Option<Child>,
    dir: TempDir,
    ports: Ports,
}

impl Server {
    pub async fn start() -> Self {
        let mut server =
            Self { process: None, dir: TempDir::new().unwrap(), ports: Ports::claim() };
        let credentials = [json!({"accessKey": KEY_ID, "secretKey": SECRET})];
        let identity = json!({"name": "tests", "credentials": credentials, "actions": ["Admin"]});
        fs::write(server.file("s3.json"), json!({"identities": [identity]}).to_string()).unwrap();
        let signed = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        fs::write(server.file("tls.crt"), signed.cert.pem()).unwrap();
        fs::write(server.file("tls.key"), signed.signing_key.serialize_pem()).unwrap();
        server.restart().await;
        server
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn port(&self) -> u16 {
        self.ports.first
    }

    pub fn tls_port(&self) -> u16 {
        self.ports.first + 2 * PARTS.len() as u16
    }

    /// One that is reached at `endpoint`, on a machine that knows no CA.
    pub fn archive(&self, endpoint: &str) -> Archive {
        let mut archive = Archive::new(BINARY);
        archive.place = "s3://bucket/some/prefix".into();
        let env = [
            ("AWS_ENDPOINT_URL", endpoint),
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_ACCESS_KEY_ID", KEY_ID),
            ("AWS_SECRET_ACCESS_KEY", SECRET),
            ("SSL_CERT_FILE", "/dev/null"),
            ("SSL_CERT_DIR", ""),
            ("NO_PROXY", "*"),
        ];
        archive.env = env.map(|(name, value)| (name.into(), value.into())).into();
        archive
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// Returns once it takes writes.
    pub async fn restart(&mut self) {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../e2e/seaweedfs");
        let found = Command::new(script).output().unwrap();
        assert!(found.status.success(), "{}", String::from_utf8_lossy(&found.stderr));
        let mut command = Command::new("setpriv");
        command.args([
            "--pdeathsig",
            "KILL",
            str::from_utf8(&found.stdout).unwrap().trim(),
            "server",
        ]);
        command.args(["-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]);
        command.args(["-master.volumeSizeLimitMB=256", "-volume.max=40", "-volume.minFreeSpace=0"]);
        command.args(["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"]);
        command.args(["-s3.cert.file=tls.crt", "-s3.key.file=tls.key"]);
        command.arg(format!("-s3.port.https={}", self.tls_port()));
        for (part, port) in self.parts() {
            command
                .args([format!("-{part}.port={port}"), format!("-{part}.port.grpc={}", port + 1)]);
        }
        let log = File::options().create(true).append(true).open(self.file("log")).unwrap();
        command.current_dir(self.dir.path()).stdout(log.try_clone().unwrap()).stderr(log);
        self.process = Some(command.spawn().unwrap());

        let filer =
            Endpoint::new(&format!("http://127.0.0.1:{}", self.port() + 2), &Access::default());
        let filer = filer.unwrap();
        eventually("SeaweedFS to take a write", async || {
            let probe = http::Request::put("/buckets/bucket/probe").body(vec![0; 4_096].into());
            let written = filer.send(probe.unwrap()).await.ok()?.status().is_success();
            std::net::TcpStream::connect(("127.0.0.1", self.port())).ok().filter(|_| written)
        })
        .await;
    }

    fn parts(&self) -> impl Iterator<Item = (&'static str, u16)> {
        PARTS.into_iter().zip((self.ports.first..).step_by(2))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        for (part, port) in self.parts() {
            // It puts these there whatever `TMPDIR` says.
            let _ = fs::remove_file(format!("/tmp/seaweedfs-{part}-{port}.sock"));
            let _ = fs::remove_file(format!("/tmp/seaweedfs-{part}-grpc-{}.sock", port + 1));
        }
        if std::thread::panicking() {
            let log = fs::read_to_string(self.file("log")).unwrap_or_default();
            let lines = Vec::from_iter(log.lines());
            eprintln!("--- SeaweedFS\n{}", lines[lines.len().saturating_sub(25)..].join("\n"));
        }
    }
}
