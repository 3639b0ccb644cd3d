//! Google's, HashiCorp's and Bazel's own clients accept the mocks: this is our evidence that the
//! mocks behave like the real services.

use hallpass_harness::{CellOptions, Endpoint, Identity, Job, KeyFormat, SubjectSource, names};

use crate::support::{
    Bazel, Casd, Run, Sandbox, gcloud_log_in, harness, in_loopback_namespace, tool,
};

#[test]
fn gcloud_gets_a_user_token_an_impersonated_token_and_a_secret() {
    if tool("gcloud").is_none() || !in_loopback_namespace() {
        return;
    }
    let h = harness();
    h.set_secret(names::PROJECT, "azure", "the value", &[names::TERRAFORM]);
    let mut s = Sandbox::new(&h, Identity::Nobody);
    gcloud_log_in(&mut s, &h, names::DEV_A);
    let impersonate = format!("--impersonate-service-account={}", names::TERRAFORM);

    let token = s.line("gcloud auth print-access-token").run().line();
    assert_eq!(h.token_owner(&token).unwrap(), names::DEV_A);
    let token = s
        .line("gcloud auth print-access-token")
        .arg(&impersonate)
        .run()
        .line();
    assert_eq!(h.token_owner(&token).unwrap(), names::TERRAFORM);
    let mut access =
        s.line("gcloud secrets versions access latest --secret=azure --project=example-project");
    let refused = access.run();
    assert!(refused.stderr.contains("PERMISSION_DENIED"), "{refused}");
    assert_eq!(access.arg(&impersonate).run().line(), "the value");
}

#[test]
fn terraform_keeps_its_state_with_each_kind_of_credential_file() {
    let Some(terraform) = tool("terraform") else {
        return;
    };
    let h = harness();
    let mut s = Sandbox::new(&h, Identity::Vm);
    s.write("main.tf", "terraform {\n  backend \"gcs\" {\n    bucket = \"state\"\n    prefix = \"a/b\"\n  }\n}\nresource \"terraform_data\" \"x\" {}\n");
    let (token, response, job) = (s.path("token"), s.path("response"), Job::main());
    let federated = |source| {
        let mut file = h.external_account(source).unwrap();
        file["service_account_impersonation_url"] = h.impersonation_url(names::TERRAFORM).into();
        (Some(file), names::TERRAFORM)
    };
    let files = [
        (None, names::VM),
        (
            Some(h.service_account_key(names::CI, KeyFormat::Pkcs8)),
            names::CI,
        ),
        (
            Some(h.service_account_key(names::CI, KeyFormat::Pkcs1)),
            names::CI,
        ),
        federated(SubjectSource::File(&token)),
        federated(SubjectSource::Url(&job)),
        federated(SubjectSource::Executable(&response)),
        federated(SubjectSource::Aws),
    ];
    s.set("GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES", "1");
    s.command(&terraform).arg("init").run().success();
    for (file, expected) in files {
        file.map(|file| s.use_credentials(&file));
        h.clear_calls();
        s.command(&terraform)
            .args(["apply", "-auto-approve", "-no-color"])
            .run()
            .success();
        let mut callers: Vec<_> = h
            .calls_to(Endpoint::Storage)
            .into_iter()
            .map(|call| call.caller.unwrap())
            .collect();
        callers.dedup();
        assert_eq!(callers, [expected]);
        assert_eq!(h.objects("state"), ["a/b/default.tfstate"]);
    }
    let state: serde_json::Value =
        serde_json::from_slice(&h.object("state", "a/b/default.tfstate").unwrap()).unwrap();
    assert_eq!(state["resources"][0]["type"], "terraform_data");
}

#[test]
fn bazel_uses_the_in_memory_cache_and_an_upstream_of_the_tests_own() {
    let (Some(bazel), Some(casd)) = (Bazel::find(), Casd::start(names::DATA_TENANT)) else {
        return;
    };
    let h = harness();
    let cell = h
        .start_cell(&CellOptions::default().upstream(names::DATA_TENANT, casd.url()))
        .unwrap();
    let build = |identity, flag| {
        let s = Sandbox::new(&h, identity);
        s.write("ws/WORKSPACE", "");
        s.write(
            "ws/BUILD",
            r#"genrule(name = "a", outs = ["a.txt"], cmd = "echo a > $@")"#,
        );
        let mut command = bazel.command(&s, "ws");
        command.args([
            "build",
            "--noenable_bzlmod",
            "--incompatible_strict_action_env",
            "//:a",
        ]);
        command
            .arg("--credential_helper=127.0.0.1=bazel-credhelper")
            .arg(format!("{flag}={}", cell.url()));
        command
            .args(["--remote_instance_name", s.var("GF_REAPI_TENANT")])
            .run()
            .success()
            .stderr
    };
    build(Identity::GithubMain, "--remote_cache");
    assert_eq!(cell.cached_actions(names::WEB_TENANT), Some(1));
    let output = build(Identity::Pod, "--remote_cache");
    assert!(output.contains("1 remote cache hit"), "{output}");
    let output = build(Identity::GithubData, "--remote_executor");
    assert!(
        output.contains("1 remote.") && !output.contains("cache hit"),
        "{output}"
    );
}
