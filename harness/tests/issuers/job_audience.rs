//! The audience that a GitHub job asks for, when its user has named none.

use hallpass_harness::{Endpoint, Harness, Identity};
use serde_json::json;

use crate::support::gate::{AUDIENCE, KeyServer, Site, claims, http_reply};
use crate::support::{Ran, Run, Sandbox, harness};

fn exchange_at(github: &Harness, url: &str, arguments: &str) -> Ran {
    let job = Sandbox::new(github, Identity::GithubMain);
    job.line(&format!("gh-oidc-exchange --url {url} {arguments}"))
        .run()
}

/// Every audience that GitHub has been asked for.
fn audiences(github: &Harness) -> Vec<String> {
    let calls = github.calls_to(Endpoint::Github).into_iter();
    calls.map(|call| call.target.unwrap()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_asks_for_the_url_of_a_gate_that_accepts_it() {
    let (github, site) = (harness(), Site::new());
    site.keygen("key.pem");
    // The URL is known only once the gate listens, so the exchange is added by a reload.
    let gate = site.gate("", "");
    let url = format!("http://{}", gate.address);
    let tables = format!(
        "[exchange]\nissuer = '{url}/'\nsigning_key = 'key.pem'\n\
         [exchange.github]\njwks_url = '{}'\n\
         repositories = [{{ repository = 'example/web', repository_id = 1001, tenant = 'web' }}]",
        github.url("/jwks/github")
    );
    site.sandbox.write("gate.toml", site.config("", &tables));
    assert!(gate.reload());

    exchange_at(&github, &url, "--tenant web").success();
    exchange_at(&github, &format!("{url}/v1/token/exchange"), "").success();
    exchange_at(&github, &url, &format!("--audience {AUDIENCE}")).success();
    // The gate doesn't know that this is its URL too.
    exchange_at(&github, &url.replace("127.0.0.1", "localhost"), "").success();
    assert_eq!(audiences(&github), [&url, &url, AUDIENCE, AUDIENCE]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gate_chooses_only_between_its_own_url_and_the_default() {
    let gate = KeyServer::start(None);
    let url = gate.url.as_str();
    let token = Site::new().key.sign(&claims("spoke-web", &[]));
    let accepts = http_reply("200 OK", &json!({"access_token": token}).to_string());
    let wants = |audience: &str| {
        let why = format!("the token's `aud` lacks `{audience}`; request it for that audience");
        let body = json!({"error": "invalid_grant", "error_description": why});
        http_reply("400 Bad Request", &body.to_string())
    };
    let other = "https://production.example";
    let pinned = format!("--audience {url}");
    let cases: [(_, _, _, &[_]); 5] = [
        // A gate of an earlier release.
        (None, accepts, "", &[AUDIENCE]),
        (Some(other), wants(other), "", &[AUDIENCE]),
        // Discovery reached an upgraded replica, and the exchange an older one.
        (Some(url), wants(AUDIENCE), "", &[url, AUDIENCE]),
        (None, wants(url), "", &[AUDIENCE, url]),
        (Some(url), wants(AUDIENCE), pinned.as_str(), &[url]),
    ];
    for (advertised, reply, arguments, expected) in cases {
        let github = harness();
        let document = json!({"hallpass_audience": advertised}).to_string();
        gate.reply(
            "/.well-known/openid-configuration",
            http_reply("200 OK", &document),
        );
        let succeeds = reply.contains("200 OK");
        gate.reply("/v1/token/exchange", reply);
        let ran = exchange_at(&github, url, arguments);
        assert_eq!(ran.code == Some(0), succeeds, "{ran}");
        assert_eq!(audiences(&github), expected, "{ran}");
    }
}
