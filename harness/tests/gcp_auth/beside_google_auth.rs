//! Python's google-auth and `gcp-auth`, side by side over a table of credential files.

use hallpass_core::google::{Credentials, Options};
use hallpass_harness::names::{BEHIND_DELEGATE, CI, DELEGATE, DEV_A, POD, TERRAFORM};
use hallpass_harness::{Endpoint, Harness, Identity, Job, KeyFormat, SubjectSource, names};
use serde_json::{Value, json};

use super::differences::Expect::{self, Both, Differs};
use super::differences::{FAILS, outcome};
use super::gcp_auth;
use crate::support::{Ran, Run, Sandbox, harness, in_loopback_namespace, tool};

const PUBSUB: &str = "https://www.googleapis.com/auth/pubsub";
const EMAIL: &str = "https://www.googleapis.com/auth/userinfo.email";

/// A name, a file, the scope to ask for if any, and what must come of it.
type Row = (&'static str, Value, Option<&'static str>, Expect);

fn with(file: &Value, changes: &Value) -> Value {
    let mut file = file.clone();
    for (name, value) in changes.as_object().unwrap() {
        file[name] = value.clone();
    }
    file
}

fn logins_and_keys(h: &Harness) -> Vec<Row> {
    let user = h.authorized_user(DEV_A);
    let key = h.service_account_key(CI, KeyFormat::Pkcs8);
    let workforce = h.external_account_authorized_user();
    let private = format!("http://localhost:{}/token", h.address().port());
    let escaped = key["private_key"].as_str().unwrap().replace('\n', "\\n");
    vec![
        ("a login", user.clone(), None, Both(DEV_A)),
        (
            "a login, narrowed",
            user.clone(),
            Some(EMAIL),
            Both("dev-a@example.com: userinfo.email;"),
        ),
        (
            "a login, beyond its grant",
            user.clone(),
            Some(PUBSUB),
            Both(FAILS),
        ),
        (
            "a login with scopes and a quota project",
            with(
                &user,
                &json!({"scopes": [EMAIL], "quota_project_id": "billed"}),
            ),
            None,
            Both("dev-a@example.com: userinfo.email; billed"),
        ),
        ("a key", key.clone(), None, Both(CI)),
        (
            "a key in PKCS#1, narrowed",
            h.service_account_key(CI, KeyFormat::Pkcs1),
            Some(PUBSUB),
            Both(CI),
        ),
        (
            "a key for a private endpoint",
            with(&key, &json!({"token_uri": private})),
            None,
            Both(CI),
        ),
        (
            "a key that was deleted",
            with(&key, &json!({"private_key_id": "gone"})),
            None,
            Both(FAILS),
        ),
        (
            "a key with escaped line ends",
            with(&key, &json!({"private_key": escaped})),
            None,
            Differs {
                name: "Files as people save them",
                ours: CI,
                theirs: FAILS,
            },
        ),
        (
            "a workforce login",
            workforce.clone(),
            None,
            Both(names::WORKFORCE_USER),
        ),
        (
            "a workforce login, narrowed",
            workforce,
            Some(PUBSUB),
            Differs {
                name: "A token that can't be narrowed",
                ours: FAILS,
                theirs: names::WORKFORCE_USER,
            },
        ),
    ]
}

fn impersonations(h: &Harness) -> Vec<Row> {
    let billed = with(
        &h.authorized_user(DEV_A),
        &json!({"quota_project_id": "sources"}),
    );
    let direct = h.impersonated_service_account(billed.clone(), &[], TERRAFORM);
    let scoped = with(
        &direct,
        &json!({"scopes": [PUBSUB], "quota_project_id": "targets"}),
    );
    let key = h.service_account_key(CI, KeyFormat::Pkcs8);
    vec![
        ("impersonation", direct, None, Both(TERRAFORM)),
        (
            "impersonation with scopes",
            scoped.clone(),
            None,
            Both("terraform@example-project.iam.gserviceaccount.com: pubsub;"),
        ),
        (
            "the caller's scopes over the file's",
            scoped,
            Some(EMAIL),
            Both(TERRAFORM),
        ),
        (
            "a key and a delegate",
            h.impersonated_service_account(key, &[DELEGATE], BEHIND_DELEGATE),
            None,
            Both(BEHIND_DELEGATE),
        ),
        (
            "a missing delegate",
            h.impersonated_service_account(billed, &[], BEHIND_DELEGATE),
            None,
            Both(FAILS),
        ),
    ]
}

fn federations(h: &Harness, sandbox: &Sandbox) -> Vec<Row> {
    let from = |source| h.external_account(source).unwrap();
    let (subject, response, job) = (
        sandbox.path("subject"),
        sandbox.path("response"),
        Job::main(),
    );
    let file = from(SubjectSource::File(&subject));
    let acting = json!({"service_account_impersonation_url": h.impersonation_url(CI), "quota_project_id": "billed"});
    vec![
        (
            "a subject in a file, narrowed",
            file.clone(),
            Some(PUBSUB),
            Both(POD),
        ),
        (
            "a subject at a URL",
            from(SubjectSource::Url(&job)),
            None,
            Both(names::GITHUB_MAIN),
        ),
        (
            "a subject from a program",
            from(SubjectSource::Executable(&response)),
            None,
            Both(POD),
        ),
        (
            "federation that impersonates",
            with(&file, &acting),
            Some(PUBSUB),
            Both(CI),
        ),
    ]
}

#[test]
fn both_give_the_same_identity_scopes_and_quota_projects() {
    let Some(python) = tool("google-auth-python") else {
        return;
    };
    if !in_loopback_namespace() {
        return;
    }
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    sandbox
        .unset("CLOUDSDK_AUTH_TOKEN_HOST")
        .set("GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES", "1");
    let script = sandbox.write("client.py", include_str!("beside_google_auth.py"));
    let billed_at_iam = || {
        let last = h
            .calls_to(Endpoint::Iam)
            .into_iter()
            .rfind(|call| call.status == 200);
        h.clear_calls();
        last.and_then(|call| call.quota_project).unwrap_or_default()
    };
    let describe = |ran: &Ran, quota_project: &str| {
        format!(
            "{} {quota_project}, at IAM {}",
            outcome(&h, ran),
            billed_at_iam()
        )
    };

    let mut wrong = Vec::new();
    let rows = [
        logins_and_keys(&h),
        impersonations(&h),
        federations(&h, &sandbox),
    ];
    for (name, file, scope, expect) in rows.into_iter().flatten() {
        sandbox.use_credentials(&file);
        let flags = scope
            .map(|scope| format!("--scope {scope}"))
            .unwrap_or_default();
        let ours = gcp_auth(&sandbox, &format!("token --force-refresh {flags}"));
        let credentials = Credentials::resolve(&sandbox.context(), &Options::default()).unwrap();
        let quota_project = credentials.quota_project().filter(|_| ours.code == Some(0));
        let our = describe(&ours, quota_project.unwrap_or_default());
        let theirs = sandbox.command(&python).arg(&script).args(scope).run();
        let their = describe(&theirs, theirs.stdout.lines().nth(1).unwrap_or_default());
        if !expect.is_met(&our, &their) {
            wrong.push(format!(
                "{name}\nours: {our}\n{ours}google-auth's: {their}\n{theirs}"
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
