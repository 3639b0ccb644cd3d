//! Plain HTTP calls to the mocks, made with none of the product's code.

use hallpass_harness::{Harness, names};
use reqwest::blocking::{Client, RequestBuilder};
use serde_json::Value;

pub(super) const CLOUD_PLATFORM: &str = "https://www.googleapis.com/auth/cloud-platform";

pub(super) fn client() -> Client {
    let builder = Client::builder().no_proxy().tls_certs_only([]);
    builder
        .redirect(reqwest::redirect::Policy::none())
        .build()
        .unwrap()
}

/// The status, and the body as JSON or else as one string.
pub(super) fn send(request: RequestBuilder) -> (u16, Value) {
    let reply = request.send().unwrap();
    let (status, text) = (reply.status().as_u16(), reply.text().unwrap());
    (status, serde_json::from_str(&text).unwrap_or(text.into()))
}

/// Posts the form `usual`, with `changes` in place of the fields of the same names.
pub(super) fn post(url: String, usual: &[(&str, &str)], changes: &[(&str, &str)]) -> (u16, Value) {
    let fields: std::collections::BTreeMap<_, _> = usual.iter().chain(changes).copied().collect();
    send(client().post(url).form(&fields))
}

/// `ok`, or the status and OAuth's error code.
pub(super) fn outcome((status, body): (u16, Value)) -> String {
    match status {
        200 => "ok".to_owned(),
        _ => format!("{status} {}", text(&body["error"])),
    }
}

#[track_caller]
pub(super) fn text(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not a string"))
}

pub(super) fn refresh(harness: &Harness, login: &Value, changes: &[(&str, &str)]) -> (u16, Value) {
    let usual = [
        ("grant_type", "refresh_token"),
        ("client_id", names::CLIENT_ID),
        ("client_secret", &harness.client_secret()),
        ("refresh_token", text(&login["refresh_token"])),
    ];
    post(harness.url("/token"), &usual, changes)
}

/// An access token for any principal.
pub(super) fn access_token(harness: &Harness, principal: &str, scope: &str) -> String {
    let login = harness.authorized_user_with_scopes(principal, &[scope]);
    text(&refresh(harness, &login, &[]).1["access_token"]).to_owned()
}
