//! The names of the users, accounts, buckets and tenants that exist in a new harness.

/// The Google Cloud project.
pub const PROJECT: &str = "example-project";
/// The OAuth client. Its secret is [`Harness::client_secret`](crate::Harness::client_secret).
pub const CLIENT_ID: &str = "example-client.apps.googleusercontent.com";

/// A developer who may impersonate.
pub const DEV_A: &str = "dev-a@example.com";
/// Another developer who may impersonate.
pub const DEV_B: &str = "dev-b@example.com";
/// A developer who may not.
pub const DEV_C: &str = "dev-c@example.com";

/// The service account of one Terraform project.
pub const TERRAFORM: &str = "terraform@example-project.iam.gserviceaccount.com";
/// The service account of another.
pub const TERRAFORM_DATA: &str = "terraform@example-data.iam.gserviceaccount.com";
/// The only account that may impersonate [`BEHIND_DELEGATE`].
pub const DELEGATE: &str = "delegate@example-project.iam.gserviceaccount.com";
/// An account that is reached only through [`DELEGATE`].
pub const BEHIND_DELEGATE: &str = "deployer@example-project.iam.gserviceaccount.com";
/// The account that CI jobs and pods act as.
pub const CI: &str = "ci@example-project.iam.gserviceaccount.com";
/// The metadata server's account.
pub const VM: &str = "vm@example-project.iam.gserviceaccount.com";

/// A bucket that the developers may read too. Any other admits only service accounts.
pub const DOWNLOADS_BUCKET: &str = "example-downloads";

/// The workload identity provider that trusts GitHub, Kubernetes and AWS.
pub const WORKLOAD_AUDIENCE: &str =
    "//iam.googleapis.com/projects/1234/locations/global/workloadIdentityPools/pool/providers/any";
/// The workforce identity provider.
pub const WORKFORCE_AUDIENCE: &str =
    "//iam.googleapis.com/locations/global/workforcePools/staff/providers/any";
/// The subject of the pod's tokens.
pub const POD: &str = "system:serviceaccount:gf-rbe:gf-reapi-cell-pr";
/// The subject of a job on `main` of `example/web`.
pub const GITHUB_MAIN: &str = "repo:example/web:ref:refs/heads/main";
/// The role of the AWS machine.
pub const AWS_ROLE: &str = "arn:aws:sts::123456789012:assumed-role/builder";
/// The subject behind an `external_account_authorized_user` file.
pub const WORKFORCE_USER: &str = "workforce-user";

/// The audience of cell tokens.
pub const CELL_AUDIENCE: &str = "gf-reapi-cell.gf-rbe.svc";
/// The tenant of the repository `example/web`, the developers and the pod.
pub const WEB_TENANT: &str = "spoke-web";
/// The tenant of the repository `example/data`.
pub const DATA_TENANT: &str = "spoke-data";

/// Who may impersonate [`TERRAFORM`], [`TERRAFORM_DATA`], [`DELEGATE`] and [`CI`]. A federated
/// identity goes by its subject.
pub const IMPERSONATORS: &[&str] = &[
    DEV_A,
    DEV_B,
    CI,
    VM,
    POD,
    GITHUB_MAIN,
    AWS_ROLE,
    WORKFORCE_USER,
];

/// Whether Cloud Storage takes `name` for a bucket's. Every such bucket exists.
#[doc(hidden)]
pub fn is_bucket(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    (3..=222).contains(&name.len())
        && name.chars().all(|c| plain(c) || "-_.".contains(c))
        && name.starts_with(plain)
        && name.ends_with(plain)
        && name.split('.').all(|part| (1..=63).contains(&part.len()))
        && name.parse::<std::net::Ipv4Addr>().is_err()
}
