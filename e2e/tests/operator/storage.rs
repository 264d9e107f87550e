//! Volumes that fill up and grow, and a Shard that starts from a backup.

use serde_json::json;
use xashard_client::wire::{Admin, Answer, Finish, Request, Verb};
use xashard_client::{Error, Json};
use xashard_e2e::kubernetes::{Connection, Load, Namespace, TABLE, Token, image, wait_for};

use crate::support::{
    ONE_OPERATOR, change_spec, leave_external, let_it_reconcile, manifest, uids, wait_for_reason,
};

const MIB: usize = 1 << 20;

#[test]
fn a_full_volume_grows_and_a_backup_starts_a_new_shard() {
    let ns = Namespace::with_operator("storage", &[ONE_OPERATOR]);
    // So large a reserve leaves little to fill.
    let settings = json!({"reserveBytes": 170 * MIB, "segmentBytes": 4 * MIB});
    let spec = json!({"replicas": 1, "storage": {"size": "300Mi"}, "settings": settings});
    ns.apply(&manifest("Shard", "east", spec));
    ns.wait_ready("east");
    let east = ns.service("east-rw");
    a_full_volume_grows(&ns, &east);
    a_backup_starts_a_new_shard(&ns, &east);
}

fn a_full_volume_grows(ns: &Namespace, east: &Connection) {
    leave_external(east, "committed");
    leave_external(east, "rolled-back");
    let admin = ns.connect("service/east-rw", Token::Admin);
    let value = Json::of(&"x".repeat(MIB - 2)).unwrap();
    let fill = |number: usize| -> Result<Answer, Error> {
        east.call(Request::Put {
            table: "filler".into(),
            key: number.to_string(),
            value: value.clone(),
        })
    };
    // The first refusals pass, as a checkpoint and a purge make room.
    let mut numbers = 0..300;
    let refusal = wait_for("the volume to stay full", || {
        numbers.find_map(|number| fill(number).err()).expect("the volume fills up");
        admin.retry::<Answer>(Request::Admin(Admin::Checkpoint));
        let_it_reconcile(ns);
        fill(numbers.next()?).err()
    });
    assert!(refusal.message.contains("disk"), "{refusal}");
    wait_for_reason(ns, "east", "DiskLow", "raise spec.storage.size");
    let finish =
        |xid: &str, verb: Verb| east.call::<Answer>(Request::Xa(xid.parse().unwrap(), verb));
    finish("committed", Verb::Commit(Finish::default())).unwrap();
    finish("rolled-back", Verb::Rollback(Finish::default())).unwrap();

    let pods = uids(ns, "pods", "east");
    change_spec(ns, "east", json!({"storage": {"size": "1024Mi"}}));
    ns.wait_ready("east");
    Load::start(east.clone()).finish();
    assert_eq!(ns.get("pvc/data-east-0")["status"]["capacity"]["storage"], "1Gi");
    let template = ns.get("statefulset/east")["spec"]["volumeClaimTemplates"][0].take();
    assert_eq!(template["spec"]["resources"]["requests"]["storage"], "1Gi");
    assert_eq!(uids(ns, "pods", "east"), pods);
    east.retry::<Answer>(Request::DropTable("filler".into()));
}

fn a_backup_starts_a_new_shard(ns: &Namespace, east: &Connection) {
    leave_external(east, "pending");
    ns.apply(&include_str!("backup.yaml").replace("IMAGE", &image()));
    ns.kubectl(&["wait", "--for=condition=Complete", "job/backup", "--timeout=180s"]);
    let restore = json!({"claimName": "backups", "path": "east.backup"});
    ns.apply(&manifest("Shard", "copy", json!({"storage": {"size": "1Gi"}, "restore": restore})));

    let shard = ns.wait_ready("copy");
    assert_eq!(shard["status"]["readyReplicas"], 3);
    assert_ne!(shard["status"]["uid"].as_str(), east.status().uid.as_deref());
    let copy = ns.service("copy-rw");
    assert_eq!(copy.get(TABLE, "committed"), Some(Json::from(1)));
    assert_eq!(copy.get(TABLE, "rolled-back"), None);
    let branch = copy.branches().pop().expect("the prepared branch is restored");
    assert_eq!(branch.xid.to_string(), "pending");
    Load::start(copy).finish();
}
