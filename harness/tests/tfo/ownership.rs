//! A run changes only the state that belongs to the module named.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use super::{BUCKET, RESOURCE, Repo, backend, output, said};
use crate::support::{Ran, Run, snapshot};

fn resource(name: &str) -> String {
    RESOURCE.replace("it", name)
}

/// A gcs backend that leaves its prefix to `init`.
fn without_prefix() -> String {
    backend("gcs", &format!("bucket = \"{BUCKET}\""))
}

/// Asserts that a run failed for this reason, and that Terraform deleted nothing.
#[track_caller]
fn assert_refused(ran: &Ran, reason: &str) {
    assert!(
        ran.code == Some(1) && said(ran).contains(reason) && !ran.stdout.contains("Destroying"),
        "{ran}"
    );
}

/// `app`, whose prefix is in the config, applied as `prod` and then as `dev`.
fn prod_then_dev() -> Option<Repo> {
    let repo = Repo::bare()?;
    for name in ["prod", "dev"] {
        let _ = std::fs::remove_dir_all(repo.path("app/.terraform"));
        repo.manifest(&format!("backend_config = {{ prefix = \"{name}\" }}"));
        repo.write("app/main.tf", without_prefix() + &resource(name));
        repo.apply();
    }
    Some(repo)
}

#[test]
fn a_backend_that_init_recorded_doesnt_outrank_the_config() {
    let Some(repo) = prod_then_dev() else { return };
    repo.tfo("init app -- -reconfigure -backend-config=prefix=prod")
        .success();
    snapshot!(repo.tfo("apply --auto-approve").error(), @"tfo: nothing was changed: `init` recorded another `prefix` for app than its code or config sets, so Terraform would use gs://state/prod/default.tfstate and not gs://state/dev/default.tfstate; to use the configured state as it is, run `tfo init app -- -reconfigure`; to keep the recorded one, configure that `prefix`");
    let reason = "recorded another `prefix`";
    assert!(said(&repo.tfo("plan --out-dir plans").success()).contains(reason));
    for args in [
        "destroy --auto-approve",
        "apply --auto-approve --plan-dir plans",
        "run -- apply -auto-approve",
        "run -- state rm terraform_data.prod",
        "run -- taint terraform_data.prod",
        "run -- import terraform_data.dev x",
        "run -- refresh",
    ] {
        assert_refused(&repo.tfo(args), reason);
    }

    repo.tfo("init app -- -reconfigure").success();
    assert_refused(
        &repo.tfo("apply --auto-approve --plan-dir plans"),
        "was made for the state gs://state/prod/",
    );
    repo.apply();
    assert_eq!(
        [repo.resources("prod"), repo.resources("dev")],
        [["prod"], ["dev"]]
    );
}

#[test]
fn init_may_give_what_the_code_leaves_out_or_leaves_as_a_placeholder() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    for (name, settings) in [
        ("absent", ""),
        ("empty", "bucket = \"\"\nprefix = \"\""),
        ("marked", "bucket = \"MY_BUCKET\"\nprefix = \"UPDATE_ME\""),
    ] {
        repo.write(
            &format!("{name}/main.tf"),
            backend("gcs", settings) + RESOURCE,
        );
        let init = format!("init {name} -- -backend-config=bucket=state -backend-config=prefix=");
        repo.tfo(&(init + name)).success();
    }
    repo.apply();
    for name in ["absent", "empty", "marked"] {
        assert_eq!(repo.resources(name), ["it"]);
    }

    // With this, a change of backend needs no step by hand.
    repo.sandbox.set("TF_CLI_ARGS_init", "-reconfigure");
    repo.module("moved", RESOURCE);
    repo.tfo("apply --auto-approve moved").success();
    repo.edit("moved/main.tf", "\"moved\"", "\"elsewhere\"");
    repo.tfo("apply --auto-approve moved").success();
    assert_eq!(repo.resources("elsewhere"), ["it"]);
}

