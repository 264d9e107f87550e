//! A namespace that a backup tool restores elsewhere, with no status, uid or owner.

use serde_json::{Value, json};
use xashard_client::Json;
use xashard_e2e::kubernetes::{Load, Namespace, TABLE, image, wait_until};

use crate::support::{
    ONE_OPERATOR, leave_external, put, resolve, scale_operator, text, wait_for_run, with_shards,
};

#[test]
fn a_backup_serves_in_another_namespace_with_its_image_and_forces_nothing_again() {
    let old = with_shards("backed-up", &[("east", 3), ("lone", 1)]);
    for shard in ["east-rw", "lone-rw"] {
        old.service(shard).retry::<xashard_client::wire::Answer>(put(TABLE, "kept", 7));
    }
    let force = json!([{"xid": "reused", "outcome": "Rollback"}]);
    resolve(&old, "forced", json!({"shard": "east", "force": force}));
    leave_external(&old.service("east-rw"), "reused");
    let kinds = "secrets,pvc,pods,statefulsets,services,pdb";
    let mut backup =
        old.list(kinds, "app.kubernetes.io/managed-by=xashard-operator,!xashard.io/resolves");
    backup.extend(old.list("shards,xaresolutions", ""));
    let uid = old.get("shard/east")["status"]["uid"].take();

    // Its operator is of another release, and is set up differently.
    let new = Namespace::with_operator("restored", &[ONE_OPERATOR, "--set=security.enabled=false"]);
    scale_operator(&new, 0);
    new.kubectl(&[
        "set",
        "env",
        "deployment/xashard-operator",
        "XASHARD_IMAGE=localhost/xashard:next",
    ]);
    let volumes: Vec<String> = backup
        .iter()
        .filter_map(|it| Some(format!("pv/{}", it["spec"]["volumeName"].as_str()?)))
        .collect();
    let reclaim = |policy: &str| {
        for volume in &volumes {
            new.patch(volume, json!({"spec": {"persistentVolumeReclaimPolicy": policy}}));
        }
    };
    reclaim("Retain");
    old.kubectl(&["delete", "shards,pvc", "--all", "--timeout=180s"]);
    // Left free, a volume could be taken by the claim of another test.
    let reserved = json!({"namespace": new.name, "uid": null, "resourceVersion": null});
    volumes.iter().for_each(|volume| new.patch(volume, json!({"spec": {"claimRef": reserved}})));
    let items: Vec<Value> = backup.into_iter().map(as_restored).collect();
    new.apply(&json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string());
    scale_operator(&new, 1);

    for name in ["east", "lone"] {
        wait_until("the copy to be adopted", || {
            new.get(&format!("shard/{name}"))["status"]["formerUids"].is_array()
        });
        assert_eq!(new.wait_ready(name)["status"]["defaultImage"], image());
        let service = new.service(&format!("{name}-rw"));
        assert_eq!(service.get(TABLE, "kept"), Some(Json::from(7)));
        Load::start(service).finish();
    }
    reclaim("Delete");
    assert_eq!(new.get("shard/east")["status"]["formerUids"], json!([uid]));
    assert!(text(&wait_for_run(&new, "forced")["message"]).contains("nothing was forced"));
    assert_eq!(new.service("east-rw").status().prepared_external.count, 1);
}

/// What Velero makes of an object.
fn as_restored(mut object: Value) -> Value {
    let old = object["metadata"].take();
    object["metadata"] =
        json!({"name": old["name"], "labels": old["labels"], "annotations": old["annotations"]});
    for (pointer, key) in [
        ("", "status"),
        ("/spec", "clusterIPs"),
        ("/spec", "nodeName"),
        ("/metadata/annotations", "pv.kubernetes.io/bind-completed"),
    ] {
        object.pointer_mut(pointer).and_then(Value::as_object_mut).map(|it| it.remove(key));
    }
    if let Some(address) = object.pointer_mut("/spec/clusterIP").filter(|it| **it != "None") {
        address.take();
    }
    object
}
