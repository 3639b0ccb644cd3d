//! `tfo.toml`.

use hallpass_harness::{Endpoint, names};
use serde_json::json;

use super::{BUCKET, RESOURCE, Repo, backend, output, running};
use crate::support::{Run, snapshot};

#[test]
fn a_later_entry_wins_and_lists_add_up() {
    let manifest = format!(
        r#"
exclude = ["retired"]
include = ["modules/z", ".hidden/**"]
variables = {{ a = "top", b = "top", where = "{{path}}", list = [1, 2] }}
var_files = ["common.tfvars"]
depends_on = {{ ".hidden/x" = ["modules/z"] }}

[[modules]]
match = "envs/**"
service_account = "{}"
backend_config = {{ bucket = "wrong", prefix = "at/{{path}}" }}
variables = {{ b = "entry" }}
after = ["modules/*"]

[[modules]]
match = "envs/dev"
backend_files = ["backend.hcl"]
var_files = ["dev.tfvars"]
after = [".hidden/x"]
"#,
        names::TERRAFORM_DATA
    );
    let Some(repo) = Repo::bare() else { return };
    ["modules/z", ".hidden/x", "retired/deep"]
        .iter()
        .for_each(|module| repo.write(&format!("{module}/main.tf"), ""));
    let declared: String = ["a", "b", "c", "d", "where", "list"]
        .map(|name| format!("variable \"{name}\" {{}}\n"))
        .concat();
    repo.write(
        "envs/dev/main.tf",
        backend("gcs", "")
            + &declared
            + &output("all", "[var.a, var.b, var.c, var.d, var.where, var.list]"),
    );
    repo.write("common.tfvars", "c = \"common\"\nd = \"common\"");
    repo.write("dev.tfvars", "d = \"dev\"");
    repo.write("backend.hcl", format!("bucket = \"{BUCKET}\""));
    repo.manifest(&manifest);
    assert_eq!(
        repo.tfo("list").line(),
        "modules/z\n.hidden/x\tafter modules/z\nenvs/dev\tafter .hidden/x, modules/z"
    );
    repo.tfo("apply --auto-approve -- -lock=false").success();
    assert_eq!(
        repo.tfo("output envs -- -json all").json(),
        json!(["top", "entry", "common", "dev", "envs/dev", [1, 2]])
    );
    assert_eq!(repo.h.objects(BUCKET), ["at/envs/dev/default.tfstate"]);
    assert_eq!(
        repo.bucket_callers(),
        [names::TERRAFORM_DATA.to_owned()].into()
    );
    let codes = [
        "plan envs --detailed-exitcode -- -var a=typed",
        "run envs -- plan -detailed-exitcode",
    ]
    .map(|args| repo.tfo(args).code);
    assert_eq!(codes, [Some(2), Some(0)]);
}

