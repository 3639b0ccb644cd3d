//! Which state a `terraform_remote_state` names, by reading what Terraform would.

use std::collections::{BTreeMap, BTreeSet};

use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::json;

use super::{
    RESOURCE, Repo, backend, gives, holding, output, reads, reads_prefix, remote, said, uses,
};
use crate::support::snapshot;

/// What each module runs after, and whether all of that is certain.
fn edges(repo: &Repo, args: &str) -> BTreeMap<String, (Vec<String>, bool)> {
    let listed = repo.tfo(&format!("list --json {args}")).json();
    let entry = |module: &serde_json::Value| {
        (
            module["name"].as_str().unwrap().to_owned(),
            (
                serde_json::from_value(module["after"].clone()).unwrap(),
                module["unresolved"] == json!([]),
            ),
        )
    };
    listed["modules"]
        .as_array()
        .unwrap()
        .iter()
        .map(entry)
        .collect()
}

const DECLARATIONS: &str = r#"
variable "shaped" {
  type    = map(object({ name = optional(string, "unnamed"), zones = optional(set(string), ["b", "a", "b"]), size = number }))
  default = { one = { size = "3" }, two = { name = 7, size = 15 } }
}
locals {
  words = ["net", "app", "", "net"]
  map   = { b = "x", a = "y", "c-d" = "z", k = 1, k = 2 }
  rows  = [{ id = "p", tags = { t = 1 } }, { id = "q", tags = { t = 2 } }]
}
"#;

/// One expression a line. A tab stands for a line break.
const EXPRESSIONS: &str = r#"
"${1 + 2 * 3 - 8 / 4 % 3}-${-(2 - 5)}-${10 - 2 - 3}"
"${1 < 2 && !(2 <= 1) || false}-${1 == "1"}-${null == null}-${2 >= 3 == false}"
"a\u00e9\\$${x}%%{y}-$-%"
"%{ for i, w in local.words ~} ${i}%{ if w == "" }E%{ else }${w}%{ endif } %{~ endfor }"
replace(<<-E		    one		      ${local.map.a}		    E	, "/\\s/", "_")
join("-", values({ for e in ["dev", "prod"] : e => e == "prod" ? 3 : 1 }))
join("-", [for k, v in { for w in local.words : w => 1... } : "${k}${length(v)}" if k != ""])
join("-", concat(local.rows[*].id, local.rows[*].tags.t, [local.rows.*.id[1], local.rows.0.id, local.map["c-d"], local.map.k]))
join("-", flatten([for k, v in var.shaped : [k, v.name, v.size, [for z, same in v.zones : z]]]))
format("%s-%03d-%v-%5s-%[1]s-%%", "a", 7, true, "r")
join("-", formatlist("%s.%s", ["a", "b"], "c"))
"${upper("a")}${lower("B")}${trimspace(" c ")}${chomp("d\n")}${trim("?e!", "!?")}${trimprefix("xf", "x")}${trimsuffix("gx", "x")}"
"${replace("a.b.c", ".", "-")}${replace("env-12", "/([a-z]+)-(\\d+)/", "$2-$1")}${regex("[0-9]+", "ab12")}${regex("(?P<n>b)", "ab").n}${length(regexall("a", "banana"))}"
"${substr("hello", 1, 3)}${substr("hello", -2, -1)}${split("/", "a/b/c")[1]}${length(split(",", ""))}${length("ne")}"
"${basename("a/b.c/")}-${dirname("a/b/c")}-${dirname("a")}-${basename(abspath("${path.module}/.."))}-${basename(dirname(path.cwd))}"
"${lookup(local.map, "a", "no")}${lookup(local.map, "none", "no")}${element(local.words, 5)}${index(local.words, "app")}${one(["u"])}"
"${try(local.map.none, local.words[9], "third")}-${can(local.map.a)}-${can(local.map.none)}-${coalesce("", null, "c")}-${coalescelist([], ["l"])[0]}"
join("-", concat(compact(local.words), distinct(local.words), sort(local.words), reverse(slice(local.words, 0, 2)), tolist(toset(local.words))))
join("-", concat(keys(merge(local.map, null, { z = 1 })), values(zipmap(["n", "m"], [1, 2])), range(3), range(6, 1, -2)))
join("-", concat([for p in setproduct(["a", "b"], [1, 2]) : join("", p)], tolist(setsubtract(["a", "b"], ["a"])), tolist(setunion(["d"], ["c"])), tolist(setintersection(["e", "f"], ["f"]))))
"${contains(local.words, "app")}${startswith("ab", "a")}${endswith("ab", "a")}${strcontains("ab", "b")}${alltrue([true, false])}${anytrue([true])}"
"${max([1, 3]...)}${min(2, 5)}${abs(-1)}${tostring(4)}${tonumber("05")}${tobool("true")}"
"${jsondecode("{\"a\": [\"j\"]}").a[0]}${join("-", values(yamldecode(file("../../values.yaml")).merged))}"
"${fileexists("../../values.yaml")}${fileexists("none")}${join("-", fileset("../..", "*.{yaml,toml}"))}${terraform.workspace}"
"#;

