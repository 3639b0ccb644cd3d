//! `web` means `spoke-web` wherever a tenant is named.

use serde_json::json;

use super::check::{people, reader};
use super::tokens::gitlab;
use super::{config, site_with};
use crate::support::gate::{DATA, Gate, VERBS, WEB, payload};
use crate::support::{Run, snapshot};

#[tokio::test(flavor = "multi_thread")]
async fn the_short_name_serves_in_the_config_at_the_exchange_and_as_the_instance() {
    let site = site_with("");
    let rules = reader("https://gitlab.example.com", "project_id = 42")
        + &people("https://login.example", "subjects = ['a']");
    let short = config(&site, &rules).replace("spoke-", "");
    let gate = Gate::start(&site.sandbox, &short);
    assert!(!gate.stderr().contains("warning"), "{}", gate.stderr());

    let subject = site.key.sign(&gitlab("fix", json!({})));
    let (_, reply) = gate.exchange(&subject, &[("tenant", "web")]).await;
    assert_eq!(
        payload(reply["access_token"].as_str().unwrap())["tenant"],
        WEB
    );

    let client = site.client(&gate, WEB).await;
    assert_eq!(client.read("web").await, tonic::Code::Ok);
    assert_eq!(client.read("data").await, tonic::Code::PermissionDenied);
}

#[tokio::test]
async fn both_names_reach_one_instance_unless_a_tenant_lists_the_short_one() {
    let site = site_with("");
    let upstream_for = |keys: &str, instance: &str| {
        site.sandbox.write("gate.toml", site.config_with("", keys));
        let line =
            format!("reapi-gate explain --config gate.toml --rpc GetTree --instance {instance}");
        let ran = site.sandbox.line(&line).run_with(site.token(WEB, &VERBS));
        let line = ran.stdout.lines().find(|line| line.starts_with("upstream"));
        line.map(|line| line.split('`').nth(1).unwrap().to_owned())
    };
    assert_eq!(upstream_for("", "web").unwrap(), WEB);
    assert_eq!(upstream_for("", DATA), None);
    assert_eq!(upstream_for("instances = ['web']", "web").unwrap(), "web");
    assert_eq!(
        upstream_for("instances = ['data']", "data").unwrap(),
        "data"
    );
}

#[tokio::test]
async fn one_tenant_cant_have_a_table_under_each_name() {
    let site = site_with("[tenants.web]\nupstream = 'grpc://127.0.0.1:1'");
    let error = site
        .sandbox
        .line("reapi-gate check --config gate.toml")
        .run()
        .error();
    snapshot!(error.split(" at line").next().unwrap(), @"reapi-gate: gate.toml: `tenants`: spoke-web has two tables, one with `spoke-` in its name and one without");
}
