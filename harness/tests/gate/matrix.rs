//! Every RPC, by every kind of caller, on every kind of instance name.

use serde_json::{Value, json};
use tonic::Code;

use crate::support::gate::rpc::{self, Operation, Rpc};
use crate::support::gate::{DATA, Gate, ISSUER, Site, Upstream, VERBS, WEB, claims, with};

/// A name as it is sent, its tenant, and what the backend gets.
const INSTANCES: [(&str, &str, &str); 6] = [
    (WEB, WEB, WEB),
    ("main", WEB, "main"),
    (
        "projects/acme/instances/ci",
        WEB,
        "projects/acme/instances/ci",
    ),
    (DATA, DATA, "fixed"),
    ("data", DATA, "fixed"),
    ("", "default", "default"),
];

/// Only `WEB` has every service. Each of the others lacks one.
const UPSTREAMS: [(&str, &str); 7] = [
    (WEB, "upstream"),
    (WEB, "asset_upstream"),
    (WEB, "bes_upstream"),
    (DATA, "upstream"),
    (DATA, "asset_upstream"),
    ("default", "upstream"),
    ("default", "bes_upstream"),
];

#[derive(Clone, Copy, Debug)]
enum Caller {
    Anonymous,
    Expired,
    /// A token for `tenant` whose only scope grants `verb` on the tenant `on`. `verb` and `on` may
    /// be empty.
    Holder {
        tenant: &'static str,
        verb: &'static str,
        on: &'static str,
        has_layer: bool,
    },
}

fn callers() -> Vec<Caller> {
    let on_tenants = VERBS
        .iter()
        .flat_map(|verb| [WEB, DATA, "default"].map(|on| (*verb, on)));
    let scopes = [("", ""), ("system:*", "")].into_iter().chain(on_tenants);
    let holders = scopes
        .flat_map(|(verb, on)| [WEB, DATA, "default", "system"].map(|tenant| (tenant, verb, on)));
    // A layer changes nothing for a scope on another tenant, so most of those cases are left out.
    let layered = holders
        .clone()
        .filter(|&(tenant, _, on)| [tenant, ""].contains(&on) || tenant == WEB);
    (holders.map(|holder| (holder, false)))
        .chain(layered.map(|holder| (holder, true)))
        .map(|((tenant, verb, on), has_layer)| Caller::Holder {
            tenant,
            verb,
            on,
            has_layer,
        })
        .chain([Caller::Anonymous, Caller::Expired])
        .collect()
}

impl Caller {
    fn claims(self) -> Option<Value> {
        let (tenant, scopes) = match self {
            Self::Anonymous => return None,
            Self::Expired => return Some(with(claims(WEB, &VERBS), json!({"exp": 1}))),
            Self::Holder {
                tenant, verb: "", ..
            } => (tenant, json!([])),
            Self::Holder {
                tenant,
                verb,
                on: "",
                ..
            } => (tenant, json!([verb])),
            Self::Holder {
                tenant, verb, on, ..
            } => (tenant, json!([format!("{verb} tenant:{on}")])),
        };
        let layer = self.has_layer().then_some("pull/1");
        Some(with(
            claims(tenant, &[]),
            json!({"scopes": scopes, "layer": layer}),
        ))
    }

    fn has_layer(self) -> bool {
        matches!(
            self,
            Self::Holder {
                has_layer: true,
                ..
            }
        )
    }

