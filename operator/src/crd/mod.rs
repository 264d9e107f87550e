//! The custom resources. Their doc comments are what `kubectl explain` shows.

mod condition;
mod resolution;
mod shard;
mod shard_status;

pub use condition::*;
pub use resolution::*;
pub use shard::*;
pub use shard_status::*;

use kube::CustomResourceExt;

/// The definitions as YAML documents, each with the name of its file in `crds/`.
pub fn definitions() -> anyhow::Result<[(&'static str, String); 2]> {
    Ok([
        ("shards.yaml", serde_yaml::to_string(&Shard::crd())?),
        ("xaresolutions.yaml", serde_yaml::to_string(&XaResolution::crd())?),
    ])
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    #[test]
    fn the_checked_in_definitions_match_the_types() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../crds");
        for (file, yaml) in super::definitions().unwrap() {
            assert!(
                fs::read_to_string(folder.join(file)).unwrap() == yaml,
                "crds/{file} is out of date: run `cargo run -p xashard-operator -- crds --dir crds`"
            );
        }
    }
}