#[test]
fn known_values_are_terraforms_own() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.write(
        "values.yaml",
        "base: &base\n  a: on\n  b: 'on'\nmerged:\n  <<: *base\n  c: 12\n  d: 1.2.3\n",
    );
    let expressions: Vec<_> = EXPRESSIONS
        .trim()
        .lines()
        .map(|line| line.replace("\t\t", "\n").replace('\t', "\n"))
        .collect();
    let outputs: String = expressions
        .iter()
        .enumerate()
        .map(|(n, expression)| output(&format!("o{n}"), expression))
        .collect();
    repo.write("readers/oracle/main.tf", DECLARATIONS.to_owned() + &outputs);
    repo.apply();
    let values = repo.tfo("output -- -json").json();
    for (n, expression) in expressions.iter().enumerate() {
        let value = values[format!("o{n}")]["value"].as_str().unwrap();
        repo.write(
            &format!("owners/{n}/main.tf.json"),
            json!({"terraform": {"backend": {"gcs": {"bucket": "state", "prefix": value}}}})
                .to_string(),
        );
        repo.write(
            &format!("readers/{n}/main.tf"),
            DECLARATIONS.to_owned() + &reads_prefix(expression),
        );
    }
    let edges = edges(&repo, "");
    let wrong: Vec<_> = (0..expressions.len())
        .filter(|n| edges[&format!("readers/{n}")] != (vec![format!("owners/{n}")], true))
        .map(|n| (&expressions[n], &values[format!("o{n}")]["value"]))
        .collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_number_that_terraform_turns_into_a_string_never_gives_a_wrong_edge() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("new", "");
    repo.module("old", "");
    let reader = |default: &str, generation: &str| {
        format!("variable \"site\" {{\n  type = map(any)\n  default = {default}\n}}\n")
            + &reads_prefix(&format!("{generation} == \"2\" ? \"new\" : \"old\""))
    };
    repo.module(
        "flat",
        &reader(r#"{ name = "eu", generation = 2 }"#, "var.site.generation"),
    );
    assert_eq!(edges(&repo, "")["flat"], (vec!["new".to_owned()], true));
    repo.module(
        "nested",
        &reader(r#"{ eu = { n = 2 }, us = { n = "x" } }"#, "var.site.eu.n"),
    );
    let (after, is_certain) = &edges(&repo, "")["nested"];
    assert!(after.contains(&"new".to_owned()) && !is_certain);
}

#[test]
fn arguments_go_into_children_through_count_and_for_each() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    ["net/a", "net/b", "net/0", "net/1", "net/off"]
        .iter()
        .for_each(|module| repo.module(module, &gives("v1")));
    let inner = "variable \"name\" {}\n".to_owned()
        + &reads_prefix("\"net/${var.name}\"")
        + &holding("data.terraform_remote_state.x.outputs.id");
    repo.write("modules/inner/main.tf", inner);
    repo.write("modules/names/main.tf", output("all", "[\"a\", \"b\"]"));
    let call = |name: &str, source: &str, arguments: &str| {
        format!("module \"{name}\" {{\n  source = \"../{source}\"\n{arguments}\n}}\n")
    };
    repo.write(
        "modules/outer/main.tf",
        "variable \"n\" { default = 2 }\n".to_owned()
            + &call("m", "inner", "count = var.n\nname = count.index"),
    );
    let calls = [
        call("names", "modules/names", ""),
        call(
            "each",
            "modules/inner",
            "for_each = toset(module.names.all)\nname = each.value",
        ),
        call("counted", "modules/outer", ""),
        call("off", "modules/inner", "count = 0\nname = \"off\""),
    ];
    repo.module("app", &calls.concat());
    assert_eq!(
        edges(&repo, "app")["app"],
        (
            ["net/0", "net/1", "net/a", "net/b"]
                .map(String::from)
                .into(),
            true
        )
    );
    repo.tfo("apply --auto-approve --jobs 2").success();
    repo.tfo("destroy --auto-approve --jobs 2").success();
}

