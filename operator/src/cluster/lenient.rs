//! Reading a list in which one object may not fit its type, so that it cannot stop all the others.

use std::borrow::Cow;
use std::collections::BTreeMap;

use kube::Resource;
use kube::api::ObjectMeta;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::names::annotation;

/// Only ever in memory.
const UNREADABLE_ANNOTATION: &str = "xashard.io/unreadable";

/// The object, or else a stand-in with its metadata and status, and a spec that asks for nothing.
/// Leaving it out would not do: its neighbours would forget a Shard, and nobody could delete it.
#[derive(Clone, Debug, Serialize)]
#[serde(transparent)]
pub struct Lenient<K>(pub K);

/// Why the object is a stand-in, if it is one.
pub fn why_unreadable(object: &impl Resource) -> Option<String> {
    let cause = annotation(object, UNREADABLE_ANNOTATION)?;
    Some(format!(
        "the operator cannot read this object, and leaves it alone until it is corrected: {cause}"
    ))
}

impl<'de, K: Resource<DynamicType = ()> + DeserializeOwned> Deserialize<'de> for Lenient<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Unlike a Value, raw text may be nested to any depth.
        let text = Box::<RawValue>::deserialize(deserializer)?;
        let object = serde_json::from_str(text.get()).or_else(|cause| stand_in(&text, &cause));
        object.map(Self).map_err(D::Error::custom)
    }
}

fn stand_in<K>(text: &RawValue, cause: &serde_json::Error) -> serde_json::Result<K>
where
    K: Resource<DynamicType = ()> + DeserializeOwned,
{
    let found = readable_parts(text, 2);
    let replicas = found["spec"]["replicas"].as_u64().filter(|count| (1..=7).contains(count));
    let spec = match &*K::kind(&()) {
        "Shard" => {
            // Its certificate is still renewed, and must keep the names that clients use.
            let names = Vec::<String>::deserialize(&found["spec"]["certificateNames"]);
            json!({
                "replicas": replicas.unwrap_or(1),
                "storage": {"size": ""},
                "paused": true,
                "certificateNames": names.unwrap_or_default(),
            })
        }
        "XaResolution" => json!({"shard": ""}),
        "Token" => json!({}),
        "Archive" => json!({"destination": {}}),
        _ => Value::Null,
    };
    let with = |status: &Value| {
        K::deserialize(json!({"metadata": found["metadata"], "spec": spec, "status": status}))
    };
    let mut object = with(&found["status"]).or_else(|_| with(&Value::Null))?;
    // The position would change with every write of the status.
    let cause = cause.to_string();
    let cause = cause.rsplit_once(" at line ").map_or(&*cause, |(cause, _)| cause);
    let annotations = object.meta_mut().annotations.get_or_insert_default();
    annotations.insert(UNREADABLE_ANNOTATION.into(), cause.into());
    Ok(object)
}

/// With null for whatever cannot be read, `depth` levels down.
fn readable_parts(text: &RawValue, depth: usize) -> Value {
    serde_json::from_str(text.get()).unwrap_or_else(|_| {
        let fields = serde_json::from_str::<BTreeMap<String, &RawValue>>(text.get());
        let Some(fields) = fields.ok().filter(|_| depth > 0) else { return Value::Null };
        fields.into_iter().map(|(key, text)| (key, readable_parts(text, depth - 1))).collect()
    })
}

impl<K: Resource> Resource for Lenient<K> {
    type DynamicType = K::DynamicType;
    type Scope = K::Scope;

    fn kind(dynamic: &Self::DynamicType) -> Cow<'_, str> {
        K::kind(dynamic)
    }

    fn group(dynamic: &Self::DynamicType) -> Cow<'_, str> {
        K::group(dynamic)
    }

    fn version(dynamic: &Self::DynamicType) -> Cow<'_, str> {
        K::version(dynamic)
    }

    fn plural(dynamic: &Self::DynamicType) -> Cow<'_, str> {
        K::plural(dynamic)
    }

    fn meta(&self) -> &ObjectMeta {
        self.0.meta()
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        self.0.meta_mut()
    }
}

#[cfg(test)]
mod tests {
    use kube::core::WatchEvent;

    use super::*;
    use crate::crd::Shard;
    use crate::fixtures::shard;

    #[test]
    fn a_shard_that_cannot_be_read_keeps_its_name_replicas_and_status_and_is_paused() {
        let nested = format!("{}1{}", r#"{"a":"#.repeat(500), "}".repeat(500));
        let mut good = shard(5);
        good.spec.certificate_names = vec!["db.example.com".into()];
        let good = json!(good).to_string();
        for (bad, cause) in [
            (good.replace(r#""lingerSeconds":60"#, r#""lingerSeconds":9999999999"#), "9999999999"),
            (
                good.replace(r#""paused""#, &format!(r#""podTemplate":{nested},"paused""#)),
                "recursion",
            ),
        ] {
            let list: Vec<Lenient<Shard>> =
                serde_json::from_str(&format!("[{bad},{good}]")).unwrap();
            let [Lenient(stand_in), Lenient(sound)] = &list[..] else { panic!("{list:?}") };
            assert!(why_unreadable(stand_in).unwrap().contains(cause));
            assert!(stand_in.spec.paused && stand_in.spec.replicas == 5);
            assert_eq!(stand_in.spec.certificate_names, sound.spec.certificate_names);
            assert_eq!(
                (&stand_in.metadata.name, &stand_in.status),
                (&sound.metadata.name, &sound.status)
            );
            assert_eq!(why_unreadable(sound), None);
            let event = format!(r#"{{"type":"ADDED","object":{bad}}}"#);
            serde_json::from_str::<WatchEvent<Lenient<Shard>>>(&event).unwrap();
        }
    }
}
