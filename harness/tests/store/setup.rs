//! A gate whose two tenants each have a store.

use std::path::PathBuf;

use hallpass_harness::{Harness, Identity};

use crate::client::Cache;
use crate::support::Daemon;
use crate::support::gate::{DATA, Gate, Site, VERBS, WEB, eventually};

pub(crate) const BUCKET: &str = "example-cache";

pub(crate) struct Setup {
    pub(crate) site: Site,
    /// The keys of each tenant's table, in which `TENANT` stands for `web` or `data`.
    pub(crate) keys: String,
}

impl Setup {
    pub(crate) fn new(keys: impl Into<String>) -> Self {
        Self {
            site: Site::new(),
            keys: keys.into(),
        }
    }

    pub(crate) fn folder(max_mib: u32) -> Self {
        Self::new(format!("store = 'cache/TENANT'\nmax_store_mib = {max_mib}"))
    }

    /// The gate runs as a VM's service account.
    pub(crate) fn cloud_storage(harness: &Harness) -> Self {
        let endpoint = harness.url("");
        let mut setup = Self::new(format!(
            "store = 'gs://{BUCKET}/TENANT'\nstore_endpoint = '{endpoint}'"
        ));
        setup.site.sandbox.switch_to(harness, Identity::Vm);
        setup
    }

    pub(crate) fn web_dav(server: &Daemon) -> Self {
        Self::new(format!("store = 'http://{}/TENANT'", server.address))
    }

    pub(crate) fn config(&self) -> String {
        let Site { web, data, .. } = &self.site;
        let mut config = self.site.config("workers = 2", "");
        for (upstream, name) in [(web, "web"), (data, "data")] {
            let usual = format!("upstream = '{}'", upstream.url());
            let keys = format!("instances = ['TENANT-linux']\n{}", self.keys);
            config = config.replace(&usual, &keys.replace("TENANT", name));
        }
        config
    }

    pub(crate) fn start(&self) -> Gate {
        Gate::start(&self.site.sandbox, &self.config())
    }

    /// A client of `WEB` that may do anything.
    pub(crate) fn trusted(&self, gate: &Gate) -> Cache {
        Cache::new(gate.address, WEB, self.site.token(WEB, &VERBS))
    }

    /// A client of `WEB` that may upload blobs, but not write the action cache.
    pub(crate) fn untrusted(&self, gate: &Gate) -> Cache {
        let verbs = ["cas:Read", "cas:Write", "actioncache:Read"];
        Cache::new(gate.address, WEB, self.site.token(WEB, &verbs))
    }

    pub(crate) fn other_tenant(&self, gate: &Gate) -> Cache {
        Cache::new(gate.address, DATA, self.site.token(DATA, &VERBS))
    }

    /// Every file in the folder of `WEB`.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        self.site.sandbox.files("cache/web")
    }

    /// The room that the folder of `WEB` takes on its disk, as `du` counts it.
    pub(crate) fn disk_usage(&self) -> u64 {
        fn usage(path: &std::path::Path) -> u64 {
            use std::os::unix::fs::MetadataExt;
            let inside = std::fs::read_dir(path).into_iter().flatten().flatten();
            let own = path.metadata().map_or(0, |file| file.blocks() * 512);
            own + inside.map(|entry| usage(&entry.path())).sum::<u64>()
        }
        usage(&self.site.sandbox.path("cache/web"))
    }
}

/// One of the store's metrics for `WEB`.
pub(crate) async fn metric(gate: &Gate, name: &str) -> u64 {
    (gate.metric(&format!("store_{name}{{tenant=\"{WEB}\"}}"))).await
}

pub(crate) async fn wait_for_index(gate: &Gate) {
    let is_done = async || metric(gate, "indexing").await == 0;
    eventually("the index is built", is_done).await;
}
