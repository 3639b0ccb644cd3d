//! Where a token for Azure Storage comes from.

use jiff::Timestamp;
use serde_json::json;
use wiremock::Request;

use super::servers::{Entra, Mock, azure_token, field, header, status};
use super::{authorization, bare, counted, get, headers, route, runs, seconds_kept};
use crate::claims;
use crate::support::{Run, Sandbox, snapshot};

const BLOB: &str = "https://account.blob.core.windows.net/tools/a";

#[test]
fn workload_identity_comes_before_az_and_is_exchanged_once() {
    let mut sandbox = bare();
    let entra = Entra::start(&mut sandbox);
    counted(&sandbox, "az", "exit 1");
    let given = headers(&sandbox, BLOB);
    assert_eq!(
        claims(&given["Authorization"])["aud"],
        "https://storage.azure.com"
    );
    assert!(given["x-ms-version"].as_str() >= "2017-11-09");
    assert!((3000..=3540).contains(&seconds_kept(&sandbox, BLOB)));
    assert_eq!(get(&sandbox, &format!("{BLOB}?sv=1&sig=0")).line(), "{}");
    assert_eq!(entra.0.requests().len(), 1);

    sandbox.write("azure-token", "another-workloads");
    snapshot!(get(&sandbox, BLOB).error(), @"bazel-credhelper: http://127.0.0.1:[PORT]/00000000-0000-0000-0000-00000000000a/oauth2/v2.0/token answered 400 invalid_client (AADSTS70021: no federated identity matches [redacted]); check the application's federated credential");
    sandbox.unset("AZURE_CLIENT_ID");
    snapshot!(get(&sandbox, BLOB).error(), @"bazel-credhelper: AZURE_FEDERATED_TOKEN_FILE is set, and AZURE_CLIENT_ID isn't; set it too");
    assert!(runs(&sandbox, "az").is_empty());
}

#[test]
fn azs_token_is_kept_until_it_ends_in_old_and_new_versions() {
    let ends = Timestamp::now().as_second() + 1800;
    let token = azure_token("https://storage.azure.com/", 1800);
    for printed in [
        json!({"accessToken": "opaque", "expiresOn": "2001-01-01 10:00:00.000000", "expires_on": ends}),
        json!({"accessToken": token, "expiresOn": "2001-01-01 10:00:00.000000"}),
    ] {
        let sandbox = bare();
        counted(&sandbox, "az", &format!("echo '{printed}'"));
        let expected = format!("Bearer {}", printed["accessToken"].as_str().unwrap());
        assert_eq!(authorization(&sandbox, BLOB), expected);
        assert!((1200..=1741).contains(&seconds_kept(&sandbox, BLOB)));
        let asked = "account get-access-token --resource https://storage.azure.com/ --output json";
        assert_eq!(runs(&sandbox, "az"), [asked]);
    }
}

#[test]
fn no_login_is_quiet_and_a_lapsed_one_is_not() {
    let sandbox = bare();
    sandbox.script(
        "az",
        r#"echo "ERROR: Please run 'az login' to setup account." >&2; exit 1"#,
    );
    assert_eq!(get(&sandbox, BLOB).line(), "{}");
    sandbox.script(
        "az",
        "echo 'ERROR: AADSTS700082: it expired. Run az login' >&2; exit 1",
    );
    snapshot!(get(&sandbox, BLOB).error(), @"bazel-credhelper: az failed (exit status: 1: ERROR: AADSTS700082: it expired. Run az login); run it by hand to see why (this answer stands for a minute)");

    let sandbox = bare();
    route(&sandbox, "*.blob.core.windows.net", "azure", "");
    snapshot!(get(&sandbox, BLOB).error(), @"bazel-credhelper: found no Azure credentials; run `az login`, or set AZURE_FEDERATED_TOKEN_FILE");
}

/// A VM's metadata server or an app's endpoint, which has the identity with this client id.
fn managed_identity(client: &'static str) -> Mock {
    Mock::start(move |request: &Request| {
        let (is_proven, version) = match request.url.path() {
            "/metadata/identity/oauth2/token" => {
                (header(request, "metadata") == "true", "2018-02-01")
            }
            "/msi/token" => (
                header(request, "x-identity-header") == "proof",
                "2019-08-01",
            ),
            _ => return status(404),
        };
        let asked =
            ["api-version", "resource", "client_id"].map(|name| field(request, name).concat());
        if !is_proven || asked != [version, "https://storage.azure.com/", client] {
            return status(400).set_body_json(json!({"error": "invalid_request"}));
        }
        // Azure gives the number as a string.
        let ends = (Timestamp::now().as_second() + 1800).to_string();
        status(200).set_body_json(json!({"access_token": version, "expires_on": ends}))
    })
}

#[test]
fn the_identities_are_tried_in_the_order_of_azures_libraries() {
    let mut sandbox = bare();
    sandbox.script("az", r#"echo '{"accessToken": "az"}'"#);
    let source = |sandbox: &Sandbox| {
        let explained = sandbox
            .line(&format!("bazel-credhelper explain-uri {BLOB}"))
            .run();
        let text = explained.line();
        text.lines()
            .nth(1)
            .unwrap()
            .split_once("from ")
            .unwrap()
            .1
            .to_owned()
    };
    let (system, assigned) = (managed_identity(""), managed_identity("chosen"));
    sandbox.set("AZURE_POD_IDENTITY_AUTHORITY_HOST", assigned.url(""));
    for _ in 0..3 {
        assert_eq!(source(&sandbox), "az's login");
    }
    assert_eq!(assigned.requests().len(), 2, "one probe and one request");
    sandbox.set("AZURE_CLIENT_ID", "chosen");
    assert_eq!(authorization(&sandbox, BLOB), "Bearer 2018-02-01");
    assert!((1200..=1741).contains(&seconds_kept(&sandbox, BLOB)));
    sandbox
        .unset("AZURE_CLIENT_ID")
        .set("IDENTITY_HEADER", "proof");
    sandbox.set("IDENTITY_ENDPOINT", system.url("/msi/token"));
    assert_eq!(authorization(&sandbox, BLOB), "Bearer 2019-08-01");

    let _entra = Entra::start(&mut sandbox);
    assert_eq!(source(&sandbox), "workload identity");
    sandbox.set("AZURE_CLIENT_SECRET", Entra::SECRET);
    assert_eq!(source(&sandbox), "the client secret");
    sandbox.set("AZURE_CLIENT_SECRET", "mistaken");
    assert!(
        get(&sandbox, BLOB)
            .error()
            .contains("check AZURE_CLIENT_SECRET")
    );
    sandbox.set("AZURE_TOKEN_CREDENTIALS", "azureclicredential");
    assert_eq!(source(&sandbox), "az's login");
}
