//! Fetching an issuer's keys: rotation, outages and every kind of bad reply.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use serde_json::json;
use tonic::Code;

use crate::support::gate::{
    Client, Gate, Key, KeyServer, Site, VERBS, WEB, claims, eventually, http_reply, with,
};
use crate::support::wait_until;

const DISCOVERY: &str = "/.well-known/openid-configuration";

/// An issuer that is named by its server's URL.
struct Remote {
    server: KeyServer,
    key: Key,
}

impl Remote {
    fn start() -> Self {
        let (server, key) = (KeyServer::start(None), Key::new("old"));
        server.describe(&server.url);
        server.publish("/jwks", &[&key]);
        Self { server, key }
    }

    fn table(&self, discovered: bool) -> String {
        let url = &self.server.url;
        let keys = if discovered {
            String::new()
        } else {
            format!("jwks_url = '{url}/jwks'")
        };
        format!("[[issuers]]\nissuer = '{url}'\n{keys}\n")
    }

    /// A token that the gate hasn't seen.
    fn token(&self, key: &Key) -> String {
        key.sign(&with(claims(WEB, &VERBS), json!({"iss": self.server.url})))
    }

    async fn read(&self, client: &Client, key: &Key) -> Code {
        client.bearing(&self.token(key)).read(WEB).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_rotate_under_traffic_with_no_wrong_refusal() {
    let (site, remote) = (Site::new(), Remote::start());
    let gate = site.gate("", &remote.table(true));
    let keys = ["a", "b", "c", "d"].map(Key::new);
    let (current, served) = (Mutex::new(Some(&remote.key)), AtomicUsize::new(0));
    let traffic = async || {
        let client = gate.client().await;
        while let Some(key) = { *current.lock().unwrap() } {
            assert_eq!(remote.read(&client, key).await, Code::Ok);
            served.fetch_add(1, SeqCst);
        }
    };
    let rotate = async {
        let mut previous = &remote.key;
        for key in &keys {
            // The issuer signs with a key from the moment that it publishes it.
            remote.server.publish("/jwks", &[previous, key]);
            *current.lock().unwrap() = Some(key);
            let before = served.load(SeqCst);
            eventually("calls flow", async || served.load(SeqCst) > before + 20).await;
            previous = key;
        }
        *current.lock().unwrap() = None;
    };
    tokio::join!(traffic(), traffic(), traffic(), rotate);
    assert_eq!(gate.stop(), served.load(SeqCst));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_withdrawn_key_takes_its_remembered_tokens_with_it() {
    let (site, remote, next) = (Site::new(), Remote::start(), Key::new("old"));
    let gate = site.gate("jwks_refresh_seconds = 1", &remote.table(false));
    wait_until("the keys are fetched at start", || {
        !remote.server.requests().is_empty()
    });
    let client = gate.client().await;
    let old = client.bearing(&remote.token(&remote.key));
    assert_eq!(old.read(WEB).await, Code::Ok);
    remote.server.publish("/jwks", &[&next]);
    eventually("the old key is dropped", async || {
        old.read(WEB).await == Code::Unauthenticated
    })
    .await;
    let new = client.bearing(&remote.token(&next));
    assert_eq!(new.read(WEB).await, Code::Ok);
    remote.server.publish("/jwks", &[]);
    eventually("the last key is dropped", async || {
        new.read(WEB).await == Code::Unavailable
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn unknown_keys_cause_at_most_one_fetch_a_second() {
    let (site, remote, started) = (Site::new(), Remote::start(), Instant::now());
    let gate = site.gate("", &remote.table(false));
    let client = gate.client().await;
    let keys: Vec<_> = (0..100)
        .map(|n| Key::new(&format!("unknown-{n}")))
        .collect();
    for _ in 0..2 {
        let codes =
            futures_util::future::join_all(keys.iter().map(|key| remote.read(&client, key))).await;
        assert_eq!(codes, [Code::Unauthenticated; 100]);
    }
    let fetches = remote.server.requests().len() as u64;
    assert!(
        (2..=started.elapsed().as_secs() + 1).contains(&fetches),
        "{fetches}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn known_keys_outlast_their_server_even_across_a_reload() {
    let (site, remote) = (Site::new(), Remote::start());
    let gate = site.gate("jwks_refresh_seconds = 1", &remote.table(false));
    let client = gate.client().await;
    assert_eq!(remote.read(&client, &remote.key).await, Code::Ok);
    let tokens = [(); 2].map(|()| remote.token(&remote.key));
    remote.server.reply("/jwks", "not HTTP at all");
    gate.wait_to_say("can't refresh the keys");
    assert_eq!(client.bearing(&tokens[0]).read(WEB).await, Code::Ok);
    drop(remote);
    assert!(gate.reload());
    assert_eq!(client.bearing(&tokens[1]).read(WEB).await, Code::Ok);
}

/// Bad replies, and what the gate says of each.
fn faults() -> Vec<(String, &'static str)> {
    vec![
        (
            http_reply("429 Too Many Requests\r\nretry-after: 3600", ""),
            "answered 429",
        ),
        (
            http_reply("500 Internal Server Error", "oops"),
            "answered 500",
        ),
        (
            http_reply("200 OK", "<html>Sign in</html>"),
            "is an HTML page",
        ),
        (
            http_reply("200 OK", r#"{"keys": [{"kty": "#),
            "is not valid JSON",
        ),
        (http_reply("200 OK", "{}"), "missing field"),
        (
            http_reply("302 Found\r\nlocation: /moved", ""),
            "a redirect",
        ),
        (
            http_reply("200 OK", &" ".repeat(2 << 20)),
            "larger than 1 MiB",
        ),
        (String::new(), "didn't answer in time"),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_reply_is_one_clear_line_and_costs_no_known_key() {
    let site = Site::new();
    let mut cases = Vec::new();
    for (reply, words) in faults() {
        for path in ["/jwks", DISCOVERY] {
            for at_start in [true, false] {
                let remote = Remote::start();
                if at_start {
                    remote.server.reply(path, &reply);
                }
                cases.push((remote, path, at_start, reply.clone(), words));
            }
        }
    }
    let tables: String = cases
        .iter()
        .map(|(remote, path, ..)| remote.table(*path == DISCOVERY))
        .collect();
    let gate = site.gate("jwks_refresh_seconds = 1", &tables);
    let client = gate.client().await;
    let lines = |gate: &Gate, url: &str| -> Vec<String> {
        let about = |line: &&str| line.contains(&format!("can't refresh the keys of {url}:"));
        gate.stderr()
            .lines()
            .filter(about)
            .map(str::to_owned)
            .collect()
    };
    let run = cases
        .iter()
        .map(async |(remote, path, at_start, reply, words)| {
            let (server, read) = (&remote.server, async || {
                remote.read(&client, &remote.key).await
            });
            if !at_start {
                eventually("the keys are known", async || read().await == Code::Ok).await;
                server.reply(path, reply);
            }
            eventually(words, async || {
                lines(&gate, &server.url)
                    .iter()
                    .any(|line| line.contains(words))
            })
            .await;
            assert_eq!(
                read().await,
                if *at_start {
                    Code::Unavailable
                } else {
                    Code::Ok
                },
                "{path}: {words}"
            );
            assert!(
                server
                    .requests()
                    .iter()
                    .all(|head| !head.contains("/moved"))
            );

            server.describe(&server.url);
            server.publish("/jwks", &[&remote.key]);
            eventually("the issuer works again", async || read().await == Code::Ok).await;
        });
    futures_util::future::join_all(run).await;
    gate.stop();
}

#[tokio::test(flavor = "multi_thread")]
async fn discovery_must_be_for_the_same_issuer() {
    let (site, remote) = (Site::new(), Remote::start());
    remote.server.describe("https://another.example");
    let mut gate = site.gate("", &remote.table(true));
    assert_eq!(
        remote.read(&gate.client().await, &remote.key).await,
        Code::Unavailable
    );
    assert_eq!(gate.verdict(), "reject keys_unavailable");
    gate.wait_to_say("its discovery document is for `https://another.example`; correct `issuer`");
    let metrics = gate.get("/metrics").await.1;
    assert!(
        metrics.contains(&format!(
            "reapi_gate_issuer_failing{{issuer=\"{}\"}} 1\n",
            remote.server.url
        )),
        "{metrics}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_without_an_id_doesnt_hide_that_a_new_one_is_unknown() {
    let (site, remote) = (Site::new(), Remote::start());
    let nameless = json!({"keys": [with(remote.key.jwk(), json!({"kid": null}))]});
    remote
        .server
        .reply("/jwks", http_reply("200 OK", &nameless.to_string()));
    let gate = site.gate("", &remote.table(false));
    let client = gate.client().await;
    assert_eq!(remote.read(&client, &remote.key).await, Code::Ok);

    let new = Key::new("new");
    remote.server.publish("/jwks", &[&new]);
    assert_eq!(remote.read(&client, &new).await, Code::Ok);
}
