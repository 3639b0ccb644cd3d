//! Layers: who gets a result that a pull request stored.

use prost::Message;
use serde_json::json;
use tonic::Code;

use super::fixture::{Setup, UNTRUSTED, field, get_result, lookup, put_result, sha256, text};
use crate::support::gate::rpc::{self, v2};
use crate::support::gate::{AUDIENCE, DATA, Gate, Site, UncheckedCache, VERBS, WEB, claims, with};

const MISS: Result<i32, Code> = Err(Code::NotFound);

#[tokio::test(flavor = "multi_thread")]
async fn a_layer_is_read_after_the_tenants_entries_and_by_nobody_else() {
    let top = "ac_writers.subjects = ['builder']";
    let setup = Setup::with(
        UncheckedCache::start(false),
        top,
        "upstream_instance = 'main'",
    )
    .await;
    let [first, second] = ["pull/1", "pull/2"]
        .map(|layer| setup.caller(&UNTRUSTED, json!({"layer": layer, "sub": "unlisted"})));
    let action = sha256(b"action");
    let seen = async || {
        let mut results = Vec::new();
        for client in [&setup.main, &setup.untrusted, &first, &second] {
            results.push(get_result(client, &action).await);
        }
        results
    };
    assert_eq!(seen().await, [MISS; 4]);
    assert_eq!(
        put_result(&setup.untrusted, &action, 9).await,
        Code::PermissionDenied
    );
    assert_eq!(put_result(&first, &action, 1).await, Code::Ok);
    assert_eq!(seen().await, [MISS, MISS, Ok(1), MISS]);
    assert_eq!(put_result(&second, &action, 2).await, Code::Ok);
    assert_eq!(seen().await, [MISS, MISS, Ok(1), Ok(2)]);
    // The gate keeps no state, so another replica serves the same layer.
    let replica = Gate::start(&setup.site.sandbox, &setup.site.sandbox.read("gate.toml"));
    let token = setup
        .site
        .key
        .sign(&with(claims(WEB, &UNTRUSTED), json!({"layer": "pull/1"})));
    assert_eq!(
        get_result(&replica.client().await.bearing(&token), &action).await,
        Ok(1)
    );

    assert_eq!(put_result(&setup.main, &action, 7).await, Code::Ok);
    assert_eq!(put_result(&first, &action, 3).await, Code::Ok);
    assert_eq!(seen().await, [Ok(7); 4]);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_name_is_another_layer_at_another_issuer_or_tenant() {
    let (site, cache) = (Site::new(), UncheckedCache::start(false));
    let other = "https://other.example";
    // The cache ignores instance names, so only the keys keep the tenants' layers apart.
    let shared = format!("'{}'\nupstream_isolates_instances = true", cache.url());
    let config = site.config(
        "",
        &format!(
            "[[issuers]]\nissuer = '{other}'\njwks_file = 'jwks.json'\naudience = '{AUDIENCE}'"
        ),
    );
    let config = [&site.web, &site.data]
        .iter()
        .fold(config, |config, upstream| {
            config.replace(&format!("'{}'", upstream.url()), &shared)
        });
    let gate = Gate::start(&site.sandbox, &config);
    let client = gate.client().await;
    let caller = |tenant, more| {
        let claims = with(claims(tenant, &UNTRUSTED), json!({"layer": "pull/1"}));
        client.bearing(&site.key.sign(&with(claims, more)))
    };
    let own = caller(WEB, json!({}));
    assert_eq!(own.call(rpc::UPDATE_RESULT, WEB).await.code, Code::Ok);
    for (client, tenant, code) in [
        (own, WEB, Code::Ok),
        (caller(WEB, json!({"iss": other})), WEB, Code::NotFound),
        (caller(DATA, json!({})), DATA, Code::NotFound),
    ] {
        assert_eq!(client.call(rpc::GET_RESULT, tenant).await.code, code);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nobody_can_name_a_layers_key() {
    let mut setup = Setup::new().await;
    let (action, owner) = (sha256(b"action"), setup.layered("pull/1"));
    put_result(&owner, &action, 1).await;
    let row = setup.gate.row();
    assert_eq!(
        json!([row["action_digest"], row["layer"]]),
        json!([text(&action), "pull/1"])
    );
    let hash = setup
        .cache
        .contents()
        .results
        .keys()
        .next()
        .unwrap()
        .clone();
    assert_ne!(hash, action.hash);

    let spelled = |hash| v2::Digest {
        hash,
        ..action.clone()
    };
    for key in [spelled(hash.to_uppercase()), spelled(hash.clone())] {
        let execute = v2::ExecuteRequest {
            instance_name: WEB.into(),
            action_digest: Some(key.clone()),
            ..Default::default()
        };
        // Some parsers keep the first of two values, and most the last.
        let twice =
            |first, last: &v2::Digest| [lookup(first), field(2, &last.encode_to_vec())].concat();
        for client in [
            &setup.main,
            &setup.untrusted,
            &setup.layered("pull/2"),
            &owner,
        ] {
            for (rpc, request) in [
                (rpc::GET_RESULT, lookup(&key)),
                (rpc::GET_RESULT, twice(&action, &key)),
                (rpc::GET_RESULT, twice(&key, &action)),
                (rpc::EXECUTE, execute.encode_to_vec()),
            ] {
                assert_eq!(
                    client.send(rpc, &request).await.code,
                    Code::PermissionDenied
                );
                assert_eq!(setup.gate.verdict(), "reject reserved_digest");
            }
        }
        assert_eq!(
            put_result(&setup.main, &key, 7).await,
            Code::PermissionDenied
        );
        assert_eq!(setup.gate.verdict(), "reject reserved_digest");
    }
    let spaced = spelled(format!("{} {}", &hash[..56], &hash[56..]));
    assert_eq!(
        get_result(&setup.untrusted, &spaced).await,
        Err(Code::InvalidArgument)
    );
    assert_eq!(get_result(&owner, &action).await, Ok(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_with_a_layer_writes_only_there_whatever_its_scopes_and_the_mode() {
    let action = sha256(b"action");
    for mode in ["enforce", "warn"] {
        let setup = Setup::with(
            UncheckedCache::start(false),
            &format!("mode = '{mode}'"),
            "",
        )
        .await;
        let system = json!({"tenant": "system", "scopes": ["system:*"], "layer": "b"});
        for client in [
            setup.caller(&VERBS, json!({"layer": "a"})),
            setup.caller(&[], system),
        ] {
            assert_eq!(put_result(&client, &action, 1).await, Code::Ok);
            assert_eq!(get_result(&client, &action).await, Ok(1));
        }
        // A hash that is too short to derive a layer's key from is refused, and not stored under
        // the original hash.
        let short = v2::Digest {
            hash: action.hash[..32].into(),
            size_bytes: 6,
        };
        assert_eq!(
            put_result(&setup.layered("a"), &short, 1).await,
            Code::InvalidArgument
        );
        for client in [&setup.main, &setup.layered("c")] {
            assert_eq!(
                [
                    get_result(client, &action).await,
                    get_result(client, &short).await
                ],
                [MISS; 2]
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_with_a_layer_is_told_that_it_may_write() {
    let setup = Setup::new().await;
    let reader = setup.caller(&["cas:Read", "actioncache:Read"], json!({"layer": "a"}));
    for (client, expected) in [
        (&setup.layered("a"), true),
        (&setup.untrusted, false),
        (&reader, false),
    ] {
        let offered: v2::ServerCapabilities = client.call(rpc::CAPABILITIES, WEB).await.decode();
        let update = offered
            .cache_capabilities
            .unwrap()
            .action_cache_update_capabilities;
        assert_eq!(update.unwrap().update_enabled, expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_miss_costs_a_second_lookup_and_it_counts_as_one_call() {
    let site = Site::new();
    let gate = site.gate("", "");
    let token = site
        .key
        .sign(&with(claims(WEB, &UNTRUSTED), json!({"layer": "a"})));
    let client = gate.client().await.bearing(&token).with("x-trace", "7");
    for (refusal, lookups) in [
        (None, 1),
        (Some(Code::Internal), 1),
        (Some(Code::NotFound), 2),
    ] {
        *site.web.state.refusal.lock().unwrap() = refusal;
        assert_eq!(
            client.call(rpc::GET_RESULT, WEB).await.code,
            refusal.unwrap_or(Code::Ok)
        );
        let calls = site.web.take_calls();
        assert_eq!(calls.len(), lookups);
        assert_eq!(calls[0].messages, [rpc::GET_RESULT.request(WEB)]);
        assert!(calls.iter().all(|call| call.metadata == calls[0].metadata));
    }
    let misses = format!("action_cache_lookups_total{{tenant=\"{WEB}\",result=\"miss\"}}");
    assert_eq!(gate.metric(&misses).await, 1);
    assert_eq!(gate.stop(), 3);
}
