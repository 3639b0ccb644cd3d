//! Google's consent page and token endpoint.

use std::collections::BTreeMap;
use std::time::Duration;

use hallpass_harness::{Consent, Endpoint, Harness, Issuer, KeyFormat, names};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde_json::{Value, json};

use super::http::{CLOUD_PLATFORM, access_token, client, outcome, post, refresh, send, text};
use crate::support::{harness, wait_until};

// The example in RFC 7636.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";
const REDIRECT: &str = "http://127.0.0.1:1/";

/// The query that the consent page redirects with.
fn consent(harness: &Harness, changes: &[(&str, &str)]) -> Option<BTreeMap<String, String>> {
    let usual = [
        ("client_id", names::CLIENT_ID),
        ("redirect_uri", REDIRECT),
        ("response_type", "code"),
        ("scope", "openid email"),
        ("state", "a b&c"),
        ("code_challenge", CHALLENGE),
        ("code_challenge_method", "S256"),
        ("access_type", "offline"),
    ];
    let query: BTreeMap<_, _> = usual.iter().chain(changes).copied().collect();
    let url = url::Url::parse_with_params(&harness.url("/o/oauth2/v2/auth"), query).unwrap();
    let reply = client().get(url).send().unwrap();
    let back = url::Url::parse(reply.headers().get("location")?.to_str().unwrap()).unwrap();
    Some(back.query_pairs().into_owned().collect())
}

fn redeem(harness: &Harness, code: &str, changes: &[(&str, &str)]) -> (u16, Value) {
    let usual = [
        ("grant_type", "authorization_code"),
        ("client_id", names::CLIENT_ID),
        ("client_secret", &harness.client_secret()),
        ("redirect_uri", REDIRECT),
        ("code_verifier", VERIFIER),
        ("code", code),
    ];
    post(harness.url("/token"), &usual, changes)
}

#[test]
fn the_consent_page_wants_pkce_state_and_a_loopback_redirect() {
    let h = harness();
    assert_eq!(consent(&h, &[]).unwrap()["state"], "a b&c");
    for change in [
        ("client_id", "another"),
        ("redirect_uri", "https://files.example/"),
        ("response_type", "token"),
        ("scope", "cloud-platform"),
        ("state", ""),
        ("code_challenge", ""),
        ("code_challenge_method", "plain"),
    ] {
        assert_eq!(consent(&h, &[change]), None, "{change:?}");
    }
    h.configure(|b| b.consent = Consent::GrantOnly(vec!["openid".into()]));
    assert_eq!(consent(&h, &[]).unwrap()["scope"], "openid");
    h.configure(|b| b.consent = Consent::Decline);
    assert_eq!(consent(&h, &[]).unwrap()["error"], "access_denied");
}

#[test]
fn a_code_works_once_and_only_with_its_verifier() {
    let h = harness();
    let code = || consent(&h, &[]).unwrap()["code"].clone();
    for (change, expected) in [
        (("code_verifier", CHALLENGE), "400 invalid_grant"),
        (("code_verifier", ""), "400 invalid_grant"),
        (
            ("redirect_uri", "http://127.0.0.1:2/"),
            "400 redirect_uri_mismatch",
        ),
        (("client_secret", "guess"), "401 invalid_client"),
        (("client_secret", ""), "400 invalid_request"),
    ] {
        assert_eq!(
            outcome(redeem(&h, &code(), &[change])),
            expected,
            "{change:?}"
        );
    }
    let code = code();
    assert_eq!(outcome(refresh(&h, &redeem(&h, &code, &[]).1, &[])), "ok");
    assert_eq!(outcome(redeem(&h, &code, &[])), "400 invalid_grant");

    let online = consent(&h, &[("access_type", "")]).unwrap();
    let (status, tokens) = redeem(&h, &online["code"], &[]);
    assert_eq!((status, tokens.get("refresh_token")), (200, None));
}

#[test]
fn a_refresh_narrows_scopes_and_never_adds_one() {
    let h = harness();
    let login = h.authorized_user_with_scopes(names::DEV_A, &["openid", "email"]);
    let (_, narrow) = refresh(&h, &login, &[("scope", "openid")]);
    assert_eq!(
        h.token_scopes(text(&narrow["access_token"])).unwrap(),
        ["openid"]
    );
    assert_eq!(
        outcome(refresh(&h, &login, &[("scope", CLOUD_PLATFORM)])),
        "400 invalid_scope"
    );
}

