//! Replacing the CA, the certificates and the tokens under a running shard.

use serde_json::json;
use xashard_client::Code;
use xashard_client::wire::{Request, Status};
use xashard_e2e::kubernetes::{Connection, Load, Namespace, Token, wait_for, wait_until};

use crate::support::{followers, uids, wait_for_event, wait_for_reason, with_shards};

#[test]
fn keys_rotate_with_no_downtime_and_can_be_the_users_own() {
    let ns = with_shards("keys", &[("east", 3)]);
    let pods = uids(&ns, "pods", "east");
    rotates(&ns);
    takes_the_users_secrets(&ns);
    assert_eq!(uids(&ns, "pods", "east"), pods, "no pod restarted");

    // A replica that starts now has only the new keys, and its peers accept it.
    let [follower, _] = followers(&ns);
    ns.kubectl(&["delete", "pod", &follower]);
    wait_until("the replica to rejoin", || ns.pod(&follower).status().ready);
}

/// The writer reads its Secret again at each stage, as a client must.
fn rotates(ns: &Namespace) {
    let [old_ca, old_token] = ["ca.crt", "token"].map(|key| ns.secret("xashard-client", key));
    let first = Load::start(ns.service("east-rw"));
    ns.kubectl(&["annotate", "secret/xashard-keys", "xashard.io/rotate=10"]);

    wait_until("both CAs", || ns.secret("xashard-client", "ca.crt") != old_ca);
    let second = Load::start(ns.service("east-rw"));
    first.finish();
    wait_until("the new token", || ns.secret("xashard-client", "token") != old_token);
    let third = Load::start(ns.service("east-rw"));
    second.finish();

    wait_for_event(ns, "Rotated", "withdrawn");
    wait_until("the old CA to go", || !ns.secret("xashard-client", "ca.crt").contains(&old_ca));
    wait_for_refusal(&ns.connect("service/east-rw", Token::Other(&old_token)));
    println!("writes at the end of the rotation: {:?}", third.finish());
}

fn takes_the_users_secrets(ns: &Namespace) {
    let issued = ns.service("east-rw");
    ns.kubectl(&[
        "label",
        "secrets",
        "xashard-admin",
        "xashard-client",
        "app.kubernetes.io/managed-by-",
    ]);
    wait_for_reason(ns, "east", "Blocked", "Secret east-tls is missing");
    ns.patch("secret/xashard-client", json!({"stringData": {"token": "the-users-own-token\n"}}));
    let [certificate, key] = ["tls.crt", "tls.key"].map(|key| ns.secret("east-node", key));
    let data = json!({"tls.crt": certificate, "tls.key": key});
    let metadata = json!({"name": "east-tls"});
    ns.apply(
        &json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data})
            .to_string(),
    );

    wait_for_refusal(&issued);
    ns.wait_ready("east");
    let own = ns.service("east-rw");
    wait_until("the user's token to be accepted", || own.call::<Status>(Request::Status).is_ok());
    assert_eq!(ns.secret("xashard-client", "token"), "the-users-own-token");
}

#[track_caller]
fn wait_for_refusal(connection: &Connection) {
    wait_for("the old token to be refused", || {
        connection.call::<Status>(Request::Status).err().filter(|it| it.code == Code::Unauthorized)
    });
}