#[test]
fn a_copied_folder_may_add_to_a_shared_state_but_not_take_from_it() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("db", &(resource("db") + &output("id", "1")));
    repo.apply();
    let original = repo.read("db/main.tf");
    repo.write(
        "cache/main.tf",
        original.replace("\" \"db\"", "\" \"cache\""),
    );
    let ran = repo.tfo("apply cache --auto-approve");
    snapshot!(said(&ran).lines().last().unwrap(), @"tfo: cache would delete or replace terraform_data.db, but it has one state with db, gs://state/db/default.tfstate; give each its own prefix or workspace");
    repo.tfo("plan cache --out-dir plans").success();
    repo.tfo("plan cache -- -out=tfplan").success();
    for args in [
        "destroy cache --auto-approve",
        "apply --auto-approve --plan-dir plans",
        "run cache -- apply -auto-approve",
        "run cache -- apply tfplan",
        "run cache -- state rm terraform_data.db",
        "run cache -- state mv terraform_data.db terraform_data.cache",
    ] {
        assert_refused(&repo.tfo(args), "one state");
    }
    repo.write("cache/main.tf", original.replace("\"id\"", "\"other\""));
    assert_refused(&repo.tfo("apply cache --auto-approve"), "the output id");

    repo.write("cache/main.tf", original + &resource("more"));
    // The plan that `tfo` made for its own check must not count as the user's approval.
    assert_eq!(repo.tfo("run cache -- apply").code, Some(1));
    assert_eq!(repo.resources("db"), ["db"]);
    repo.tfo("apply cache --auto-approve").success();
    assert_eq!(repo.resources("db"), ["db", "more"]);
}

#[test]
fn a_copy_is_found_when_only_init_knows_the_bucket_or_the_workspace() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let partial = backend("gcs", "prefix = \"db\"");
    let init = |name| repo.tfo(&format!("init {name} -- -backend-config=bucket=state"));
    repo.write("db/main.tf", partial.clone() + &resource("db"));
    init("db").success();
    repo.apply();
    repo.write("cache/main.tf", partial + &resource("cache"));
    init("cache").success();
    let reason = "holds resources that db declares";

    repo.tfo("run db -- workspace new other").success();
    assert_refused(&repo.tfo("apply cache --auto-approve"), reason);
    // As in a new checkout.
    std::fs::remove_dir_all(repo.path("db/.terraform")).unwrap();
    assert_refused(&repo.tfo("apply cache --auto-approve"), reason);

    // In a workspace of its own, the copy can be applied and destroyed freely.
    repo.tfo("run cache -- workspace new own").success();
    repo.tfo("apply cache --auto-approve").success();
    repo.tfo("destroy cache --auto-approve").success();
    assert_eq!(repo.resources("db"), ["db"]);
}

#[test]
fn a_state_that_came_with_a_copied_folder_isnt_the_copys_to_destroy() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("remote", &resource("db"));
    repo.write("local/main.tf", backend("local", "") + &resource("db"));
    repo.apply();
    for name in ["remote", "local"] {
        repo.line(&format!("cp -r {name} {name}2")).run().success();
    }

    repo.module("remote2", &resource("cache"));
    assert!(!said(&repo.tfo("plan remote2")).contains("force-copy"));
    assert_refused(
        &repo.tfo("init remote2 -- -migrate-state -force-copy"),
        "the state of remote to remote2",
    );

    repo.edit("local2/main.tf", "\"db\"", "\"cache\"");
    assert_refused(&repo.tfo("apply local2 --auto-approve"), "are copies");
    repo.tfo("run local2 -- state rm terraform_data.db")
        .success();
    repo.tfo("apply local2 --auto-approve").success();
    repo.tfo("destroy local --auto-approve").success();
}

