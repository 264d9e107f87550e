//! The Shards of a test's namespace.

use serde_json::{Value, json};

use super::Namespace;
use super::wait::wait_for;

impl Namespace {
    /// Does not wait for it: see [`Namespace::wait_ready`].
    #[track_caller]
    pub fn create_shard(&self, name: &str, replicas: usize) {
        let shard = json!({
            "apiVersion": "xashard.io/v1alpha1",
            "kind": "Shard",
            "metadata": {"name": name},
            "spec": {"replicas": replicas, "storage": {"size": "1Gi"}},
        });
        self.apply(&shard.to_string());
    }

    /// Waits until the Shard is Ready for its present spec, and gives it.
    #[track_caller]
    pub fn wait_ready(&self, shard: &str) -> Value {
        wait_for(&format!("shard {shard} to be Ready"), || {
            let object = self.get(&format!("shard/{shard}"));
            let ready = object["status"]["conditions"].as_array()?.iter().any(|condition| {
                condition["type"] == "Ready"
                    && condition["status"] == "True"
                    && condition["observedGeneration"] == object["metadata"]["generation"]
            });
            ready.then_some(object)
        })
    }

    /// Waits until a condition has this reason for the present spec, and its message these words.
    /// Gives the message.
    #[track_caller]
    pub fn wait_for_condition(&self, shard: &str, kind: &str, reason: &str, words: &str) -> String {
        wait_for(&format!("shard {shard} to be {reason} with {words:?}"), || {
            let object = self.get(&format!("shard/{shard}"));
            let condition = object["status"]["conditions"].as_array()?.iter().find(|it| {
                it["type"] == kind
                    && it["reason"] == reason
                    && it["observedGeneration"] == object["metadata"]["generation"]
            });
            condition?["message"].as_str().filter(|text| text.contains(words)).map(str::to_owned)
        })
    }

    /// The pod that the Shard's status names as primary, once it names one.
    #[track_caller]
    pub fn primary(&self, shard: &str) -> String {
        self.wait_for_new_primary(shard, "")
    }

    #[track_caller]
    pub fn wait_for_new_primary(&self, shard: &str, old: &str) -> String {
        wait_for(&format!("a primary of {shard} other than {old:?}"), || {
            let object = self.get(&format!("shard/{shard}"));
            object["status"]["primary"].as_str().filter(|pod| *pod != old).map(str::to_owned)
        })
    }

    #[track_caller]
    pub fn node_of(&self, pod: &str) -> String {
        self.kubectl(&["get", "pod", pod, "--output=jsonpath={.spec.nodeName}"])
    }
}