#[test]
fn variables_come_from_every_source_in_terraforms_order() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    let sources = [
        "default",
        "environment",
        "tfvars",
        "auto",
        "inherited",
        "configured",
        "typed",
    ];
    sources.iter().for_each(|module| repo.module(module, ""));
    let variable = "variable \"from\" {\n  type = list(string)\n  default = [\"default\"]\n}\n";
    repo.module(
        "app",
        &(variable.to_owned()
            + &reads_prefix("var.from[0]")
            + &output("from", "\"from ${var.from[0]}\"")),
    );
    for source in sources {
        let args = if source == "typed" {
            "app -- -var-file typed.tfvars"
        } else {
            "app"
        };
        match source {
            "environment" => _ = repo.sandbox.set("TF_VAR_from", "[\"environment\"]"),
            "tfvars" => repo.write("app/terraform.tfvars", "from = [\"tfvars\"]"),
            "auto" => repo.write("app/a.auto.tfvars.json", r#"{"from": ["auto"]}"#),
            "inherited" => {
                _ = repo
                    .sandbox
                    .set("TF_CLI_ARGS_plan", r#"-var 'from=["inherited"]'"#)
            }
            "configured" => repo.manifest("variables = { from = [\"configured\"] }"),
            "typed" => repo.write("app/typed.tfvars", "from = [\"typed\"]"),
            _ => {}
        }
        assert_eq!(edges(&repo, args)["app"], (vec![source.to_owned()], true));
        assert!(
            repo.tfo(&format!("plan {args}"))
                .line()
                .contains(&format!("\"from {source}\""))
        );
    }
}

#[test]
fn override_files_are_merged_and_odd_but_valid_code_applies() {
    let Some(repo) = Repo::new() else { return };
    repo.module("p/old", "locals {\n  m = {\n    k = 1\n    k = 2\n  }\n  f = { for e in [\"a\"] : e => e == \"a\" ? 3 : 1 }\n}");
    repo.module("p/net", &gives("v1"));
    repo.module(
        "p/app",
        &(uses("p/old") + "variable \"gcp_access_token\" {\n  ephemeral = true\n}"),
    );
    let merged = "data \"terraform_remote_state\" \"p_old\" {\n  config = { bucket = \"state\", prefix = \"p/net\" }\n}\nvariable \"gcp_access_token\" {\n  ephemeral = false\n}";
    repo.write("p/app/a_override.tf", merged);
    // Its name only ends like an override file's.
    repo.write("p/app/nooverride.tf", "locals {\n  a = 1\n}");
    assert_eq!(repo.tfo("list").line(), "p/net\np/app\tafter p/net\np/old");
    repo.apply();
    assert!(
        said(&repo.tfo("plan --out-dir plans").success())
            .contains("will hold `gcp_access_token` in clear text")
    );
}

#[test]
fn other_backends_and_workspaces_are_followed() {
    let Some(repo) = Repo::with_manifest("[[modules]]\nmatch = \"*-prod\"\nworkspace = \"prod\"")
    else {
        return;
    };
    let azure = "storage_account_name = \"acme\"\ncontainer_name = \"states\"\nkey = \"net\"";
    for (kind, settings) in [
        ("s3", "bucket = \"states\"\nkey = \"net\""),
        ("azurerm", azure),
        ("gcs", "bucket = \"states\""),
        ("local", "path = \"../x\"\nworkspace_dir = \"../d\""),
    ] {
        for workspace in ["default", "prod"] {
            repo.write(
                &format!("{kind}-{workspace}/main.tf"),
                backend(kind, settings),
            );
            let read = remote(&format!(
                "backend = \"{kind}\"\nworkspace = \"{workspace}\"\nconfig = {{\n{settings}\n}}"
            ));
            repo.write(&format!("{kind}-{workspace}-reader/main.tf"), read);
        }
    }
    repo.write("cloud/main.tf", "terraform {\n  cloud {\n    organization = \"Acme\"\n    workspaces { name = \"net\" }\n  }\n}");
    repo.write("cloud-reader/main.tf", remote("backend = \"remote\"\nconfig = { organization = \"Acme\", workspaces = { name = \"net\" } }"));
    repo.write(
        "s3-prod-reader/by-key.tf",
        remote("backend = \"s3\"\nconfig = { bucket = \"states\", key = \"env:/prod/net\" }")
            .replace("\"x\"", "\"y\""),
    );
    let edges = edges(&repo, "");
    assert_eq!(edges.len(), 18);
    for (name, found) in &edges {
        assert_eq!(
            *found,
            (
                Vec::from_iter(name.strip_suffix("-reader").map(str::to_owned)),
                true
            ),
            "{name}"
        );
    }
}

#[test]
fn what_stays_unknown_is_ordered_with_care() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.write(
        "placeholder/main.tf",
        backend("gcs", "bucket = \"UPDATE_ME\"\nprefix = \"org\""),
    );
    repo.module("by-prefix", &reads("org"));
    repo.module("envs/dev", "");
    repo.module("envs/prod", "");
    // This prefix could also match `envs/late`, but that module reads this one.
    repo.module("partly", &reads_prefix("\"envs/${var.env}\""));
    repo.module("envs/late", &reads("partly"));
    repo.module("any", &reads_prefix("var.prefix"));
    repo.module("reads-any", &reads("any"));
    repo.module("outside", &reads_prefix("\"another-team/${var.env}\""));
    snapshot!(repo.tfo("list"), @r"
    exit: 0
    --- stdout
    envs/dev
    envs/prod
    outside
    partly	after envs/dev, envs/prod
    envs/late	after partly
    placeholder
    by-prefix	after placeholder
    any	after by-prefix, envs/dev, envs/late, envs/prod, outside, partly, placeholder
    reads-any	after any
    --- stderr
    tfo: warning: any: can't tell which module's state `terraform_remote_state.x` reads; give it `after` in tfo.toml
    tfo: warning: partly: can't tell which module's state `terraform_remote_state.x` reads; give it `after` in tfo.toml
    ");
    repo.manifest("[[modules]]\nmatch = \"any\"\nafter = [\"outside\"]");
    snapshot!(repo.tfo("list any"), @r"
    exit: 0
    --- stdout
    any	after outside
    ");
}

#[test]
fn a_long_chain_is_known_and_what_multiplies_is_unknown() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("net", RESOURCE);
    let chain = |count: usize, step: &dyn Fn(usize) -> String| {
        let locals: String = (1..=count)
            .rev()
            .map(|n| format!("  l{n} = {}\n", step(n - 1)))
            .collect();
        format!(
            "locals {{\n{locals}  l0 = \"net\"\n}}\n{}",
            reads_prefix(&format!("local.l{count}"))
        )
    };
    repo.module("long", &chain(10_000, &|n| format!("lower(local.l{n})")));
    repo.module(
        "doubling",
        &chain(200, &|n| format!("\"${{local.l{n}}}${{local.l{n}}}\"")),
    );
    repo.module("looping", &chain(2, &|n| format!("local.l{}", 2 - n)));
    repo.module(
        "recursive",
        "module \"a\" {\n  source = \"../modules/a\"\n}",
    );
    for (own, other) in [("a", "b"), ("b", "a")] {
        repo.write(
            &format!("modules/{own}/main.tf"),
            reads("net") + &format!("module \"m\" {{\n  count = 2\n  source = \"../{other}\"\n}}"),
        );
    }
    let edges = edges(&repo, "");
    assert_eq!(edges["long"], (vec!["net".to_owned()], true));
    for module in ["doubling", "looping", "recursive"] {
        assert_eq!(
            edges[module],
            (vec!["long".to_owned(), "net".to_owned()], false),
            "{module}"
        );
    }
}

/// The code by which a module reads `owner`, in one of several ways, as the file `NAME.tf`.
fn spelling(way: usize, owner: &str) -> String {
    let direct = |prefix: &str| reads_prefix(prefix).replace("\"x\"", &format!("\"{owner}\""));
    let call = |arguments: &str| {
        format!("module \"{owner}\" {{\n  source = \"../modules/reader\"\n{arguments}\n}}\n")
    };
    match way {
        0 => direct(&format!("\"/{owner}/\"")),
        1 => {
            format!("locals {{\n  {owner} = upper(\"{owner}\")\n}}\n")
                + &direct(&format!("lower(local.{owner})"))
        }
        2 => {
            format!(
                "variable \"{owner}\" {{\n  default = \"{}\"\n}}\n",
                &owner[1..]
            ) + &direct(&format!("format(\"m%s\", var.{owner})"))
        }
        3 => call(&format!("prefix = \"{owner}\"")),
        4 => call(&format!(
            "for_each = {{ k = \"{owner}\" }}\nprefix = each.value"
        )),
        5 => call(&format!(
            "count = 1\nprefix = [\"{owner}\", \"m0\"][count.index]"
        )),
        _ => direct(&format!("\"{owner}\"")).replace("\"state\"", "var.bucket"),
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn the_inferred_order_is_that_of_the_graph_which_made_the_code(
        ranks in Just((0..12_usize).collect::<Vec<_>>()).prop_shuffle(),
        pairs in vec((0..12_usize, 0..12_usize, 0..7_usize), 0..30),
    ) {
        let Some(repo) = Repo::with_manifest("") else { return Ok(()) };
        repo.write("modules/reader/main.tf", "variable \"prefix\" {}\n".to_owned() + &reads_prefix("var.prefix"));
        let name = |rank: usize| format!("m{}", ranks[rank]);
        let mut expected: BTreeMap<_, _> = (0..12).map(|rank| (name(rank), BTreeSet::new())).collect();
        expected.keys().for_each(|module| repo.module(module, ""));
        for (a, b, way) in pairs.into_iter().filter(|(a, b, _)| a != b) {
            let (reader, owner) = (name(a.max(b)), name(a.min(b)));
            repo.write(&format!("{reader}/{owner}.tf"), spelling(way, &owner));
            expected.get_mut(&reader).unwrap().insert(owner);
        }
        let found = edges(&repo, "");
        let order: Vec<_> = repo.tfo("list").line().lines().map(|line| line.split('\t').next().unwrap().to_owned()).collect();
        for (place, module) in order.iter().enumerate() {
            prop_assert_eq!(&found[module], &(Vec::from_iter(expected[module].iter().cloned()), true));
            prop_assert!(expected[module].iter().all(|earlier| order[..place].contains(earlier)));
        }
        prop_assert_eq!(order.len(), 12);
    }
}