#[test]
fn no_argument_takes_a_command_to_another_modules_state() {
    let instances =
        "[[modules]]\nmatch = \"app\"\ninstances = \"app/*.tfvars\"\nworkspace = \"{instance}\"";
    let Some(mut repo) = Repo::with_manifest(instances) else {
        return;
    };
    repo.module("app", RESOURCE);
    for file in ["app/dev.tfvars", "app/prod.tfvars"] {
        repo.write(file, "");
    }
    repo.write("db/main.tf", backend("local", "") + &resource("db"));
    repo.write("web/main.tf", backend("local", ""));
    repo.apply();
    for args in [
        "run web -- -chdir=../db destroy -auto-approve",
        "apply web --auto-approve -- -state=../db/terraform.tfstate",
        "apply web --auto-approve -- -state-out ../db/terraform.tfstate",
        "run web -- state rm -state=../db/terraform.tfstate terraform_data.db",
        "run app@dev -- workspace delete -force prod",
    ] {
        assert_refused(&repo.tfo(args), "name the module whose state is meant");
    }
    repo.tfo("apply web --auto-approve -- -state=own.tfstate")
        .success();
    repo.sandbox.set("TF_CLI_ARGS", "destroy");
    assert_refused(&repo.tfo("run db -- -auto-approve"), "holds the command");
    assert!(repo.read("db/terraform.tfstate").contains("\"db\""));
}

#[test]
fn a_state_is_overwritten_only_on_request_and_the_advice_says_so() {
    let Some(mut repo) = prod_then_dev() else {
        return;
    };
    repo.manifest("backend_config = { prefix = \"prod\" }");
    snapshot!(said(&repo.tfo("plan")), @"tfo: to use gs://state/prod/default.tfstate as it is, run `tfo init app -- -reconfigure`; only if you mean to overwrite it with gs://state/dev/default.tfstate, losing any resources that it lists, pass `-migrate-state -force-copy` instead");
    repo.sandbox.set("TF_CLI_ARGS_init", "-force-copy");
    assert_refused(
        &repo.tfo("plan"),
        "would have it overwrite gs://state/prod/",
    );
    repo.module("prod", &resource("prod"));
    repo.manifest("[[modules]]\nmatch = \"app\"\nbackend_config = { prefix = \"prod\" }");
    assert_refused(&repo.tfo("init app"), "the state of prod");
    assert_eq!(repo.resources("prod"), ["prod"]);

    repo.edit("tfo.toml", "\"prod\"", "\"new\"");
    repo.tfo("init app").success();
    assert_eq!(repo.resources("new"), ["dev"]);
}

#[test]
fn a_renamed_folder_or_instance_is_told_how_to_keep_its_state() {
    let manifest = "backend_config = { prefix = \"{path}\" }\n[[modules]]\nmatch = \"app\"\ninstances = \"app/*.tfvars\"\nworkspace = \"{instance}\"";
    let Some(repo) = crate::support::tool("git").and_then(|_| Repo::with_manifest(manifest)) else {
        return;
    };
    for name in ["db", "old", "app"] {
        repo.write(
            &format!("{name}/main.tf"),
            without_prefix() + &resource(name),
        );
    }
    repo.write("app/dev.tfvars", "size = 1");
    repo.commit();
    for args in [
        "mv db database",
        "mv app/dev.tfvars app/test.tfvars",
        "rm -r old",
    ] {
        repo.git(args);
    }
    snapshot!(said(&repo.tfo("list --changed=HEAD").success()), @r"
    tfo: warning: the instance of app/dev.tfvars seems to be renamed to app@test, but its state stayed behind, so app@test would create everything again; to keep the state, give app@test the old backend settings and workspace, in its code or in tfo.toml
    tfo: warning: db seems to be renamed to database, but its state stayed behind, so database would create everything again; to keep the state, give database the old backend settings and workspace, in its code or in tfo.toml
    tfo: warning: old is gone, but its state and resources aren't; put it back and run `tfo destroy` on it first
    ");
}

#[test]
fn with_nothing_in_doubt_a_module_takes_one_terraform_process() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("a", RESOURCE);
    let body = format!(
        "echo \"$1\" >>\"$HOME/calls\"\nexec '{}' \"$@\"",
        repo.terraform.display()
    );
    let spy = repo.sandbox.script("spy", &body);
    repo.sandbox.set("TFO_TERRAFORM", spy);
    repo.tfo("init").success();
    repo.calls();
    for (args, verb) in [
        ("plan --out-dir plans", "plan"),
        ("apply --auto-approve --plan-dir plans", "apply"),
        ("plan -- -out=tfplan", "plan"),
        ("run -- apply tfplan", "apply"),
        ("apply --auto-approve", "apply"),
        ("destroy --auto-approve", "destroy"),
    ] {
        repo.tfo(args).success();
        // `tfo` asks a wrapper script for its version on every run.
        assert_eq!(repo.calls(), ["version", verb], "{args}");
    }
}

