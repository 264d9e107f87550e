//! "Never sent" and "maybe sent" are told apart.

use std::time::Duration;

use xashard_client::wire::Request;
use xashard_client::{Access, Code, Endpoint};

use crate::script::{Cue, OK, Server, dead_url, write};

fn endpoint(url: &str) -> Endpoint {
    Endpoint::new(url, &Access::default()).unwrap()
}

#[tokio::test]
async fn a_refused_connection_is_safe_to_retry() {
    let (url, _socket) = dead_url();
    assert!(endpoint(&url).call(write()).await.unwrap_err().safe_to_retry);
}

#[tokio::test]
async fn a_write_is_not_sent_again_when_a_pooled_connection_breaks() {
    let server = Server::start(&[OK, Cue::Close, OK]).await;
    let endpoint = endpoint(&server.url);
    endpoint.call(write()).await.unwrap();
    assert!(endpoint.call(write()).await.unwrap_err().is_outcome_unknown());
    assert_eq!(server.cues_left(), 1);
}

#[tokio::test]
async fn a_read_is_sent_again_when_a_pooled_connection_breaks() {
    let server = Server::start(&[OK, Cue::Close, OK]).await;
    let endpoint = endpoint(&server.url);
    endpoint.call(write()).await.unwrap();
    endpoint.call(Request::Tables).await.unwrap();
    assert_eq!(server.cues_left(), 0);
}

#[tokio::test]
async fn a_connection_that_closed_while_idle_is_not_used() {
    let server = Server::start(&[Cue::OkAndClose, OK]).await;
    let endpoint = endpoint(&server.url);
    endpoint.call(write()).await.unwrap();
    tokio::time::sleep(Duration::from_millis(50)).await;
    endpoint.call(write()).await.unwrap();
}

#[tokio::test]
async fn silence_and_a_proxys_page_leave_the_outcome_unknown() {
    for cue in [
        Cue::Silence,
        Cue::Answer(404, String::new(), "<html>"),
        Cue::Answer(200, String::new(), "{}"),
    ] {
        let server = Server::start(&[cue]).await;
        let error = endpoint(&server.url)
            .with_timeout(Duration::from_secs(1))
            .call(write())
            .await
            .unwrap_err();
        assert!(error.is_outcome_unknown(), "{error}");
    }
}

#[test]
fn unusable_credentials_are_refused_at_once() {
    let refusals = [
        Access::new(Some(b"not PEM"), None).err(),
        Access::new(None, Some("two\nlines")).err(),
        Endpoint::new("https://localhost:7400", &Access::default()).err(),
    ];
    assert_eq!(refusals.map(|error| error.map(|error| error.code)), [Some(Code::Invalid); 3]);
}
