//! What an installation allows, to clients and to the operator itself.

use xashard_client::Code;
use xashard_client::wire::{Admin, Answer, Request};
use xashard_e2e::kubernetes::{Namespace, TABLE, Token, wait_until};

use crate::chart;

fn write() -> Request {
    Request::Put { table: TABLE.into(), key: "key".into(), value: 1.into() }
}

#[test]
fn by_default_clients_need_tls_and_the_right_token() {
    let ns = Namespace::with_operator("secure", &[]);
    ns.create_shard("solo", 1);
    ns.wait_ready("solo");
    let answer = |token: Token<'_>, request: Request| {
        let result = ns.connect("pod/solo-0", token).call::<Answer>(request);
        result.map_or_else(|error| error.code, |answer| answer.code)
    };
    let application = ns.service("solo-rw");
    assert!(application.url.starts_with("https://"));
    application.retry::<Answer>(write());
    assert_eq!(answer(Token::None, write()), Code::Unauthorized);
    assert_eq!(answer(Token::Other("not-the-token"), write()), Code::Unauthorized);
    assert_eq!(answer(Token::Application, Request::Admin(Admin::Mark)), Code::Forbidden);
    assert_eq!(answer(Token::Admin, Request::Admin(Admin::Mark)), Code::Ok);

    let health = |scheme: &str| {
        let path =
            format!("/api/v1/namespaces/{}/pods/{scheme}:solo-0:7400/proxy/healthz", ns.name);
        ns.try_kubectl(&["get", "--raw", &path])
    };
    health("https").unwrap();
    health("http").unwrap_err();
}

#[test]
fn security_can_be_turned_off() {
    let ns = Namespace::with_operator("insecure", &["--set=security.enabled=false"]);
    ns.create_shard("solo", 1);
    ns.wait_ready("solo");
    let anyone = ns.connect("service/solo-rw", Token::None);
    assert!(anyone.url.starts_with("http://"));
    anyone.retry::<Answer>(write());
}

#[test]
fn an_operator_for_one_namespace_has_no_rights_or_effect_elsewhere() {
    let (watched, own) = (Namespace::new("watched"), Namespace::new("own"));
    let scope = format!("--set=watchNamespace={},operator.watchNodes=false", watched.name);
    own.install_chart(&chart::source(), &[&scope]);
    own.create_shard("ignored", 1);
    watched.create_shard("solo", 1);
    watched.wait_ready("solo");
    assert!(own.get("shard/ignored")["status"].is_null());
    assert_eq!(own.list("pods", "app.kubernetes.io/name=xashard-operator").len(), 2);
    assert_eq!(own.list("leases", "").len(), 1);

    let account = format!("--as=system:serviceaccount:{}:xashard-operator", own.name);
    let may = |ns: &Namespace, verb: &str, resource: &str| can(ns, &account, verb, resource);
    assert!(may(&watched, "get", "secrets"));
    assert!(!may(&own, "get", "secrets"));
    assert!(!may(&own, "list", "shards"));
    assert!(!may(&watched, "delete", "shards"));
    assert!(!may(&watched, "create", "rolebindings"));
    assert!(!may(&watched, "list", "nodes"));
    let roles = own.kubectl(&["get", "clusterroles", "--output=name"]);
    assert!(!roles.contains(&own.name), "a tenant could not install this: {roles}");

    own.install_chart(&chart::source(), &[&scope, "--set=security.aggregateRoles=true"]);
    the_usual_roles_cover_the_kinds(&watched);
}

fn the_usual_roles_cover_the_kinds(ns: &Namespace) {
    for (role, writes) in [("view", false), ("edit", true), ("admin", true)] {
        ns.kubectl(&["create", "rolebinding", role, "--clusterrole", role, "--user", role]);
        let user = format!("--as={role}");
        for kind in ["shards", "xaresolutions", "tokens", "archives"] {
            wait_until(&format!("{role} to cover {kind}"), || {
                can(ns, &user, "list", kind) && can(ns, &user, "create", kind) == writes
            });
        }
        assert_eq!(ns.try_kubectl(&["scale", "shard/solo", "--replicas=1", &user]).is_ok(), writes);
    }
}

fn can(ns: &Namespace, user: &str, verb: &str, resource: &str) -> bool {
    match ns.try_kubectl(&["auth", "can-i", user, verb, resource]) {
        Ok(_) => true,
        Err(answer) if answer.contains("\nno\n") => false,
        Err(failure) => panic!("{failure}"),
    }
}
