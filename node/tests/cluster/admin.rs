//! A shard's life by hand.

use futures::future::join_all;

use crate::lone::Lone;
use crate::stream::Stream;
use crate::support::*;

#[tokio::test]
async fn a_shard_is_formed_reshaped_and_recovered() {
    // Only a folder, and a way to run commands.
    let host = one_shard().replicas(1).start().await;
    let replicas =
        join_all(["a", "b", "c", "d"].map(|name| Lone::start(host.dir(), name, &[]))).await;
    let [a, b, c, d] = <[Lone; 4]>::try_from(replicas).ok().unwrap();
    let names = |status: serde_json::Value| {
        let members = status["members"].as_array().unwrap().iter();
        let mut names: Vec<&str> = members.map(|member| member["name"].as_str().unwrap()).collect();
        names.sort_unstable();
        names.concat()
    };

    assert_eq!(names(run_json(&host, &["admin", "init", &a.url, &b.url, &c.url]).await), "abc");
    assert_fails(host.cli(&["admin", "init", &d.url, &a.url]).await, 1, "already");
    run(&host, &["put", "t", "k", "1", "--url", &b.url]).await;
    run(&host, &["admin", "checkpoint", "--url", &b.url]).await;
    run(&host, &["admin", "directory", &format!("east={},{}", b.url, c.url)]).await;
    assert!(run(&host, &["admin", "directory", "--url", &a.url]).await.contains(&c.url));

    let stranger = &host.replicas[0].url;
    assert_fails(
        host.cli(&["admin", "members", &a.url, &b.url, stranger, "--url", &a.url]).await,
        2,
        "another shard",
    );
    assert_eq!(
        names(
            run_json(&host, &["admin", "members", &b.url, &c.url, &d.url, "--url", &a.url]).await
        ),
        "bcd"
    );
    run(&host, &["admin", "compare", "--url", &d.url]).await;

    drop((a, b, c));
    assert_fails(host.cli(&["admin", "recover", "--url", &d.url]).await, 2, "--accept-data-loss");
    assert_eq!(
        names(run_json(&host, &["admin", "recover", "--accept-data-loss", "--url", &d.url]).await),
        "d"
    );
    assert_eq!(run(&host, &["get", "t", "k", "--url", &d.url]).await, "1\n");
    run(&host, &["put", "t", "k", "2", "--url", &d.url]).await;
}

#[tokio::test]
async fn replicas_are_compared_under_load() {
    let cluster = one_shard().start().await;
    let stream = Stream::start(&cluster, &[&["prepare", "commit"]]).await;
    stream.wait_for(20).await;
    let sums = run_json(&cluster, &["admin", "compare"]).await;
    for field in ["gtid", "checksum"] {
        assert!(sums[0][field].is_string());
        assert_eq!([&sums[1][field], &sums[2][field]], [&sums[0][field]; 2]);
    }
}
