//! Each caller gets its own answer out of a batch, and only what had no effect is sent again.

use futures::future::join_all;
use xashard_client::limits::BATCH_CALLS;
use xashard_client::wire::{Answer, Directory, Op, Request, Verb, Work};
use xashard_client::{Access, Client, Code, Error, Json, Transport};

use crate::script::{Cue, OK, Server};

const BATCH: &str = "/v1/admin/batch";

async fn call_all(server: &Server, verbs: Vec<Verb>) -> Vec<Result<Answer, Error>> {
    let directory = Directory { shards: [("east".into(), vec![server.url.clone()])].into() };
    let client = Client::new(&directory, &Access::default()).unwrap().with_batches();
    let calls = verbs.into_iter().enumerate().map(async |(number, verb)| {
        let request = Request::Xa(format!("x{number}").parse().unwrap(), verb);
        client.call("east", request).await?.try_into()
    });
    join_all(calls).await
}

#[tokio::test]
async fn answers_find_their_callers_in_any_order() {
    let answers = r#"{"call":3,"status":429,"error":{"code":"XAER_RMFAIL","message":"","safe_to_retry":true}}
        {"call":1,"status":503,"error":{"code":"XAER_RMFAIL","message":"","safe_to_retry":true}}
        {"call":99,"status":200,"answer":{"code":"XA_OK"}}
        {"call":0,"status":200,"answer":{"code":"XA_RDONLY"}}
        {"call":2,"status":404,"error":{"code":"XAER_NOTA","message":""}}
"#;
    let server = Server::start(&[Cue::Answer(200, String::new(), answers), OK]).await;
    let results = call_all(&server, vec![Verb::Forget; 5]).await;
    let [read_only, retried, refused, overloaded, unanswered] = results.try_into().unwrap();
    assert_eq!(read_only.unwrap().code, Code::ReadOnly);
    assert_eq!(retried.unwrap().code, Code::Ok);
    assert_eq!(refused.unwrap_err().code, Code::NoBranch);
    assert_eq!(overloaded.unwrap_err().http_status(), 429);
    assert!(unanswered.unwrap_err().is_outcome_unknown());
    assert_eq!(server.paths(), [BATCH, "/v1/xa/x1/forget"]);
}

#[tokio::test]
async fn a_batch_that_may_have_run_is_not_sent_again() {
    let page = |status: u16| Cue::Answer(status, String::new(), "<html>");
    for cue in [Cue::Close, page(502), page(200)] {
        let server = Server::start(&[cue]).await;
        for result in call_all(&server, vec![Verb::Forget; 2]).await {
            assert!(result.unwrap_err().is_outcome_unknown());
        }
        assert_eq!(server.paths(), [BATCH]);
    }
}

#[tokio::test]
async fn the_calls_of_a_refused_batch_are_sent_alone() {
    let full = r#"{"code":"XAER_RMFAIL","message":"","safe_to_retry":true}"#;
    for (status, refusal) in [(429, full), (403, r#"{"code":"FORBIDDEN","message":""}"#)] {
        let server = Server::start(&[Cue::Answer(status, String::new(), refusal), OK, OK]).await;
        assert!(call_all(&server, vec![Verb::Forget; 2]).await.iter().all(Result::is_ok));
        assert_eq!(server.cues_left(), 0);
    }
}

#[tokio::test]
async fn large_and_patient_calls_go_alone_and_a_full_batch_starts_another() {
    let large = vec![Op::put("t", "k", Json::of(&"v".repeat(20_000)).unwrap())];
    let mut verbs = vec![
        Verb::Start(Work { ops: large, ..Work::default() }),
        Verb::Ops(Work { lock_wait_ms: Some(60_000), ..Work::default() }),
    ];
    verbs.extend(vec![Verb::Forget; BATCH_CALLS + 1]);
    let server = Server::start(&[OK, OK, OK, OK]).await;
    call_all(&server, verbs).await;
    let mut paths = server.paths();
    paths.sort();
    assert_eq!(paths, [BATCH, BATCH, "/v1/xa/x0/start", "/v1/xa/x1/ops"]);
}
