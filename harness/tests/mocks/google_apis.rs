//! IAM Credentials, Secret Manager, the metadata server and Cloud Storage.

use std::time::Duration;

use hallpass_harness::Endpoint;
use hallpass_harness::names::{
    BEHIND_DELEGATE, DELEGATE, DEV_A, DEV_C, DOWNLOADS_BUCKET, TERRAFORM, VM,
};
use serde_json::json;

use super::http::{CLOUD_PLATFORM, access_token, client, send, text};
use crate::support::harness;

#[test]
fn iam_checks_the_caller_its_scope_each_delegate_and_the_body() {
    let h = harness();
    let delegate = format!("projects/-/serviceAccounts/{DELEGATE}");
    for (caller, scope, target, mut body, expected) in [
        (
            DEV_A,
            CLOUD_PLATFORM,
            TERRAFORM,
            json!({"delegates": null}),
            200,
        ),
        (DEV_C, CLOUD_PLATFORM, TERRAFORM, json!({}), 403),
        (DEV_A, "email", TERRAFORM, json!({}), 403),
        (DEV_A, CLOUD_PLATFORM, BEHIND_DELEGATE, json!({}), 403),
        (
            DEV_A,
            CLOUD_PLATFORM,
            BEHIND_DELEGATE,
            json!({"delegates": [delegate]}),
            200,
        ),
        (
            DEV_C,
            CLOUD_PLATFORM,
            BEHIND_DELEGATE,
            json!({"delegates": [delegate]}),
            403,
        ),
        (
            DEV_A,
            CLOUD_PLATFORM,
            BEHIND_DELEGATE,
            json!({"delegates": [delegate.replace("/-/", "/example-project/")]}),
            400,
        ),
        (
            DEV_A,
            CLOUD_PLATFORM,
            TERRAFORM,
            json!({"lifetime": "3601s"}),
            400,
        ),
        (
            DEV_A,
            CLOUD_PLATFORM,
            TERRAFORM,
            json!({"lifetime": 3600}),
            400,
        ),
        (DEV_A, CLOUD_PLATFORM, TERRAFORM, json!({"scopes": []}), 400),
    ] {
        body["scope"] = json!([CLOUD_PLATFORM]);
        let request = client().post(h.impersonation_url(target)).json(&body);
        let (status, reply) = send(request.bearer_auth(access_token(&h, caller, scope)));
        assert_eq!(status, expected, "{caller} {scope} {target} {body}");
        let owner = reply["accessToken"]
            .as_str()
            .and_then(|token| h.token_owner(token));
        assert_eq!(owner.as_deref(), (status == 200).then_some(target));
        let call = h.calls().pop().unwrap();
        assert_eq!(
            (call.caller.unwrap(), call.target.unwrap(), call.status),
            (caller.into(), target.into(), status)
        );
    }
    let (_, refusal) = send(
        client()
            .post(h.impersonation_url(TERRAFORM))
            .bearer_auth("guess"),
    );
    assert_eq!(refusal["error"]["status"], "UNAUTHENTICATED");
}

#[test]
fn a_secret_goes_only_to_its_readers() {
    let h = harness();
    h.set_secret("p", "s", "old", &[TERRAFORM]);
    h.set_secret("p", "s", "123456789", &[TERRAFORM]);
    let access = |who, path| {
        let url = h.url(&format!("/v1/projects/p/secrets/{path}:access"));
        send(
            client()
                .get(url)
                .bearer_auth(access_token(&h, who, CLOUD_PLATFORM)),
        )
    };
    // 0xE3069283 is CRC-32C's published check value.
    assert_eq!(
        access(TERRAFORM, "s/versions/latest").1["payload"],
        json!({"data": "MTIzNDU2Nzg5", "dataCrc32c": "3808858755"})
    );
    assert_eq!(
        access(TERRAFORM, "s/versions/1").1["payload"]["data"],
        "b2xk"
    );
    assert_eq!(access(DEV_A, "s/versions/latest").0, 403);
    assert_eq!(access(TERRAFORM, "t/versions/latest").0, 404);
}

