//! Runs the manual's transcripts as they are written, and checks the links between its pages.

use std::path::Path;

use super::session::{follow, steps};
use crate::support::{Bazel, Sandbox, in_loopback_namespace, repository, tool};

#[track_caller]
fn assert_true_as_written(sandbox: &Sandbox, page: &str, kinds: &[&str]) {
    let steps = steps(&sandbox.read(repository().join(page)), kinds);
    assert!(steps.len() > 3);
    let faults = follow(sandbox, &steps);
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn the_harnesss_transcript_is_real() {
    let page = "docs/reference/harness.md";
    assert_true_as_written(&Sandbox::empty(), page, &["console"]);
}

#[test]
fn protect_your_bazel_cache() {
    // The page uses a fixed port, so run in a private network namespace.
    if !in_loopback_namespace() {
        return;
    }
    let Some(bazel) = tool("curl").and_then(|_| Bazel::find()) else {
        return;
    };
    let sandbox = Sandbox::empty();
    // With no network, Bazel can't ask its registry for its own default modules.
    let offline = sandbox.write("offline.bazelrc", "common --noenable_bzlmod");
    let mut real = bazel.command(&sandbox, "");
    real.arg(format!("--bazelrc={}", offline.display()));
    let variables = real.get_envs().filter_map(|(name, value)| {
        let name = name.to_str().filter(|name| name.starts_with("DEBIAN_"))?;
        Some(format!("{name}={}", value?.display()))
    });
    let words = [real.get_program()].into_iter().chain(real.get_args());
    let words: Vec<_> = variables
        .chain(words.map(|word| word.display().to_string()))
        .collect();
    let line = shlex::try_join(words.iter().map(String::as_str)).unwrap();
    sandbox.script("bazel", &format!("exec env {line} \"$@\""));
    assert_true_as_written(
        &sandbox,
        "docs/guides/protect-your-cache.md",
        &["sh", "console"],
    );
}

#[test]
fn run_terraform_as_one_account() {
    if tool("terraform").and_then(|_| tool("git")).is_some() {
        let page = "docs/guides/terraform-as-one-account.md";
        assert_true_as_written(&Sandbox::empty(), page, &["sh", "console"]);
    }
}

/// The name by which a link reaches a heading on GitHub.
fn anchor(heading: &str) -> String {
    let text = heading.trim_start_matches('#').trim().to_lowercase();
    let kept = |c: &char| c.is_alphanumeric() || " -_".contains(*c);
    text.chars()
        .filter(kept)
        .collect::<String>()
        .replace(' ', "-")
}

fn leads_somewhere(page: &Path, link: &str) -> bool {
    let (file, section) = link.split_once('#').unwrap_or((link, ""));
    let target = match file {
        "" => page.to_owned(),
        _ => page.with_file_name(file),
    };
    let text = std::fs::read_to_string(&target).unwrap_or_default();
    let mut headings = text.lines().filter(|line| line.starts_with('#'));
    target.exists() && (section.is_empty() || headings.any(|line| anchor(line) == section))
}

#[test]
fn every_link_leads_somewhere_and_the_index_lists_every_page() {
    let sandbox = Sandbox::empty();
    let readme = repository().join("README.md");
    let index = crate::support::manual::page("README.md");
    let mut pages = sandbox.files(repository().join("docs"));
    pages.retain(|page| page.extension().is_some_and(|ending| ending == "md"));
    let mut faults = Vec::new();
    for page in pages.iter().chain([&readme]) {
        let name = page.strip_prefix(repository()).unwrap().display();
        if let Ok(link) = page.strip_prefix(repository().join("docs"))
            && !page.ends_with("README.md")
            && !index.contains(&format!("({})", link.display()))
        {
            faults.push(format!("the index doesn't list {name}"));
        }
        let text = sandbox.read(page);
        let prose: String = text.split("```").step_by(2).collect();
        let links = prose
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://") && !leads_somewhere(page, link)) {
            faults.push(format!("{name}: {link}"));
        }
    }
    assert_eq!(faults, [""; 0]);
}
