//! Which replica the client asks next.

use xashard_client::wire::Directory;
use xashard_client::{Access, Client, Transport};

use crate::script::{Cue, OK, OK_BODY, Server, dead_url, write};

fn client(urls: &[&str]) -> Client {
    let shards = [("east".into(), urls.iter().map(|&url| url.into()).collect())].into();
    Client::new(&Directory { shards }, &Access::default()).unwrap()
}

fn forwarded_to(primary: &Server) -> Cue {
    Cue::Answer(200, format!("xashard-primary: {}\r\n", primary.url), OK_BODY)
}

#[tokio::test]
async fn it_moves_on_only_with_a_request_that_had_no_effect() {
    let no_primary = r#"{"code":"XAER_RMFAIL","message":"","safe_to_retry":true}"#;
    let (dead, _socket) = dead_url();
    let refusing = Server::start(&[Cue::Answer(503, String::new(), no_primary)]).await;
    let (breaking, healthy) = (Server::start(&[Cue::Close]).await, Server::start(&[OK]).await);
    let client = client(&[&dead, &refusing.url, &breaking.url, &healthy.url]);
    assert!(client.call("east", write()).await.unwrap_err().is_outcome_unknown());
    assert_eq!(healthy.cues_left(), 1);
    client.call("east", write()).await.unwrap();
}

#[tokio::test]
async fn it_follows_a_hint_only_within_its_directory() {
    let (stranger, primary) = (Server::start(&[OK]).await, Server::start(&[OK]).await);
    let replica = Server::start(&[forwarded_to(&stranger), forwarded_to(&primary)]).await;
    let client = client(&[&replica.url, &primary.url]);
    for _ in 0..3 {
        client.call("east", write()).await.unwrap();
    }
    assert_eq!([stranger, replica, primary].map(|server| server.cues_left()), [1, 0, 0]);
}
