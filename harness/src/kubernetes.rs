//! The tokens that a kubelet projects into a pod.

use std::time::Duration;

use serde_json::json;

use crate::{Harness, Issuer, behavior};

impl Harness {
    /// A projected token. `subject` is `system:serviceaccount:NAMESPACE:NAME`, such as
    /// [`names::POD`](crate::names::POD).
    pub fn kubernetes_token(&self, subject: &str, audience: &str, lifetime: Duration) -> String {
        let mut parts = subject.rsplit(':');
        let (name, namespace) = (parts.next(), parts.next());
        let claims = json!({
            "sub": subject,
            "aud": [audience],
            "kubernetes.io": {"namespace": namespace, "serviceaccount": {"name": name}},
        });
        self.world()
            .sign(Issuer::Kubernetes, behavior::seconds(lifetime), claims)
    }
}
