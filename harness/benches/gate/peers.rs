//! Starts the gate, and the proxies that it is compared with.

use std::net::SocketAddr;
use std::path::Path;

use serde_json::{Value, json};

use crate::load::{GET_ACTION_RESULT, READ, TENANT, WRITE};
use crate::proxy::Proxy;
use crate::site::{AUDIENCE, ISSUER, Site};

/// `gate.toml`'s table for TLS to the caller.
pub(crate) const GATE_TLS: &str = "[tls]\ncert_file = 'tls.crt'\nkey_file = 'tls.key'";

/// The gate in enforce mode, with its audit log in a file and `tables` at the end of its config.
pub(crate) fn gate(site: &Site, program: &Path, tables: &str) -> Proxy {
    let backend = site.backend;
    let config = |address| {
        format!(
            "listen = '{address}'\nworkers = 1\naudit_log = 'audit.jsonl'\n\
             [tenants.{TENANT}]\nupstream = 'grpc://{backend}'\n\
             [[issuers]]\nissuer = '{ISSUER}'\njwks_file = 'jwks.json'\n{tables}\n"
        )
    };
    Proxy::start(site, program, &["serve", "--config"], config)
        .logging(site.path("audit.jsonl"), r#""outcome":"accept""#)
}

/// nginx with no authorization and no log. It keeps its upstream connections.
pub(crate) fn nginx(site: &Site, large_buffers: bool) -> Proxy {
    let buffers = if large_buffers {
        "client_body_buffer_size 1m; http2_body_preread_size 1m; http2_chunk_size 256k; grpc_buffer_size 256k;"
    } else {
        ""
    };
    let backend = site.backend;
    let config = |address| {
        format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr;
            events {{ worker_connections 1024; }}
            http {{
                access_log off; keepalive_requests 1000000000;
                client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
                upstream backend {{ server {backend}; keepalive 128; keepalive_requests 1000000000; }}
                server {{
                    listen {address} http2;
                    client_max_body_size 0; {buffers}
                    grpc_set_header authorization '';
                    location / {{ grpc_pass grpc://backend; }}
                }}
            }}"
        )
    };
    let folder = site.path("");
    let args = ["-e", "stderr", "-p", folder.to_str().unwrap(), "-c"];
    Proxy::start(site, &which::which("nginx").unwrap(), &args, config)
}

/// Envoy doing as much of the gate's job as it can: TLS, the token, a scope for each method, and a
/// log. It can't compare the instance name with the token, since that is in the message.
pub(crate) fn envoy(site: &Site) -> Proxy {
    let args = ["--concurrency", "1", "--disable-hot-restart", "-c"];
    let config = |address| envoy_config(address, site.backend).to_string();
    Proxy::start(site, &which::which("envoy").unwrap(), &args, config)
        .logging(site.path("access.log"), r#""status":200"#)
}

/// An extension's settings, which name their type.
fn typed(kind: &str, mut settings: Value) -> Value {
    settings["@type"] = format!("type.googleapis.com/envoy.extensions.{kind}").into();
    settings
}

fn extension(kind: &str, settings: Value) -> Value {
    json!({"name": kind, "typed_config": typed(kind, settings)})
}

/// Verified tokens are remembered, and statistics, request ids and circuit breakers are off, as
/// Envoy's benchmarking guide advises. The windows and buffers are the fastest of those tried.
fn envoy_config(address: SocketAddr, backend: SocketAddr) -> Value {
    const BUFFER: u32 = 1 << 20;
    let socket = |address: SocketAddr| json!({"socket_address": {"address": address.ip(), "port_value": address.port()}});
    let http2 =
        json!({"initial_stream_window_size": BUFFER, "initial_connection_window_size": 8 * BUFFER});
    let manager = json!({
        "stat_prefix": "cache", "codec_type": "HTTP2", "generate_request_id": false,
        "http2_protocol_options": http2, "stream_idle_timeout": "0s",
        "access_log": [envoy_log()], "http_filters": envoy_filters(),
        "route_config": {"virtual_hosts": [{
            "name": "cache", "domains": ["*"],
            "routes": [{"match": {"prefix": "/"}, "route": {"cluster": "backend", "timeout": "0s"}}],
        }]},
    });
    let tls = json!({"common_tls_context": {
        "alpn_protocols": ["h2"],
        "tls_certificates": [{"certificate_chain": {"filename": "tls.crt"}, "private_key": {"filename": "tls.key"}}],
    }});
    let listener = json!({
        "address": socket(address), "per_connection_buffer_limit_bytes": BUFFER,
        "filter_chains": [{
            "transport_socket": extension("transport_sockets.tls.v3.DownstreamTlsContext", tls),
            "filters": [extension("filters.network.http_connection_manager.v3.HttpConnectionManager", manager)],
        }],
    });
    let options = "upstreams.http.v3.HttpProtocolOptions";
    let cluster = json!({
        "name": "backend", "per_connection_buffer_limit_bytes": BUFFER,
        "circuit_breakers": {"thresholds": [{"max_requests": 1_000_000_000, "max_pending_requests": 1_000_000_000}]},
        "typed_extension_protocol_options": {
            format!("envoy.extensions.{options}"): typed(options, json!({"explicit_http_config": {"http2_protocol_options": http2}})),
        },
        "load_assignment": {
            "cluster_name": "backend",
            "endpoints": [{"lb_endpoints": [{"endpoint": {"address": socket(backend)}}]}],
        },
    });
    json!({
        "stats_config": {"stats_matcher": {"reject_all": true}},
        "static_resources": {"listeners": [listener], "clusters": [cluster]},
    })
}

/// Where `jwt_authn` leaves a token's claims.
const CLAIMS: &str = "envoy.filters.http.jwt_authn";

fn envoy_filters() -> Value {
    let tokens = json!({
        "providers": {"issuer": {
            "issuer": ISSUER, "audiences": [AUDIENCE], "local_jwks": {"filename": "jwks.json"},
            "payload_in_metadata": "claims", "jwt_cache_config": {},
        }},
        "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "issuer"}}],
    });
    let policy = |(path, verb): (&str, &str)| {
        let scope = json!({"string_match": {"exact": format!("{verb} tenant:{TENANT}")}});
        let holder = json!({"sourced_metadata": {"metadata_matcher": {
            "filter": CLAIMS, "path": [{"key": "claims"}, {"key": "scopes"}],
            "value": {"list_match": {"one_of": scope}},
        }}});
        let permission = json!({"url_path": {"path": {"exact": path}}});
        let policy = json!({"permissions": [permission], "principals": [holder]});
        (verb.to_owned(), policy)
    };
    let verbs = [
        (GET_ACTION_RESULT, "actioncache:Read"),
        (READ, "cas:Read"),
        (WRITE, "cas:Write"),
    ];
    let rules = json!({"rules": {"policies": Value::from_iter(verbs.map(policy))}});
    let router = json!({"dynamic_stats": false, "suppress_envoy_headers": true});
    json!([
        extension("filters.http.jwt_authn.v3.JwtAuthentication", tokens),
        extension("filters.http.rbac.v3.RBAC", rules),
        extension("filters.http.router.v3.Router", router),
    ])
}

/// The fields of an audit row.
fn envoy_log() -> Value {
    let mut row = json!({
        "ts": "%START_TIME%", "rpc": "%REQ(:PATH)%", "status": "%RESPONSE_CODE%",
        "peer": "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%",
    });
    for claim in ["iss", "sub", "tenant", "jti"] {
        row[claim] = format!("%DYNAMIC_METADATA({CLAIMS}:claims:{claim})%").into();
    }
    let settings = json!({"path": "access.log", "log_format": {"json_format": row}});
    extension("access_loggers.file.v3.FileAccessLog", settings)
}