    /// The verb that this caller needs for `rpc`.
    fn needs(self, rpc: Rpc) -> &'static str {
        match rpc {
            rpc::UPDATE_RESULT if self.has_layer() => "cas:Write",
            _ => rpc.verb,
        }
    }

    /// Checks that `message` is `request` but for the one value that the gate must have replaced.
    fn assert_forwarded(self, rpc: Rpc, message: &[u8], request: &[u8], case: &str) {
        let is_trusted = matches!(
            self,
            Self::Holder {
                verb: "system:*",
                has_layer: false,
                ..
            }
        );
        let replaced = match rpc {
            rpc::UPDATE_RESULT if self.has_layer() => rpc::HASH,
            rpc::WRITE if !is_trusted => rpc::UPLOAD_ID,
            _ => return assert_eq!(message, request, "{case}"),
        };
        let mut starts = request.windows(replaced.len());
        let at = starts.position(|part| part == replaced.as_bytes()).unwrap();
        let mut message = message.to_vec();
        let new: Vec<_> = message
            .splice(at..at + replaced.len(), replaced.bytes())
            .collect();
        assert!(message == request && new != replaced.as_bytes(), "{case}");
    }

    /// By the manual: the index in `UPSTREAMS` that `rpc` on a name of `owner` goes to, or the refusal.
    fn expected(self, rpc: Rpc, owner: &'static str) -> Result<usize, (Code, &'static str)> {
        let key = match rpc {
            _ if rpc::ASSETS.contains(&rpc) => "asset_upstream",
            _ if rpc::EVENTS.contains(&rpc) => "bes_upstream",
            _ => "upstream",
        };
        let open: &[&str] = match (owner, key) {
            (WEB, "upstream") => &["cas:Read", "actioncache:Read", ""],
            (DATA, "upstream") => &["actioncache:Read", ""],
            _ => &[],
        };
        let goes_to = match self {
            Self::Anonymous if open.contains(&rpc.verb) => owner,
            Self::Anonymous => return Err((Code::Unauthenticated, "missing_token")),
            Self::Expired => return Err((Code::Unauthenticated, "expired")),
            Self::Holder {
                tenant: "system",
                verb: "system:*",
                ..
            } => owner,
            Self::Holder { tenant, .. } if tenant != owner && key != "bes_upstream" => {
                return Err((Code::PermissionDenied, "tenant_mismatch"));
            }
            Self::Holder {
                tenant, verb, on, ..
            } if on == tenant && [verb, ""].contains(&self.needs(rpc)) => tenant,
            Self::Holder { .. } => return Err((Code::PermissionDenied, "missing_scope")),
        };
        if self.has_layer() && self.needs(rpc) == "actioncache:Write" {
            return Err((Code::PermissionDenied, "untrusted_writer"));
        }
        let found = UPSTREAMS
            .iter()
            .position(|&upstream| upstream == (goes_to, key));
        found.ok_or((Code::Unimplemented, "unknown_method"))
    }
}

fn config(upstreams: &[Upstream]) -> String {
    let mut config = format!(
        "listen = '127.0.0.1:0'\naudit_log = 'audit.jsonl'\n\
         issuers = [{{ issuer = '{ISSUER}', jwks_file = 'jwks.json' }}]\n[tenants]\n\
         {WEB}.instances = ['main', 'projects/acme/instances/*']\n\
         {WEB}.anonymous = ['cas:Read', 'actioncache:Read']\n\
         {DATA}.instances = ['data']\n{DATA}.upstream_instance = 'fixed'\n\
         {DATA}.anonymous = ['actioncache:Read']\n"
    );
    for ((tenant, key), upstream) in UPSTREAMS.iter().zip(upstreams) {
        config += &format!("{tenant}.{key} = '{}'\n", upstream.url());
    }
    config
}

