//! Tokens with less than all rights.

use serde_json::json;
use xashard_client::wire::{Answer, Request, Status};
use xashard_client::{Code, Json};
use xashard_e2e::kubernetes::{Connection, Namespace, Token, project_path, wait_until};

use crate::support::{ONE_OPERATOR, create_ready, manifest, put, text, uids};

#[test]
fn a_token_yields_a_secret_has_only_its_rights_and_is_revoked_by_deletion() {
    let ns = Namespace::with_operator("tokens", &[ONE_OPERATOR]);
    ns.kubectl(&["apply", "--filename", &project_path("examples/token.yaml")]);
    wait_until("the Token to say what it lacks", || {
        ns.kubectl(&["get", "token/reports"]).contains("NoShard")
    });
    create_ready(&ns, &[("east", 1), ("west", 1)]);
    let pods = uids(&ns, "pods", "east");
    ns.service("east-rw").retry::<Answer>(put("accounts", "ann", 5));

    assert!(ns.try_apply(&manifest("Token", "none", json!({"tables": []}))).is_err());
    ns.apply(&manifest("Token", "spoilt", json!({"tables": ["é".repeat(200)]})));
    ns.apply(&manifest("Token", "orders", json!({"tables": ["orders"]})));
    let [reports, orders] = ["reports", "orders"].map(|name| issued(&ns, name));
    assert!(
        text(&ns.get("token/spoilt")["status"]["conditions"][0]["message"]).contains("255 bytes")
    );
    assert_eq!(ns.secret("orders-token", "ca.crt"), ns.secret("xashard-client", "ca.crt"));

    let connect =
        |shard: &str, token: &str| ns.connect(&format!("service/{shard}-rw"), Token::Other(token));
    let write = |client: &Connection, table: &str| {
        client
            .call::<Answer>(put(table, "key", 1))
            .map_or_else(|error| error.code, |answer| answer.code)
    };
    let (reader, writer) = (connect("east", &reports), connect("west", &orders));
    assert_eq!(reader.get("accounts", "ann"), Some(Json::from(5)));
    assert_eq!(write(&reader, "accounts"), Code::Forbidden);
    assert_eq!([write(&writer, "orders"), write(&writer, "accounts")], [Code::Ok, Code::Forbidden]);

    ns.patch("token/reports", json!({"spec": {"readOnly": false}}));
    wait_until("the new rights", || write(&reader, "accounts") == Code::Ok);
    assert_eq!(write(&connect("west", &reports), "accounts"), Code::Forbidden);

    ns.kubectl(&["delete", "secret/reports-token"]);
    wait_for_revocation(&reader);
    let renewed = connect("east", &issued(&ns, "reports"));
    wait_until("the new token to work", || write(&renewed, "accounts") == Code::Ok);
    // Even if its Secret stays.
    ns.kubectl(&["delete", "token/orders", "--cascade=orphan"]);
    wait_for_revocation(&writer);
    assert_eq!(uids(&ns, "pods", "east"), pods);
}

fn issued(ns: &Namespace, name: &str) -> String {
    ns.kubectl(&["wait", "--for=condition=Ready", "--timeout=180s", "token", name]);
    ns.secret(&format!("{name}-token"), "token")
}

#[track_caller]
fn wait_for_revocation(client: &Connection) {
    wait_until("the token to be refused", || {
        client.call::<Status>(Request::Status).is_err_and(|error| error.code == Code::Unauthorized)
    });
}
