//! Finding the root modules of a repository of any shape, and what is said of files that are passed over.

use hallpass_harness::names;
use serde_json::json;

use super::{RESOURCE, Repo, backend, gives, reads, said, uses};
use crate::support::{Run, snapshot, tool};

fn calls(source: &str) -> String {
    format!("module \"m\" {{\n  source = \"{source}\"\n}}\n")
}

#[test]
fn with_no_config_a_checkout_can_be_listed_checked_and_planned() {
    let Some(mut repo) = tool("git").and_then(|_| Repo::bare()) else {
        return;
    };
    repo.module("envs/prod/net", &gives("v1"));
    repo.module(
        "envs/prod/app",
        &(uses("envs/prod/net") + &calls("../../../lib")),
    );
    repo.module("examples/with-backend", "");
    repo.write("envs/prod/net/tests/fixture/main.tf", calls("../.."));
    for plain in [
        "lib",
        "scratch",
        "modules/unused",
        "docs/sample",
        "node_modules/x",
        ".hidden",
        "infra",
    ] {
        repo.write(&format!("{plain}/main.tf"), RESOURCE);
    }
    repo.commit();
    snapshot!(repo.tfo("list"), @r"
    exit: 0
    --- stdout
    envs/prod/net
    envs/prod/app	after envs/prod/net
    examples/with-backend
    infra
    scratch
    ");
    assert_eq!(
        repo.tfo_in("envs", "list").line(),
        "envs/prod/net\nenvs/prod/app\tafter envs/prod/net"
    );
    assert_eq!(
        repo.tfo_in("envs/prod/app", "list ../net ../../../scratch/")
            .line(),
        "envs/prod/net\nscratch"
    );
    repo.tfo("fmt").success();
    repo.tfo("check").success();
    snapshot!(["plan envs/prod/net", "plan docs", "plan nope", "plan --service-account me"].map(|args| repo.tfo(args).error()).join("\n"), @r#"
    tfo: envs/prod/net has a gcs backend, but there is no service account to run envs/prod/net as; pass --service-account, set TFO_SERVICE_ACCOUNT, or put `service_account` in tfo.toml (`tfo setup` writes one); or, to use the environment's own credentials, pass --mode ci (in tfo.toml, `mode = "ci"`)
    tfo: there is no root module at `docs`; docs/sample looks like a library or an example, so `include` it in tfo.toml to run it
    tfo: there is no root module at `nope`; paths start at the current folder, and `tfo list` in [HOME]/my dépôt shows them all
    tfo: --service-account: `me` is not a service account; use its email, as in NAME@PROJECT.iam.gserviceaccount.com
    "#);

    repo.tfo_in(
        "envs",
        &format!("plan --service-account {}", names::TERRAFORM),
    )
    .success();
    repo.sandbox.set("TFO_SERVICE_ACCOUNT", names::TERRAFORM);
    repo.tfo_in("envs", "apply --auto-approve").success();
    assert_eq!(
        (repo.bucket_callers(), repo.mints()),
        ([names::TERRAFORM.to_owned()].into(), 1)
    );
    assert_eq!(
        repo.line("grep -r ya29 .").run().code,
        Some(1),
        "no token is written into the repository"
    );
}

#[test]
fn a_root_stays_one_whoever_calls_it_and_wherever_it_is() {
    let Some(repo) = Repo::new() else { return };
    repo.module("p/net", "");
    repo.module("p/modules/live", &reads("p/net"));
    repo.write("p/net/tests/fixture/main.tf", calls("../.."));
    assert_eq!(
        repo.tfo("list").line(),
        "p/net\np/modules/live\tafter p/net\np/net/tests/fixture"
    );
}

#[test]
fn a_key_or_a_config_that_is_ignored_is_named() {
    let Some(mut repo) = Repo::new() else { return };
    repo.configure(json!({"dependson": {}, "exclude": [], "//": "a comment"}));
    repo.module("p/stage", "");
    repo.module("p/other", "");
    repo.write(
        "p/stage/config.json",
        json!({"service_account": names::TERRAFORM_DATA}).to_string(),
    );
    repo.write("p/other/config.json", json!({"of": "its own"}).to_string());
    repo.sandbox.set("TFO_SERVICE_ACCOUNT", names::CI);
    snapshot!(said(&repo.tfo("list").success()), @r"
    tfo: warning: infra/p/stage/config.json is ignored; a project has one account, so use a tfo.toml for more (`tfo setup` writes one)
    tfo: warning: infra/p/config.json: the key `dependson` is ignored; did you mean `depends_on`?
    tfo: warning: infra/p/config.json: the key `exclude` is ignored; remove it, or see whether tfo.toml has it
    tfo: warning: running as ci@example-project.iam.gserviceaccount.com, from TFO_SERVICE_ACCOUNT, and not as the configured terraform@example-project.iam.gserviceaccount.com
    ");
}

#[test]
fn tofu_files_count_only_under_opentofu() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("net", &gives("v1"));
    repo.module("app", &uses("net"));
    repo.write(
        "net/main.tofu",
        backend("gcs", "bucket = \"state\"\nprefix = \"elsewhere\""),
    );
    repo.write("only/main.tofu", RESOURCE);
    snapshot!(repo.tfo("list"), @r"
    exit: 0
    --- stdout
    net
    app	after net
    --- stderr
    tfo: warning: only is left out, since Terraform ignores .tofu files; set TFO_TERRAFORM=tofu to run it
    ");
    repo.apply();
    repo.tfo("clean").success();
    let tofu = repo.sandbox.script("tofu", "");
    repo.sandbox.set("TFO_TERRAFORM", tofu);
    std::fs::remove_dir_all(repo.path("net/.terraform")).unwrap();
    assert_eq!(repo.tfo("list").line(), "app\nnet\nonly");
}

#[test]
fn the_list_as_json_and_the_graph_in_both_languages() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("net", "");
    repo.module("a \"b\"", "");
    repo.write("a \"b\"/main.tf", reads("net"));
    repo.module("guess", &super::reads_prefix("\"n${var.x}\""));
    let entry = |name: &str, after: &[&str], unresolved: &[&str]| json!({"name": name, "path": name, "after": after, "service_account": names::TERRAFORM, "workspace": "default", "unresolved": unresolved});
    let modules = [
        entry("net", &[], &[]),
        entry("a \"b\"", &["net"], &[]),
        entry("guess", &["net"], &["x"]),
    ];
    assert_eq!(
        repo.tfo("list --json").json(),
        json!({"version": 1, "modules": modules})
    );
    snapshot!(repo.tfo("graph").line() + "\n" + &repo.tfo("graph --format dot").line(), @r#"
    flowchart LR
      m0["a #34;b#34;"]
      m1["guess"]
      m2["net"]
      m2 --> m0
      m2 -.-> m1
    digraph modules {
      rankdir=LR;
      node [shape=box];
      "a \"b\"";
      "guess";
      "net";
      "net" -> "a \"b\"";
      "net" -> "guess" [style=dashed];
    }
    "#);
}

#[test]
fn setup_writes_what_it_finds_and_every_suggestion_is_valid() {
    let Some(repo) = Repo::bare() else { return };
    for module in ["net", "app"] {
        repo.write(&format!("{module}/main.tf"), backend("gcs", ""));
    }
    repo.module("cluster", &super::reads_prefix("var.x"));
    repo.write(
        "twin/main.tf",
        backend("gcs", "bucket = \"state\"\nprefix = \"cluster\""),
    );
    for file in [
        "cluster/envs/a.tfvars",
        "cluster/envs/b.tfvars",
        "examples/x/main.tf",
        "scratch/main.tf",
    ] {
        repo.write(file, "");
    }
    snapshot!(repo.tfo("setup").line(), @r"
    Wrote [HOME]/my dépôt/tfo.toml. Root modules found: 5.
    To decide: which service account should Terraform run as?
    To decide: these share a state: cluster and twin. Which of each is in use?
    To decide: these look like examples or tests, and are left out: examples/x. Should any run?
    To decide: the backend of app, net names neither a bucket nor a prefix. Where are the states?
    To decide: whose state does `terraform_remote_state.x` in cluster read?
    To decide: cluster/envs has 2 var-files. Is each an instance of cluster?
    To decide: scratch has no backend, so its state stays in its folder. If it is a library, add it to `exclude`.
    Then run `tfo list` and `tfo plan`.
    ");
    let written = repo.read("tfo.toml");
    assert!(
        repo.tfo("setup").error().contains("exists already") && repo.read("tfo.toml") == written
    );
    assert_eq!(repo.tfo("list").line().lines().count(), 5);

    let accepted = written.lines().map(|line| {
        line.strip_prefix("# ")
            .filter(|rest| rest.contains(" = ") || rest.starts_with("[["))
            .unwrap_or(line)
    });
    repo.write(
        "tfo.toml",
        accepted
            .collect::<Vec<_>>()
            .join("\n")
            .replace("PATH", "net")
            .replace("BUCKET", "state")
            .replace("NAME@PROJECT", "terraform@example-project"),
    );
    snapshot!(repo.tfo("list"), @r"
    exit: 0
    --- stdout
    app
    examples/x
    net
    cluster@a	after net
    cluster@b	after net
    scratch
    ");
}

#[test]
fn setup_carries_the_infra_layout_over() {
    let Some(repo) = Repo::new() else { return };
    repo.configure(json!({"token_lifetime_seconds": 1800, "variable_names": {"gcp_access_token": "token"}, "depends_on": {"a": ["examples/z"]}}));
    repo.write(
        "q/config.json",
        json!({"service_account": names::TERRAFORM_DATA}).to_string(),
    );
    for module in ["p/a", "p/examples/z", "q/b", "../outside"] {
        repo.write(&format!("{module}/main.tf"), "");
    }
    let listed = || {
        let modules = repo.tfo("list --json").json()["modules"].take();
        modules
            .as_array()
            .unwrap()
            .iter()
            .map(|module| {
                json!([
                    module["path"],
                    module["service_account"],
                    module["after"].as_array().unwrap().len()
                ])
            })
            .collect::<Vec<_>>()
    };
    let before = listed();
    repo.tfo("setup").success();
    assert_eq!(listed(), before);
    let written = repo.read("../tfo.toml");
    assert!(
        written.contains("token_lifetime_seconds = 1800")
            && written.contains("gcp_access_token = \"token\""),
        "{written}"
    );
}

#[test]
fn a_folder_that_is_merely_called_infra_or_test_hides_nothing_in_silence() {
    let Some(repo) = tool("git").and_then(|_| Repo::bare()) else {
        return;
    };
    repo.module("infra/gcp/net", "");
    repo.module("terraform/app", "");
    ["dev", "test"]
        .iter()
        .for_each(|name| repo.write(&format!("envs/{name}/main.tf"), ""));
    repo.commit();
    assert!(
        said(&repo.tfo("list")).contains("leaves out root modules such as envs/dev, terraform/app")
    );
    assert_eq!(repo.tfo_in("terraform/app", "list").line(), "terraform/app");
    repo.tfo("setup").success();
    snapshot!(repo.tfo("list"), @r"
    exit: 0
    --- stdout
    envs/dev
    infra/gcp/net
    terraform/app
    --- stderr
    tfo: warning: envs/test is left out as a test, though its neighbours run; `include` or `exclude` it in tfo.toml
    ");
}
