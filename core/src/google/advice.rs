//! Interprets Google's refusals, and suggests what the user should do about them.

use crate::internal::http::Refusal;

/// Refusals that any API can give, whatever roles the caller has. Each has Google's reason code, a
/// phrase that identifies it when there is no code, and the advice.
const REASONS: [(&str, &str, &str); 5] = [
    (
        "ACCESS_TOKEN_SCOPE_INSUFFICIENT",
        "insufficient authentication scopes",
        "give the source credentials the cloud-platform scope; on a VM that is its access scopes",
    ),
    (
        "SECURITY_POLICY_VIOLATED",
        "vpcServiceControlsUniqueIdentifier",
        "call from inside the VPC Service Controls perimeter, or give that identifier to its administrator",
    ),
    (
        "SERVICE_DISABLED",
        "has not been used in project",
        "enable the API in that project, or bill another with GOOGLE_CLOUD_QUOTA_PROJECT",
    ),
    (
        "USER_PROJECT_DENIED",
        "serviceusage",
        "ask for roles/serviceusage.serviceUsageConsumer on the quota project, or name another in GOOGLE_CLOUD_QUOTA_PROJECT",
    ),
    (
        "BILLING_DISABLED",
        "requires billing",
        "enable billing for that project",
    ),
];

/// The advice for a refusal that has nothing to do with the requested resource.
pub(super) fn for_any_api(refusal: &Refusal) -> Option<&'static str> {
    let fits = |(reason, words, _): &&(&str, &str, &str)| match refusal.reason.as_str() {
        "" => refusal.message.contains(words),
        given => given == *reason,
    };
    REASONS.iter().find(fits).map(|(.., step)| *step)
}

/// Whether Google says that a role is missing.
pub(super) fn lacks_permission(refusal: &Refusal) -> bool {
    let says = |words| refusal.message.contains(words);
    refusal.status == 403
        && match refusal.reason.as_str() {
            "" => says("iam.serviceAccounts.") || says("caller does not have permission"),
            reason => reason == "IAM_PERMISSION_DENIED",
        }
}

/// Whether Google refused a signed token because it was expired or not yet valid.
pub(super) fn blames_time(refusal: &Refusal) -> bool {
    let message = refusal.message.to_lowercase();
    ["timeframe", "stale", "expired", "in the future"]
        .iter()
        .any(|words| message.contains(words))
}