#[tokio::test(flavor = "multi_thread")]
async fn every_rpc_scope_and_tenant_gets_its_exact_status_and_row() {
    let (site, upstreams) = (Site::new(), UPSTREAMS.map(|_| Upstream::start()));
    let mut gate = Gate::start(&site.sandbox, &config(&upstreams));
    let client = gate.client().await;
    let mut operations = Vec::new();
    for (instance, tenant, _) in INSTANCES {
        let client = client.bearing(&site.token(tenant, &VERBS));
        operations.push(
            client
                .call(rpc::EXECUTE, instance)
                .await
                .decode::<Operation>()
                .name,
        );
        upstreams
            .iter()
            .for_each(|upstream| drop(upstream.take_calls()));
        gate.row();
    }

    let (mut accepted, mut cases) = (0, 0);
    for caller in callers() {
        let claims = caller.claims();
        let client = (claims.as_ref()).map_or(client.clone(), |claims| {
            client.bearing(&site.key.sign(claims))
        });
        let identity = claims
            .filter(|_| matches!(caller, Caller::Holder { .. }))
            .unwrap_or_default();
        let mut rows = Vec::new();
        for ((instance, owner, forwarded), operation) in INSTANCES.into_iter().zip(&operations) {
            for rpc in [&rpc::ALL[..], &rpc::ASSETS, &rpc::EVENTS].concat() {
                let (sent, logged, forwarded) = match rpc {
                    rpc::WAIT => (&**operation, owner, Upstream::OPERATION),
                    rpc::LIFECYCLE | rpc::EVENT_STREAM => (instance, instance, instance),
                    _ => (instance, instance, forwarded),
                };
                let (outcome, expected) =
                    (client.call(rpc, sent).await, caller.expected(rpc, owner));
                let case = format!(
                    "{caller:?}: {} on `{instance}`: {}",
                    rpc.name, outcome.message
                );
                assert_eq!(
                    outcome.code,
                    expected.map_or_else(|(code, _)| code, |_| Code::Ok),
                    "{case}"
                );
                for (at, upstream) in upstreams.iter().enumerate() {
                    let seen = upstream.take_calls();
                    assert_eq!(seen.len(), usize::from(expected == Ok(at)), "{case}");
                    for seen in seen {
                        assert_eq!((seen.path, seen.messages.len()), (rpc.path(), 1), "{case}");
                        caller.assert_forwarded(
                            rpc,
                            &seen.messages[0],
                            &rpc.request(forwarded),
                            &case,
                        );
                    }
                }
                if matches!(expected, Err((_, "tenant_mismatch" | "missing_scope")))
                    && !rpc::EVENTS.contains(&rpc)
                {
                    let scope = format!(
                        "`{}`",
                        format!("{} tenant:{owner}", caller.needs(rpc)).trim()
                    );
                    assert!(outcome.message.contains(&scope), "{case}");
                }

                let mut row = json!({
                    "iss": identity["iss"], "sub": identity["sub"], "tenant": identity["tenant"], "jti": identity["jti"],
                    "rpc": rpc.name, "instance_name": logged,
                    "outcome": if expected.is_ok() { "accept" } else { "reject" },
                    "reject_reason": expected.err().map(|(_, reason)| reason),
                });
                if rpc == rpc::UPDATE_RESULT {
                    row["action_digest"] = format!("{}/4", rpc::HASH).into();
                    row["invocation_id"] = Value::Null;
                }
                if caller.has_layer() {
                    row["layer"] = "pull/1".into();
                }
                rows.push(row);
                accepted += usize::from(expected.is_ok());
                cases += 1;
            }
        }
        rows.into_iter().for_each(|row| assert_eq!(gate.row(), row));
    }
    // A name's own tenant makes 11 RPCs and five GetCapabilities, and on five names 4 asset calls.
    // Two tenants publish 2 kinds of event with 5 scopes under 6 names.
    let by_tenants = 6 * 16 + 5 * 4 + 2 * 2 * 5 * 6;
    let (by_system, by_anyone) = (6 * 12 + 5 * 4 + 4 * 2, 3 * 6 + 2 * 2);
    // With a layer, the tenants and `system` lose the 2 pushes of assets on five names.
    let with_layers = by_tenants + by_system - 2 * 5 * 2;
    assert_eq!(
        (accepted, cases),
        (
            by_tenants + by_system + by_anyone + with_layers,
            (70 + 33) * 6 * 18
        )
    );
    assert_eq!(gate.stop(), 0);
}
