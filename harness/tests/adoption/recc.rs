//! A second client, over TLS: recc, which wraps a C compiler.

use super::programs::BuildGrid;
use super::team::{self, INSTANCE, accepted_methods};
use crate::support::gate::{Gate, ISSUER, Key, VERBS, WEB, claims};
use crate::support::{Authority, Program, Run, Sandbox};

#[test]
fn recc_fills_and_hits_over_tls_and_is_refused_without_a_token() {
    if let (Some(recc), Some(cache)) = (Program::find("recc"), BuildGrid::cache()) {
        fills_and_hits(&recc, &format!("upstream = '{}'", cache.url()));
    }
}

#[test]
fn recc_fills_and_hits_the_gates_own_store_over_tls() {
    if let Some(recc) = Program::find("recc") {
        fills_and_hits(&recc, "store = 'cache'");
    }
}

/// `backend` is the line of the tenant's table that says where its cache is.
fn fills_and_hits(recc: &Program, backend: &str) {
    let (host, key) = (Sandbox::empty(), Key::new("first"));
    Authority::new(&host, "authority").equip(&host);
    let keys = serde_json::json!({"keys": [key.jwk()]});
    host.write("jwks.json", keys.to_string());
    let config = format!(
        "listen = '127.0.0.1:0'\naudit_log = 'audit.jsonl'\n\
         [tls]\ncert_file = 'tls.crt'\nkey_file = 'tls.key'\n\
         [tenants.{WEB}]\ninstances = ['{INSTANCE}']\n{backend}\n\
         [[issuers]]\nissuer = '{ISSUER}'\njwks_file = 'jwks.json'\n"
    );
    let gate = Gate::start(&host, &config);

    // On a new machine each time. It gives what recc did, and the object file if there is one.
    let compile = |verbs: Option<&[&str]>| {
        let mut machine = Sandbox::empty();
        machine.write("src/answer.c", "int answer(void) { return 42; }\n");
        let authority = machine.write("authority.pem", host.read("authority.pem"));
        machine
            .set("RECC_SERVER", format!("https://{}", gate.address))
            .set("RECC_SERVER_CERT", authority)
            .set("RECC_INSTANCE", INSTANCE)
            .set("RECC_CACHE_ONLY", "1")
            .set("RECC_CACHE_UPLOAD_LOCAL_BUILD", "1")
            // Otherwise PATH, which names this machine's home, is part of the action.
            .set("RECC_ENV_TO_READ", "LANG")
            .set("RECC_LOG_LEVEL", "info");
        if let Some(verbs) = verbs {
            let token = machine.write("token", key.sign(&claims(WEB, verbs)));
            machine.set("RECC_ACCESS_TOKEN_PATH", token);
        }
        let mut command = recc.command(&machine);
        command.current_dir(machine.path("src"));
        let ran = command.args(["/usr/bin/gcc", "-c", "answer.c"]).run();
        (ran, std::fs::read(machine.path("src/answer.o")).ok())
    };

    let (filled, built) = compile(Some(&VERBS));
    assert!(!filled.success().stderr.contains("Cache hit"));
    let (hit, fetched) = compile(Some(&["cas:Read", "actioncache:Read"]));
    assert!(hit.stderr.contains("Cache hit"), "{hit}");
    assert!(built.is_some() && fetched == built);
    assert!(accepted_methods(&team::audit(&gate)).contains(&"UpdateActionResult"));

    let (refused, _) = compile(None);
    assert!(
        refused.stderr.contains("the call has no token"),
        "{refused}"
    );
    assert!(!refused.stderr.contains("Cache hit"));
}
