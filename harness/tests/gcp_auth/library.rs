//! What `hallpass-core` offers beyond the commands.

use hallpass_core::ErrorKind;
use hallpass_core::google::{Credentials, Options};
use hallpass_harness::{Endpoint, Identity, names};

use super::with_file;
use crate::support::{Sandbox, harness, snapshot};

fn resolve(sandbox: &Sandbox, impersonate: Option<&str>) -> Credentials {
    let mut options = Options::default();
    options.impersonate = impersonate.map(|account| account.parse().unwrap());
    Credentials::resolve(&sandbox.context(), &options).unwrap()
}

#[test]
fn an_authorized_request_is_accepted_and_billed_to_the_sources_project_only() {
    let h = harness();
    h.set_object(names::DOWNLOADS_BUCKET, "o", "contents");
    let mut file = h.authorized_user(names::DEV_A);
    file["quota_project_id"] = "from-file".into();
    let mut sandbox = with_file(&h, &file);
    let download = |credentials: Credentials| {
        let client = reqwest::blocking::Client::builder()
            .no_proxy()
            .build()
            .unwrap();
        let mut request = client
            .get(h.url(&format!("/{}/o", names::DOWNLOADS_BUCKET)))
            .build()
            .unwrap();
        credentials.authorize(request.headers_mut()).unwrap();
        assert!(!format!("{request:?} {credentials:?}").contains("ya29"));
        assert_eq!(client.execute(request).unwrap().text().unwrap(), "contents");
        h.calls().pop().unwrap().quota_project
    };

    assert_eq!(
        download(resolve(&sandbox, None)).as_deref(),
        Some("from-file")
    );
    sandbox.set("GOOGLE_CLOUD_QUOTA_PROJECT", "from-variable");
    assert_eq!(
        download(resolve(&sandbox, None)).as_deref(),
        Some("from-variable")
    );
    assert_eq!(download(resolve(&sandbox, Some(names::CI))), None);
    assert_eq!(
        h.calls_to(Endpoint::Iam)[0].quota_project.as_deref(),
        Some("from-variable")
    );
}

#[test]
fn a_secret_is_read_as_the_impersonated_account_and_checked() {
    let h = harness();
    h.set_secret(names::PROJECT, "s", "é \"x\"\n", &[names::CI]);
    let sandbox = Sandbox::new(&h, Identity::Developer);
    let read =
        |impersonate, name| resolve(&sandbox, impersonate).access_secret(names::PROJECT, name);
    assert_eq!(read(Some(names::CI), "s").unwrap().expose(), "é \"x\"\n");

    h.configure(|b| b.corrupt_secrets = true);
    let errors = [
        read(None, "s"),
        read(Some(names::CI), "s"),
        read(None, "../s"),
    ]
    .map(Result::unwrap_err);
    assert_eq!(
        errors.each_ref().map(|e| e.kind()),
        [
            ErrorKind::Refused,
            ErrorKind::Unavailable,
            ErrorKind::Invalid
        ]
    );
    snapshot!(errors.map(|error| error.to_string()).join("\n"), @r"
    Google refused access to projects/example-project/secrets/s: 403 PERMISSION_DENIED (Permission 'secretmanager.versions.access' denied for resource 'projects/example-project/secrets/s/versions/latest' (or it may not exist)); check that it exists and that your account has roles/secretmanager.secretAccessor on it
    projects/example-project/secrets/s arrived damaged: its CRC-32C doesn't match; check that the address is right and that no proxy answers in its place
    `../s` is not a project's or a secret's id; give the id alone, without `projects/` or `secrets/`
    ");
}

#[test]
fn minting_inside_an_async_runtime_does_not_panic() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let token = runtime.block_on(async { resolve(&sandbox, None).token().unwrap() });
    assert_eq!(
        h.token_owner(token.secret().expose()).unwrap(),
        names::DEV_A
    );
}
