//! The `Harness` methods that sign JWTs as any of the mock issuers.

use std::time::Duration;

use serde_json::{Value, json};

use super::Harness;
use crate::mocks::issuer::Issuer;
use crate::names;
use crate::plumbing::behavior;

impl Harness {
    /// Where an issuer's public keys are.
    pub fn jwks_url(&self, issuer: Issuer) -> String {
        issuer.jwks_url(&self.url(""))
    }

    /// A JWT with any claims. `iss`, `jti`, `iat`, `nbf` and `exp` (in an hour) are added unless
    /// given, and a null claim is left out.
    pub fn sign(&self, issuer: Issuer, claims: Value) -> String {
        issuer.sign(&self.world().issued, 3600, claims)
    }

    /// A cell token from [`Issuer::Tokens`] with verbs, such as `cas:Read`, on one tenant.
    pub fn cell_token(&self, tenant: &str, verbs: &[&str], lifetime: Duration) -> String {
        let scopes: Vec<_> = verbs
            .iter()
            .map(|verb| format!("{verb} tenant:{tenant}"))
            .collect();
        let claims = json!({"sub": "worker", "aud": names::CELL_AUDIENCE, "tenant": tenant, "scopes": scopes});
        Issuer::Tokens.sign(&self.world().issued, behavior::seconds(lifetime), claims)
    }

    /// A Kubernetes service account token, as projected into a pod. `subject` is
    /// `system:serviceaccount:NAMESPACE:NAME`, such as [`names::POD`](crate::names::POD).
    pub fn kubernetes_token(&self, subject: &str, audience: &str, lifetime: Duration) -> String {
        let mut parts = subject.rsplit(':');
        let (name, namespace) = (parts.next(), parts.next());
        let claims = json!({
            "sub": subject,
            "aud": [audience],
            "kubernetes.io": {"namespace": namespace, "serviceaccount": {"name": name}},
        });
        Issuer::Kubernetes.sign(&self.world().issued, behavior::seconds(lifetime), claims)
    }
}