#[test]
fn rotation_kills_the_old_token_and_revocation_the_whole_login() {
    let h = harness();
    let (first, other) = (
        h.authorized_user(names::DEV_A),
        h.authorized_user(names::DEV_A),
    );
    h.configure(|b| b.rotate_refresh_tokens = true);
    let (_, second) = refresh(&h, &first, &[]);
    assert_eq!(outcome(refresh(&h, &first, &[])), "400 invalid_grant");

    let revoke = || {
        outcome(post(
            h.url("/revoke"),
            &[("token", text(&second["refresh_token"]))],
            &[],
        ))
    };
    assert_eq!([revoke(), revoke()], ["ok", "400 invalid_token"]);
    assert_eq!(outcome(refresh(&h, &second, &[])), "400 invalid_grant");
    assert_eq!(h.token_owner(text(&second["access_token"])), None);
    assert_eq!(outcome(refresh(&h, &other, &[])), "ok");
}

#[test]
fn an_access_token_stops_working_when_it_expires() {
    let h = harness();
    let info = |token: &str| post(h.url("/tokeninfo"), &[("access_token", token)], &[]);
    let lasting = access_token(&h, names::DEV_A, "email");
    h.set_lifetime(Endpoint::Token, Duration::from_secs(1));
    let short = access_token(&h, names::DEV_A, "email");
    wait_until("the token expires", || {
        outcome(info(&short)) == "400 invalid_token"
    });
    assert_eq!(info(&lasting).1["email"], names::DEV_A);
}

#[test]
fn an_id_token_verifies_with_the_published_key() {
    let h = harness();
    let (_, tokens) = refresh(&h, &h.authorized_user(names::DEV_B), &[]);
    let (_, keys) = send(client().get(h.jwks_url(Issuer::Google)));
    let key =
        DecodingKey::from_jwk(&serde_json::from_value(keys["keys"][0].clone()).unwrap()).unwrap();
    let mut validation = Validation::new(Algorithm::RS256);
    validation.set_audience(&[names::CLIENT_ID]);
    let claims = jsonwebtoken::decode::<Value>(text(&tokens["id_token"]), &key, &validation)
        .unwrap()
        .claims;
    assert_eq!(claims["email"], names::DEV_B);

    let (_, info) = send(
        client()
            .get(h.url("/v1/userinfo"))
            .bearer_auth(text(&tokens["access_token"])),
    );
    assert_eq!(
        (&info["sub"], text(&info["name"])),
        (&claims["sub"], "Developer B")
    );
}

#[test]
fn an_assertion_is_checked_claim_by_claim() {
    let h = harness();
    let now = jiff::Timestamp::now().as_second();
    let assertion = |changes: &Value| {
        let file = h.service_account_key(names::CI, KeyFormat::Pkcs1);
        let mut claims = json!({"iss": names::CI, "aud": h.url("/token"), "scope": CLOUD_PLATFORM, "iat": now, "exp": now + 3600});
        claims
            .as_object_mut()
            .unwrap()
            .extend(changes.as_object().unwrap().clone());
        let mut header = Header::new(Algorithm::RS256);
        header.kid = Some(text(&file["private_key_id"]).to_owned());
        let key =
            EncodingKey::from_rsa_der(pem::parse(text(&file["private_key"])).unwrap().contents());
        jsonwebtoken::encode(&header, &claims, &key).unwrap()
    };
    let redeem = |assertion: &str| {
        let form = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer"),
            ("assertion", assertion),
        ];
        outcome(post(h.url("/token"), &form, &[]))
    };
    for (changes, expected) in [
        (json!({}), "ok"),
        (
            json!({"scope": null, "target_audience": "https://app.example"}),
            "ok",
        ),
        (
            json!({"target_audience": "https://app.example"}),
            "400 invalid_scope",
        ),
        (json!({"scope": null}), "400 invalid_scope"),
        (json!({"iss": names::TERRAFORM}), "400 invalid_grant"),
        (json!({"sub": names::DEV_A}), "401 unauthorized_client"),
        (json!({"aud": "https://files.example"}), "400 invalid_grant"),
        (json!({"exp": now + 3601}), "400 invalid_grant"),
        (
            json!({"iat": now - 99, "exp": now - 1}),
            "400 invalid_grant",
        ),
        (json!({"iat": now + 3000}), "400 invalid_grant"),
    ] {
        assert_eq!(redeem(&assertion(&changes)), expected, "{changes}");
    }
    let [one, other] = [(); 2].map(|()| assertion(&json!({})));
    let spliced = format!(
        "{}.{}",
        one.rsplit_once('.').unwrap().0,
        other.rsplit_once('.').unwrap().1
    );
    assert_eq!(redeem(&spliced), "400 invalid_grant");
}
