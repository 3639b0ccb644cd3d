//! The released commands, flags and variables.

use hallpass_harness::{CellOptions, Identity, names};

use super::read;
use crate::support::{Run, Sandbox, harness, repository};

#[test]
fn every_command_and_flag_is_still_taken() {
    let sandbox = Sandbox::empty();
    // The parser reads a line from the left, so `--help` ends one that is good so far.
    let is_taken = |line: &str| sandbox.line(&format!("{line} --help")).run().code == Some(0);
    let flags = read("flags.txt");
    let lost: Vec<_> = flags.lines().filter(|line| !is_taken(line)).collect();
    assert_eq!(lost, [""; 0]);

    for command in flags.lines().filter(|line| !line.contains(" -")) {
        assert!(!is_taken(&format!("{command} --no-such-flag")), "{command}");
    }
    assert!(!is_taken("gcp-auth token --output=no-such-choice"));
}

/// A constant that nothing uses fails the lints, so a name in the code is one that is read or set.
#[test]
fn every_variable_is_still_in_the_code() {
    let sandbox = Sandbox::empty();
    let files = ["core/src", "bins", "harness/src/bin"]
        .into_iter()
        .flat_map(|folder| sandbox.files(repository().join(folder)));
    let without_tests = |code: String| code.split("\nmod tests").next().unwrap().to_owned();
    let code: String = files
        .filter_map(|path| std::fs::read_to_string(path).ok())
        .map(without_tests)
        .collect();
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let given = h.environment(Identity::Developer, sandbox.home()).unwrap();
    let is_known = |name: &str| {
        code.contains(&format!("\"{name}\""))
            || name.starts_with("HALLPASS_HARNESS_") && given.get(name).is_some()
    };
    let variables = read("variables.txt");
    let lost: Vec<_> = variables.lines().filter(|name| !is_known(name)).collect();
    assert_eq!(lost, [""; 0]);
}

#[test]
fn our_own_variables_mean_what_they_meant() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let token = h.cell_token(names::DATA_TENANT, &[], std::time::Duration::from_secs(600));
    let explain = "bazel-credhelper explain-uri grpcs://gf-reapi-cell.gf-rbe.svc";
    let gate = "reapi-gate check --config gate.toml";
    let (developer, job) = (Identity::Developer, Identity::GithubMain);
    #[rustfmt::skip]
    let cases = [
        (developer, "HALLPASS_LOG", "debug", "sh -c 'gcp-auth token; gcp-auth token'", "debug: "),
        (developer, "HALLPASS_HTTP_TIMEOUT", "soon", "gcp-auth token", "HALLPASS_HTTP_TIMEOUT"),
        (developer, "HALLPASS_LOCK_TIMEOUT", "soon", "gcp-auth token", "HALLPASS_LOCK_TIMEOUT"),
        (developer, "HALLPASS_HOME", "elsewhere", "sh -c 'gcp-auth token; ls'", "elsewhere"),
        (developer, "GOOGLE_CLOUD_PROJECT", "shown", "gcp-auth status", "shown"),
        (developer, "GOOGLE_CLOUD_QUOTA_PROJECT", "billed", "gcp-auth status", "billed"),
        (developer, "GOOGLE_EXTERNAL_ACCOUNT", "gone.json", "gcp-auth token", "gone.json"),
        (developer, "GF_REAPI_CREDENTIAL_HELPER_TOKEN", &token, explain, names::DATA_TENANT),
        (developer, "GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE", "token", explain, names::DATA_TENANT),
        (developer, "GF_REAPI_ID_TOKEN_COMMAND", "false", explain, "the ID token command"),
        (developer, "GF_REAPI_TENANT", names::DATA_TENANT, explain, "invalid_target"),
        (job, "GF_REAPI_AUDIENCE", "another", "gh-oidc-exchange", "invalid_grant"),
        (job, "GF_REAPI_EXCHANGE_URL", "", "gh-oidc-exchange", "no exchange URL"),
        (job, "GF_REAPI_AUTHZ_MODE", "lax", gate, "GF_REAPI_AUTHZ_MODE"),
        (job, "AUTHZ_ENFORCEMENT_MODE", "lax", gate, "AUTHZ_ENFORCEMENT_MODE"),
        (job, "TFO_MODE", "lax", "tfo plan", "TFO_MODE"),
        (job, "TFO_TERRAFORM", "no-such-program", "tfo fmt", "no-such-program"),
    ];
    for (identity, name, value, line, effect) in cases {
        let mut sandbox = Sandbox::new(&h, identity);
        sandbox.write("token", &token);
        sandbox.write(
            "gate.toml",
            "[tenants.default]\nupstream = 'grpc://127.0.0.1:1'",
        );
        sandbox.write("infra/p/config.json", read("stored/infra/p/config.json"));
        sandbox.write("infra/p/app/main.tf", read("stored/infra/p/app/main.tf"));
        let ran = sandbox.set(name, value).line(line).run();
        assert!(ran.to_string().contains(effect), "{name}: {ran}");
    }
}
