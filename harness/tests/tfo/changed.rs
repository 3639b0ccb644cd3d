//! `--changed` follows every file that a module reads.

use std::os::unix::fs::symlink;

use super::{RESOURCE, Repo, backend, holding, said};
use crate::support::{snapshot, tool};

#[test]
fn each_way_to_read_a_file_selects_its_reader_alone() {
    let manifest = r#"
[[modules]]
match = "declared"
inputs = ["data/*.csv", "scripts"]
[[modules]]
match = "var-file"
var_files = ["data/common.tfvars"]
[[modules]]
match = "cluster"
instances = "cluster/*.tfvars"
workspace = "{instance}"
"#;
    let Some(repo) = tool("git").and_then(|_| Repo::with_manifest(manifest)) else {
        return;
    };
    for (module, input) in [
        (
            "file",
            r#"yamldecode(file("${path.module}/../data/sizes.yaml"))"#,
        ),
        ("template", r#"templatefile("../data/motd.tpl", {})"#),
        (
            "hash",
            r#"filesha256(abspath("${path.root}/../data/link"))"#,
        ),
        (
            "set",
            r#"[for f in fileset("../policies", "**/*.json") : f]"#,
        ),
        (
            "partly",
            r#"file("../keys/${terraform_data.other.id}.pub")"#,
        ),
        ("declared", "file(terraform_data.other.id)"),
        (
            "listed",
            r#"[for name in ["../data/listed"] : file("${path.module}/${name}")]"#,
        ),
        ("nested", r#"templatefile("outer.tpl", {})"#),
        ("var-file", "1"),
        ("cluster", "1"),
        ("linked", "1"),
    ] {
        repo.module(
            module,
            &(holding(input) + "resource \"terraform_data\" \"other\" {}"),
        );
    }
    repo.module("caller", "module \"m\" {\n  source = \"../modules/m\"\n  for_each = toset([\"x\"])\n  name = each.key\n}");
    repo.write(
        "modules/m/main.tf",
        "variable \"name\" {}\n".to_owned()
            + &holding(r#"file("${path.module}/../../data/${var.name}.txt")"#),
    );
    let files = [
        ("data/sizes.yaml", "file"),
        ("data/motd.tpl", "template"),
        ("data/target", "hash"),
        ("policies/new/a.json", "set"),
        ("keys/a.pub", "partly"),
        ("data/a.csv", "declared"),
        ("scripts/deep/run.sh", "declared"),
        ("data/common.tfvars", "var-file"),
        ("cluster/prod.tfvars", "cluster@prod"),
        ("cluster/dev.tfvars", "cluster@dev"),
        ("data/x.txt", "caller"),
        ("assets/a/b", "linked"),
        ("data/listed", "listed"),
        ("data/inner", "nested"),
        ("data/deep", "linked"),
        ("data/y.txt", ""),
        ("policies/notes.md", ""),
    ];
    files
        .iter()
        .filter(|(file, _)| !file.contains("new"))
        .for_each(|(file, _)| repo.write(file, "# first"));
    symlink("target", repo.path("data/link")).unwrap();
    symlink("../assets", repo.path("linked/assets")).unwrap();
    repo.write("nested/outer.tpl", "${file(\"../data/inner\")}");
    repo.write("linked/sub/.keep", "");
    symlink("../../data/deep", repo.path("linked/sub/deep")).unwrap();
    ["a", "b"]
        .iter()
        .for_each(|name| symlink(".", repo.path("policies").join(name)).unwrap());
    repo.commit();
    for (file, reader) in files {
        repo.write(file, "# second");
        let listed = repo.tfo("list --changed=HEAD").success();
        assert_eq!(
            (listed.stdout.trim(), listed.stderr.as_str()),
            (reader, ""),
            "{file}"
        );
        repo.commit();
    }
    repo.write("data/sizes.yaml", "size: 2");
    assert!(
        repo.tfo("plan --changed=HEAD")
            .success()
            .stdout
            .contains("file    changes")
    );

    repo.edit("tfo.toml", "inputs", "# inputs");
    assert_eq!(repo.tfo("list --changed=HEAD").line().lines().count(), 13);
    repo.commit();
    repo.write("data/y.txt", "third");
    snapshot!(said(&repo.tfo("list --changed=HEAD")), @"tfo: warning: declared reads a file whose path isn't known, so a change to it goes unseen; give it `inputs` in tfo.toml");
}

#[test]
fn a_removed_root_or_instance_is_warned_of_and_a_moved_one_is_not() {
    let manifest = "[[modules]]\nmatch = \"cluster\"\ninstances = \"envs/*.tfvars\"\nworkspace = \"{instance}\"";
    let Some(repo) = tool("git").and_then(|_| Repo::with_manifest(manifest)) else {
        return;
    };
    ["old", "moved", "cluster"]
        .iter()
        .for_each(|module| repo.module(module, RESOURCE));
    repo.write("partial/main.tf", backend("gcs", ""));
    ["modules/unused/main.tf", "envs/a.tfvars", "envs/b.tfvars"]
        .iter()
        .for_each(|file| repo.write(file, ""));
    repo.commit();
    for args in [
        "switch -c work",
        "rm -r old partial modules envs/b.tfvars",
        "mv moved renamed",
        "commit -m less",
    ] {
        repo.git(args);
    }
    let planned = repo.tfo("plan --changed --report r.md").success();
    assert!(repo.read("r.md").contains("- `old is gone, but"));
    assert!(planned.stdout.contains("\nrenamed  changes"));
    snapshot!(said(&planned), @r"
    tfo: warning: the instance of envs/b.tfvars is gone, but its state and resources aren't; put it back and run `tfo destroy` on it first
    tfo: warning: old is gone, but its state and resources aren't; put it back and run `tfo destroy` on it first
    tfo: warning: partial is gone, but its state and resources aren't; put it back and run `tfo destroy` on it first
    ");
}

#[test]
fn three_dots_compare_with_the_merge_base() {
    let Some(repo) = tool("git").and_then(|_| Repo::with_manifest("")) else {
        return;
    };
    ["ours", "theirs", "unsaved"]
        .iter()
        .for_each(|module| repo.module(module, ""));
    repo.commit();
    repo.git("branch work");
    repo.module("theirs", RESOURCE);
    repo.commit();
    repo.git("switch work");
    repo.module("ours", RESOURCE);
    repo.commit();
    repo.module("unsaved", RESOURCE);
    let listed = ["main", "main...", "main...HEAD", "main..HEAD"].map(|reference| {
        repo.tfo(&format!("list --changed={reference}"))
            .line()
            .replace('\n', " ")
    });
    assert_eq!(
        listed,
        ["ours theirs unsaved", "ours unsaved", "ours", "ours theirs"]
    );
}

/// Edits each file in turn, and checks which modules that selects.
#[track_caller]
fn assert_selects(repo: &Repo, files: &[(&str, &str)]) {
    files
        .iter()
        .for_each(|(file, _)| repo.write(file, "# first"));
    repo.commit();
    for (file, readers) in files {
        repo.write(file, "# second");
        let listed = repo.tfo("list --changed=HEAD").success();
        assert_eq!(
            (listed.stdout.trim(), listed.stderr.as_str()),
            (*readers, ""),
            "{file}"
        );
        repo.write(file, "# first");
    }
}

#[test]
fn any_known_string_that_is_a_path_in_the_repository_counts_as_read() {
    let Some(repo) = tool("git").and_then(|_| Repo::with_manifest("")) else {
        return;
    };
    let app = r#"
variable "function" { default = "resize" }
data "archive_file" "fn" { source_dir = "${path.module}/../src/${var.function}" }
data "local_file" "policy" { filename = "../policy.json" }
resource "helm_release" "each" {
  for_each = toset(["web"])
  chart    = abspath("../charts/${each.key}")
  set { values = { paths = ["../deep.yaml", "/", ".", "", "../unknown/${self.id}"] } }
}
module "child" { source = "../modules/child" }
"#;
    repo.module("app", app);
    repo.write(
        "modules/child/main.tf",
        holding(r#""${path.module}/../../scripts""#),
    );
    repo.module("services/api/terraform", &holding(r#""${path.module}/..""#));
    assert_selects(
        &repo,
        &[
            ("src/resize/lib/main.py", "app"),
            ("src/resize-old/main.py", ""),
            ("policy.json", "app"),
            ("charts/web/values.yaml", "app"),
            ("charts/other/values.yaml", ""),
            ("deep.yaml", "app"),
            ("scripts/run.sh", "app"),
            ("unknown/x", ""),
            ("services/api/main.go", "services/api/terraform"),
            ("app/remote.tfstate.tf", "app"),
            ("app/terraform.tfstate.1700000000.backup", ""),
        ],
    );
    repo.git("rm -r charts/web");
    assert_eq!(repo.tfo("list --changed=HEAD").line(), "app");
}

#[test]
fn a_fileset_matches_nothing_outside_its_folder() {
    let Some(repo) = tool("git").and_then(|_| Repo::with_manifest("")) else {
        return;
    };
    repo.module(
        "site",
        &holding(r#"fileset("${path.module}/../html/", "**")"#),
    );
    repo.module("up", &holding(r#"fileset(path.module, "../texts/*")"#));
    repo.module("slash", &holding(r#"fileset("../prompts", "/en/*.json")"#));
    assert_selects(
        &repo,
        &[
            ("NOTES.txt", ""),
            ("html/deep/a.html", "site"),
            ("texts/a", "up"),
            ("prompts/en/a.json", "slash"),
        ],
    );
}