#[test]
fn instances_run_side_by_side_each_with_its_workspace_and_data_folder() {
    let manifest = "[[modules]]\nmatch = \"cluster\"\ninstances = \"envs/*/terraform.tfvars\"\nworkspace = \"ws-{instance}\"\n[[modules]]\nmatch = \"cluster@prod\"\nprotect = true";
    let Some(repo) = Repo::with_manifest(manifest) else {
        return;
    };
    // Each waits for the other, so this ends only if both run at once.
    let meet = r#"touch "$HOME/${terraform.workspace}"; for _ in $(seq 1200); do [ -e "$HOME/ws-${var.other}" ] && exit; sleep 0.1; done; false"#;
    repo.module(
        "cluster",
        &("variable \"other\" {}\n".to_owned() + &running("it", "", meet)),
    );
    repo.write("envs/dev/terraform.tfvars", "other = \"prod\"");
    repo.write("envs/prod/terraform.tfvars", "other = \"dev\"");
    repo.tfo("apply --auto-approve --jobs 2").success();
    assert_eq!(
        repo.h.objects(BUCKET),
        ["default", "ws-dev", "ws-prod"].map(|workspace| format!("cluster/{workspace}.tfstate"))
    );
    for (folder, args, listed) in [
        ("", "cluster", "cluster@dev\ncluster@prod"),
        ("envs", "cluster@prod", "cluster@prod"),
        ("envs", "../cluster@dev", "cluster@dev"),
        ("cluster", "@dev", "cluster@dev"),
    ] {
        assert_eq!(repo.tfo_in(folder, &format!("list {args}")).line(), listed);
    }
    assert!(
        repo.tfo("destroy --auto-approve")
            .error()
            .contains("set for cluster@prod;")
    );

    // In a new checkout, the workspaces exist already.
    std::fs::remove_dir_all(repo.path("cluster/.terraform")).unwrap();
    repo.tfo("plan --out-dir plans --detailed-exitcode")
        .success();
    repo.tfo("apply --auto-approve --plan-dir plans").success();
    assert_eq!(
        repo.line("tfo run cluster@dev -- workspace show")
            .run()
            .line(),
        "ws-dev"
    );

    repo.manifest("[[modules]]\nmatch = \"cluster\"\ninstances = \"envs/*/terraform.tfvars\"");

    assert!(
        repo.tfo("apply --auto-approve")
            .error()
            .contains("cluster@dev and cluster@prod have one state")
    );
}

#[test]
fn scopes_and_the_quota_project_are_the_same_for_everyone() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("a", RESOURCE);
    repo.sandbox
        .set("GOOGLE_CLOUD_QUOTA_PROJECT", "mine")
        .set("USER_PROJECT_OVERRIDE", "true");
    snapshot!(super::said(&repo.tfo("plan").success()), @"tfo: warning: your GOOGLE_CLOUD_QUOTA_PROJECT, USER_PROJECT_OVERRIDE will reach Terraform, so this run may differ from other people's; unset each, or configure `quota_project` for everyone");

    repo.manifest("scopes = [\"drive\"]\nquota_project = \"shared\"");
    repo.spy(r#"echo "$GOOGLE_CLOUD_QUOTA_PROJECT $GOOGLE_BILLING_PROJECT $USER_PROJECT_OVERRIDE" >"$HOME/quota""#);
    assert_eq!(super::said(&repo.tfo("plan").success()), "");
    assert_eq!(repo.sandbox.read("quota"), "shared shared true\n");
    let scopes = repo.h.calls_to(Endpoint::Iam).pop().unwrap().scopes;
    assert_eq!(
        scopes,
        ["cloud-platform", "drive", "userinfo.email"]
            .map(|name| format!("https://www.googleapis.com/auth/{name}"))
    );
}

