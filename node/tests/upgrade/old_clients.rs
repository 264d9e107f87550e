//! Programs that were built on the last release, against shards of today's highest level.

use crate::fleet::{Fleet, New, OLD_PROGRAMS, Old, assert_says, execute};

#[tokio::test]
async fn the_old_client_and_command_line_work_with_new_shards() {
    let mut fleet = Fleet::new();
    let east = fleet.form("east", &[New; 3], Old).await;
    fleet.form("west", &[New], Old).await;
    fleet.introduce(Old).await;
    assert_eq!([fleet.levels("east").await[0], fleet.levels("west").await[0]], [2, 2]);

    let url = &*east[2].url;
    let example = async |name: &str| {
        execute(&OLD_PROGRAMS.join("examples").join(name), &[url]).await.unwrap()
    };
    assert_says(&example("transfer").await, "alice has -10, bob has 10");
    assert_says(&example("transfer").await, "alice has -20, bob has 20");
    assert_says(&example("external_branch").await, "order-17,stock: XA_OK");

    let old = async |args: &[&str]| Old.run(&[args, &["--url", url]].concat()).await;
    assert_says(&old(&["status"]).await, "east-2, replica, ready");
    assert_eq!(old(&["get", "stock", "apples"]).await.trim(), "-1");
    old(&["put", "stock", "pears", "5"]).await;
    assert_says(&old(&["scan", "stock"]).await, "pears");
    old(&["delete", "stock", "pears"]).await;
    assert_says(&Old.refusal(&["get", "stock", "pears", "--url", url]).await, "NOT_FOUND");
    old(&["xa", "list"]).await;
    old(&["resolve"]).await;
    old(&["admin", "checkpoint"]).await;
    old(&["admin", "compare"]).await;
    old(&["admin", "switchover", "--to", "east-1"]).await;
    assert_eq!(fleet.primary("east").await.name, "east-1");

    let (backup, copy) = (fleet.dir.path().join("backup"), fleet.add("copy", &[New]).await);
    old(&["backup", backup.to_str().unwrap()]).await;
    Old.run(&["restore", backup.to_str().unwrap(), "--url", &copy[0].url]).await;
    assert_eq!(Old.run(&["get", "accounts", "alice", "--url", &copy[0].url]).await.trim(), "-20");
    assert_eq!(fleet.levels("copy").await, [2]);
}