#[test]
fn a_prefix_that_one_run_is_given_isnt_taken_for_every_modules() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let with_prefix = |prefix: &str, args: &str| {
        let variable = format!("TF_CLI_ARGS_init=-backend-config=prefix={prefix}");
        repo.line(&format!("env {variable} tfo {args}")).run()
    };
    for name in ["db", "web"] {
        repo.write(
            &format!("{name}/main.tf"),
            without_prefix() + &resource(name),
        );
        with_prefix(name, &format!("apply {name} --auto-approve")).success();
    }
    with_prefix("web", "destroy web --auto-approve").success();

    let migrate = "init web -- -force-copy -backend-config=prefix=";
    assert_refused(&repo.tfo(&format!("{migrate}db")), "the state of db");
    repo.tfo(&format!("{migrate}new")).success();

    // A new checkout, in a shell that still has the prefix of the other module.
    for name in ["db", "web"] {
        std::fs::remove_dir_all(repo.path(&format!("{name}/.terraform"))).unwrap();
    }
    assert_refused(
        &with_prefix("db", "apply web --auto-approve"),
        "holds resources that db declares",
    );
    assert_eq!(repo.resources("db"), ["db"]);
}

/// Serves Terraform's `http` backend until the test ends, with a state for each path. It returns its URL.
fn serve_states() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let mut states = HashMap::<String, Vec<u8>>::new();
        for stream in listener.incoming() {
            let mut stream = BufReader::new(stream.unwrap());
            let lines = stream.by_ref().lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let path = head[0].split(' ').nth(1).unwrap();
            let state = states.entry(path.to_owned()).or_default();
            if head[0].starts_with("POST ") {
                let length = head
                    .iter()
                    .find_map(|line| line.strip_prefix("Content-Length: "));
                state.resize(length.unwrap().parse().unwrap(), 0);
                stream.read_exact(state).unwrap();
            }
            let head = b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n".as_slice();
            let _ = stream
                .get_mut()
                .write_all(&[head, state.as_slice()].concat());
        }
    });
    url
}

#[test]
fn a_copy_is_found_with_any_type_of_backend_and_only_a_copy() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let url = serve_states();
    let addressed = backend("http", &format!("address = \"{url}/db\""));
    repo.write("db/main.tf", addressed.clone() + &resource("db"));
    repo.apply();
    // As in a new checkout.
    std::fs::remove_dir_all(repo.path("db/.terraform")).unwrap();
    repo.write("cache/main.tf", addressed + &resource("cache"));
    assert_refused(&repo.tfo("apply cache --auto-approve"), "one state with db");

    // These have equal settings, but the environment gives each a state of its own.
    for (verb, name) in [("apply", "a"), ("apply", "b"), ("destroy", "a")] {
        repo.write(
            &format!("{name}/main.tf"),
            backend("http", "") + &resource(name),
        );
        let line = format!("env TF_HTTP_ADDRESS={url}/{name} tfo {verb} {name} --auto-approve");
        repo.line(&line).run().success();
    }
}
