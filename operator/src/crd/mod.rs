//! The custom resources. Their doc comments are what `kubectl explain` shows.

mod archive;
mod condition;
mod resolution;
mod shard;
mod shard_status;
mod token;

pub use archive::*;
pub use condition::*;
pub use resolution::*;
pub use shard::*;
pub use shard_status::*;
pub use token::*;

use kube::CustomResourceExt;
use schemars::{Schema, SchemaGenerator, json_schema};

/// Deleting a definition deletes all objects of its kind, so no tool that syncs may do that.
const KEEP: [(&str, &str); 3] = [
    ("helm.sh/resource-policy", "keep"),
    ("argocd.argoproj.io/sync-options", "Prune=false,Delete=false"),
    ("kustomize.toolkit.fluxcd.io/prune", "disabled"),
];

/// The definitions as YAML documents, each with the name of its file in `crds/`.
pub fn definitions() -> anyhow::Result<Vec<(String, String)>> {
    let mut files = Vec::new();
    for mut crd in [Shard::crd(), XaResolution::crd(), Token::crd(), Archive::crd()] {
        crd.metadata.annotations = Some(KEEP.map(|(key, it)| (key.into(), it.into())).into());
        files.push((format!("{}.yaml", crd.spec.names.plural), serde_yaml::to_string(&crd)?));
    }
    Ok(files)
}

fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use serde_json::Value;

    /// The chart has a copy, since a link does not survive Flux or a checkout on Windows.
    #[test]
    fn the_checked_in_definitions_match_the_types() {
        for folder in ["crds", "charts/xashard/definitions"] {
            let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder);
            assert!(!path.is_symlink());
            for (file, yaml) in super::definitions().unwrap() {
                assert!(
                    fs::read_to_string(path.join(&file)).unwrap_or_default() == yaml,
                    "{folder}/{file} is out of date: run `cargo run -p xashard-operator -- crds --dir {folder}`"
                );
            }
        }
    }

    /// Kubernetes before 1.36 does not check that a number fits its format.
    #[test]
    fn every_number_that_a_user_writes_is_bounded() {
        fn check(name: &str, schema: &Value) {
            let is_bounded = schema["minimum"].is_number() && schema["maximum"].is_number();
            let has_rule = schema["x-kubernetes-validations"].is_array();
            assert!(schema["type"] != "integer" || is_bounded || has_rule, "{name}");
            schema.as_object().into_iter().flatten().for_each(|(name, part)| check(name, part));
        }
        for (file, yaml) in super::definitions().unwrap() {
            let crd: Value = serde_yaml::from_str(&yaml).unwrap();
            let spec = crd.pointer("/spec/versions/0/schema/openAPIV3Schema/properties/spec");
            check(&file, spec.unwrap());
        }
    }
}