#[test]
fn the_metadata_server_wants_its_header_and_serves_a_cached_token() {
    let h = harness();
    let request =
        || client().get(h.url("/computeMetadata/v1/instance/service-accounts/default/token"));
    let proper = || request().header("Metadata-Flavor", "Google");
    assert_eq!(
        [
            send(request()).0,
            send(proper().header("X-Forwarded-For", "a")).0
        ],
        [403, 403]
    );
    let (first, second) = (send(proper()).1, send(proper()).1);
    assert_eq!(first["access_token"], second["access_token"]);
    assert_eq!(h.token_owner(text(&first["access_token"])).unwrap(), VM);

    h.set_lifetime(Endpoint::MetadataToken, Duration::from_secs(60));
    assert_eq!(send(proper()).1["expires_in"], 60);
}

#[test]
fn a_bucket_admits_its_members_and_honours_preconditions() {
    let h = harness();
    let (account, developer) = (
        access_token(&h, TERRAFORM, CLOUD_PLATFORM),
        access_token(&h, DEV_A, CLOUD_PLATFORM),
    );
    let read_only = access_token(
        &h,
        TERRAFORM,
        "https://www.googleapis.com/auth/devstorage.read_only",
    );
    let lock = |bucket, token: &str| {
        let url = h.url(&format!(
            "/upload/storage/v1/b/{bucket}/o?uploadType=media&name=a/lock&ifGenerationMatch=0"
        ));
        send(client().post(url).bearer_auth(token).body("held"))
    };
    let (_, held) = lock("state", &account);
    assert_eq!(
        [&account, &developer, &read_only, "guess"].map(|token| lock("state", token).0),
        [412, 403, 403, 401]
    );

    let read = |path, token: &str| send(client().get(h.url(path)).bearer_auth(token));
    assert_eq!(read("/state/a/lock", &read_only), (200, "held".into()));
    assert_eq!(read("/state/a/lock", &developer).0, 403);
    assert_eq!(
        read("/storage/v1/b/state/o?delimiter=/", &account).1["prefixes"],
        json!(["a/"])
    );
    h.set_object(DOWNLOADS_BUCKET, "tool", "bytes");
    assert_eq!(
        read("/example-downloads/tool", &developer),
        (200, "bytes".into())
    );
    assert_eq!(lock(DOWNLOADS_BUCKET, &developer).0, 403);

    let unlock = |generation| {
        let url = h.url(&format!(
            "/storage/v1/b/state/o/a%2Flock?ifGenerationMatch={generation}"
        ));
        send(client().delete(url).bearer_auth(&account)).0
    };
    assert_eq!(
        ["1", text(&held["generation"]), "1"].map(unlock),
        [412, 204, 404]
    );
}

#[test]
fn a_bucket_whose_name_is_invalid_takes_no_call() {
    let h = harness();
    let token = access_token(&h, TERRAFORM, CLOUD_PLATFORM);
    let statuses = |bucket: &str| {
        let upload = format!("/upload/storage/v1/b/{bucket}/o?uploadType=media&name=a");
        [
            client().post(h.url(&upload)),
            client().get(h.url(&format!("/storage/v1/b/{bucket}/o"))),
            client().get(h.url(&format!("/{bucket}/a"))),
        ]
        .map(|request| send(request.bearer_auth(&token)).0)
    };
    let part = "a".repeat(63);
    let (long, dotted) = (format!("{part}a"), [part.as_str(); 4].join("."));
    for name in [
        "st", "State", "-abc", "abc_", "a..b", "a+b", "10.1.2.3", &long, &dotted,
    ] {
        assert_eq!(statuses(name), [400; 3], "{name}");
    }
    for name in ["abc", "0_a-b.c", &part, &dotted[..222]] {
        assert_eq!(statuses(name), [200; 3], "{name}");
    }
}
