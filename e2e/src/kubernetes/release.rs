//! The Helm release in a test's namespace.

use std::sync::Once;

use super::Namespace;
use super::command::{image, project_path, run};
use super::wait::GIVE_UP;

impl Namespace {
    /// A namespace with an operator of its own, so that tests can run side by side.
    #[track_caller]
    pub fn with_operator(test: &str, helm_args: &[&str]) -> Self {
        static DEFINITIONS: Once = Once::new();
        let namespace = Self::new(test);
        DEFINITIONS.call_once(|| {
            let crds = project_path("crds");
            run("kubectl", &["apply", "--server-side", "--force-conflicts", "--filename", &crds]);
            run("kubectl", &["wait", "--for=condition=Established", "--filename", &crds]);
        });
        namespace.install(helm_args);
        namespace
    }

    /// Installs or upgrades an operator that watches only this namespace.
    #[track_caller]
    pub fn install(&self, helm_args: &[&str]) {
        let scope = format!("--set=watchNamespace={}", self.name);
        self.install_chart(&project_path("charts/xashard"), &[&[&*scope], helm_args].concat());
    }

    /// Installs or upgrades a chart with the image under test, and gives what Helm printed.
    #[track_caller]
    pub fn install_chart(&self, chart: &str, helm_args: &[&str]) -> String {
        let image = image();
        let (repository, tag) = image.rsplit_once(':').expect("the image has a tag");
        let values = format!("--set-string=image.repository={repository},image.tag={tag}");
        let install =
            ["upgrade", "--install", "xashard", chart, "--namespace", &self.name, &values];
        let printed = run("helm", &[&install, helm_args].concat());
        let timeout = format!("--timeout={}s", GIVE_UP.as_secs());
        self.kubectl(&["rollout", "status", "deployment/xashard-operator", &timeout]);
        printed
    }

    #[track_caller]
    pub fn uninstall(&self) {
        run("helm", &["uninstall", "xashard", "--namespace", &self.name, "--wait"]);
    }
}
