//! How clusters differ. What is not given is found out when the operator starts.

use std::{env, fs};

use anyhow::Context;
use clap::Args;
use kube::Client;

pub const USUAL_DOMAIN: &str = "cluster.local";

#[derive(Args, Clone, Debug, Default)]
pub struct Platform {
    /// The cluster's DNS domain [default: from /etc/resolv.conf]
    #[arg(long, env = "XASHARD_CLUSTER_DOMAIN")]
    pub cluster_domain: Option<String>,
    /// Whether pods listen on IPv6 as well as IPv4 [default: if the API server's address is IPv6]
    #[arg(long, env = "XASHARD_IPV6")]
    pub ipv6: Option<bool>,
    /// Whether pods name their user and group ids [default: except on OpenShift, which assigns them]
    #[arg(long, env = "XASHARD_FIXED_USER")]
    pub fixed_user: Option<bool>,
}

impl Platform {
    pub fn detect_network(&mut self) {
        let resolver = fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
        self.cluster_domain = self.cluster_domain.take().or_else(|| search_domain(&resolver));
        let api_server = env::var("KUBERNETES_SERVICE_HOST").unwrap_or_default();
        self.ipv6.get_or_insert(api_server.contains(':'));
    }

    pub async fn detect_user(&mut self, client: &Client) -> anyhow::Result<()> {
        if self.fixed_user.is_none() {
            let served = client.list_api_groups().await.context("cannot list the API groups")?;
            let is_openshift = served.groups.iter().any(|it| it.name == "security.openshift.io");
            self.fixed_user = Some(!is_openshift);
        }
        Ok(())
    }

    /// Not always `[::]`, which fails where the kernel has no IPv6.
    pub fn any_address(&self, port: u16) -> String {
        format!("{}:{port}", if self.ipv6 == Some(true) { "[::]" } else { "0.0.0.0" })
    }
}

/// The kubelet has a pod search `NAMESPACE.svc.DOMAIN`, `svc.DOMAIN` and `DOMAIN`.
fn search_domain(resolver: &str) -> Option<String> {
    let search = resolver.lines().find_map(|line| line.strip_prefix("search"))?;
    let domain = search.split_whitespace().skip(1).find_map(|it| it.strip_prefix("svc."))?;
    Some(domain.trim_end_matches('.').into())
}

#[cfg(test)]
mod tests {
    use super::search_domain;

    #[test]
    fn the_domain_is_read_from_the_search_path_even_in_a_namespace_named_svc() {
        let resolver = "nameserver 10.0.0.10\nsearch svc.svc.eu.corp svc.eu.corp. eu.corp lan\n";
        assert_eq!(search_domain(resolver).as_deref(), Some("eu.corp"));
        assert_eq!(search_domain("search lan\n"), None);
    }
}
