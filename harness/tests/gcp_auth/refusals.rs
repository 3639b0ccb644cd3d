//! A refusal keeps Google's reason, and gets the advice that fits it.

use hallpass_core::google::{Credentials, Options};
use hallpass_harness::{Barrier, Identity, names};

use super::gcp_auth;
use crate::support::{Sandbox, harness, snapshot};

const AS_CI: &str =
    "token --impersonate-service-account ci@example-project.iam.gserviceaccount.com";

#[test]
fn a_403_with_another_cause_does_not_suggest_a_role() {
    let h = harness();
    h.set_secret(names::PROJECT, "s", "value", &[names::DEV_A]);
    let mut sandbox = Sandbox::new(&h, Identity::Developer);
    sandbox.set("GOOGLE_CLOUD_QUOTA_PROJECT", "billed");
    let credentials = Credentials::resolve(&sandbox.context(), &Options::default()).unwrap();
    let errors = [
        Barrier::Perimeter,
        Barrier::ServiceDisabled,
        Barrier::BillingDisabled,
        Barrier::QuotaProjectDenied,
    ]
    .map(|barrier| {
        h.configure(|b| b.barrier = Some(barrier));
        let at_iam = gcp_auth(&sandbox, AS_CI).error();
        let reason = &at_iam[at_iam.find("403").unwrap()..];
        let at_another_api = credentials.access_secret(names::PROJECT, "s").unwrap_err();
        assert!(
            at_another_api.to_string().ends_with(reason),
            "{at_another_api}"
        );
        reason.to_owned()
    });
    snapshot!(errors.join("\n"), @r"
    403 PERMISSION_DENIED SECURITY_POLICY_VIOLATED (Request is prohibited by organization's policy. vpcServiceControlsUniqueIdentifier: mock-perimeter-7Qx2); call from inside the VPC Service Controls perimeter, or give that identifier to its administrator
    403 PERMISSION_DENIED SERVICE_DISABLED (The API has not been used in project billed before or it is disabled); enable the API in that project, or bill another with GOOGLE_CLOUD_QUOTA_PROJECT
    403 PERMISSION_DENIED BILLING_DISABLED (This API method requires billing to be enabled); enable billing for that project
    403 PERMISSION_DENIED USER_PROJECT_DENIED (Caller does not have required permission to use project billed); ask for roles/serviceusage.serviceUsageConsumer on the quota project, or name another in GOOGLE_CLOUD_QUOTA_PROJECT
    ");
}

#[test]
fn a_vms_narrow_scopes_are_named() {
    let h = harness();
    h.configure(|b| {
        b.vm_scopes = Some(vec!["https://www.googleapis.com/auth/logging.write".into()])
    });
    snapshot!(gcp_auth(&Sandbox::new(&h, Identity::Vm), AS_CI).error(), @"gcp-auth: Google refused to impersonate ci@example-project.iam.gserviceaccount.com: 403 PERMISSION_DENIED ACCESS_TOKEN_SCOPE_INSUFFICIENT (Request had insufficient authentication scopes); give the source credentials the cloud-platform scope; on a VM that is its access scopes");
}