#[test]
fn a_mistake_names_its_key_and_line_and_nothing_runs() {
    let Some(repo) = Repo::bare() else { return };
    repo.module("a", RESOURCE);
    let errors = [
        "exclud = []",
        "protect = \"yes\"",
        "match = \"a\"",
        "version = 2",
        "include = [\"nope\"]",
        "token_lifetime_seconds = 0",
        "workspace = \"{instance}\"",
        "workspace = \"a/b\"",
        "var_files = [\"none.tfvars\"]",
        "instances = \"*.tfvars\"",
        "\n[[modules]]\nprotect = true",
        "[[modules]]\nmatch = \"b\"",
        "[[modules]]\nmatch = \"a[\"",
        "[[modules]]\nmatch = \"a\"\nafter = [\"b\"]",
        "[[modules]]\nmatch = \"a\"\nexclude = []",
        "[[modules]]\nmatch = \"a\"\nazure_client_id = \"x\"",
        "[[modules]]\nmatch = \"a\"\nservice_account = \"me\"",
        "[[modules]\n",
    ]
    .map(|mistake| {
        repo.manifest(mistake);
        let error = repo.tfo("apply --auto-approve").error();
        error
            .split_once(", expected one of")
            .map_or(error.clone(), |(start, rest)| {
                format!("{start} ...{}", &rest[rest.rfind('`').unwrap() + 1..])
            })
    });
    snapshot!(errors.join("\n"), @r#"
    tfo: tfo.toml: `exclud`: unknown field `exclud` ... at line 2; correct it and try again
    tfo: tfo.toml: `protect`: expected a boolean at line 2; correct it and try again
    tfo: tfo.toml at line 2: `match` stands at the top; put it under [[modules]]
    tfo: tfo.toml has format version 2, and this release reads version 1; upgrade Hallpass
    tfo: tfo.toml at line 2: `include` has `nope`, which matches no root module; paths start at the root, and `FOLDER/**` takes all that is below a folder
    tfo: tfo.toml at line 2: `token_lifetime_seconds` is out of range; use 1 to 43200
    tfo: tfo.toml at line 2: `workspace` has {instance}, and a has no instances; set `instances`, or narrow `match`
    tfo: tfo.toml at line 2: `workspace` gives a the workspace `a/b`; use letters, digits, `-` and `_`
    tfo: tfo.toml at line 2: `var_files` has `none.tfvars`, which is no file; give its path from the root
    tfo: tfo.toml at line 2: `instances` matches no file; give a pattern from the root, as in "cluster/envs/*.tfvars"
    tfo: tfo.toml at line 3: `match` is missing from this [[modules]]; say which modules it is for
    tfo: tfo.toml at line 3: `match` has `b`, which matches no root module; paths start at the root, and `FOLDER/**` takes all that is below a folder
    tfo: tfo.toml at line 3: `match` has the bad pattern `a[`: unclosed character class; missing ']'; correct it
    tfo: tfo.toml at line 4: `after` has `b`, which matches no root module; paths start at the root, and `FOLDER/**` takes all that is below a folder
    tfo: tfo.toml at line 4: `exclude` stands in a [[modules]] entry; move it above the first one
    tfo: tfo.toml at line 4: only some of `azure_client_id`, `azure_secret_name` and `secrets_project` are set; set all three, or none
    tfo: tfo.toml: `modules[0].service_account`: `me` is not a service account; use its email, as in NAME@PROJECT.iam.gserviceaccount.com at line 4; correct it and try again
    tfo: tfo.toml is not valid TOML: unclosed array table, expected `]` at line 2; correct it and try again
    "#);
    assert!(repo.h.calls().is_empty());

    repo.manifest("exclude = [\"gone\"]\nvariables = { unused = 1 }");
    snapshot!(super::said(&repo.tfo("list").success()), @r"
    tfo: warning: tfo.toml at line 2: `exclude` has `gone`, which matches no root module; paths start at the root, and `FOLDER/**` takes all that is below a folder
    tfo: warning: tfo.toml: `variables` has `unused`, which none of its modules declares; remove it
    ");
}

#[test]
fn an_instances_unsaved_state_is_its_own_and_automatic_var_files_make_no_instance() {
    let manifest = "[[modules]]\nmatch = \"cluster\"\ninstances = \"cluster/*.tfvars\"\nworkspace = \"{instance}\"";
    let Some(mut repo) = Repo::with_manifest(manifest) else {
        return;
    };
    repo.module("cluster", RESOURCE);
    ["dev", "prod", "terraform", "common.auto"]
        .iter()
        .for_each(|name| repo.write(&format!("cluster/{name}.tfvars"), ""));
    assert_eq!(repo.tfo("list").line(), "cluster@dev\ncluster@prod");
    repo.spy(r#"[ "$1" != apply ] || { echo "$TF_WORKSPACE" >errored.tfstate; echo 'Error: written to "errored.tfstate"' >&2; exit 1; }"#);
    let failed = repo.tfo("apply --auto-approve");
    assert!(
        failed
            .stderr
            .contains("`tfo run cluster@prod -- state push errored@prod.tfstate`"),
        "{failed}"
    );
    assert_eq!(
        ["dev", "prod"].map(|name| repo.read(&format!("cluster/errored@{name}.tfstate"))),
        ["dev\n", "prod\n"]
    );
}
