//! The 403s of Google's APIs, each with the `ErrorInfo` that tells it from the others.

use serde_json::{Value, json};

use crate::names;
use crate::plumbing::behavior::Barrier;
use crate::plumbing::{Reply, Request};

/// The identifier with which an administrator looks up a VPC Service Controls refusal.
const PERIMETER_ID: &str = "mock-perimeter-7Qx2";

pub(super) fn missing_permission(permission: &str) -> Reply {
    let message = format!("Permission '{permission}' denied on resource (or it may not exist).");
    denial(
        "IAM_PERMISSION_DENIED",
        &message,
        &json!({"permission": permission}),
    )
}

pub(super) fn narrow_token() -> Reply {
    let message = "Request had insufficient authentication scopes.";
    denial("ACCESS_TOKEN_SCOPE_INSUFFICIENT", message, &json!({}))
}

pub(super) fn check_barrier(request: &Request) -> Result<(), Reply> {
    let named = request.call.quota_project.as_deref();
    let project = named.unwrap_or(names::PROJECT);
    let mut metadata = json!({"consumer": format!("projects/{project}")});
    let (reason, message) = match request.behavior.barrier {
        Some(Barrier::Perimeter) => {
            metadata["uid"] = PERIMETER_ID.into();
            (
                "SECURITY_POLICY_VIOLATED",
                format!(
                    "Request is prohibited by organization's policy. vpcServiceControlsUniqueIdentifier: {PERIMETER_ID}"
                ),
            )
        }
        Some(Barrier::ServiceDisabled) => (
            "SERVICE_DISABLED",
            format!("The API has not been used in project {project} before or it is disabled."),
        ),
        Some(Barrier::BillingDisabled) => (
            "BILLING_DISABLED",
            "This API method requires billing to be enabled.".to_owned(),
        ),
        Some(Barrier::QuotaProjectDenied) if named.is_some() => (
            "USER_PROJECT_DENIED",
            format!("Caller does not have required permission to use project {project}."),
        ),
        Some(Barrier::QuotaProjectDenied) | None => return Ok(()),
    };
    Err(denial(reason, &message, &metadata))
}

fn denial(reason: &str, message: &str, metadata: &Value) -> Reply {
    let info = json!({
        "@type": "type.googleapis.com/google.rpc.ErrorInfo",
        "reason": reason,
        "domain": "googleapis.com",
        "metadata": metadata,
    });
    let error =
        json!({"code": 403, "message": message, "status": "PERMISSION_DENIED", "details": [info]});
    Reply::json(403, &json!({"error": error}))
}
