//! What a provider's own resources do to plans, reports and tokens.

use std::time::Duration;

use hallpass_harness::{Endpoint, names};

use super::server::{Source, requiring, start};
use crate::support::snapshot;
use crate::{BUCKET, summary};

fn file(content: &str, password: &str) -> String {
    requiring("1.0.0")
        + &format!(
            r#"resource "demo_file" "it" {{
  path     = "managed.txt"
  content  = "{content}"
  password = "{password}"
}}
"#
        )
}

#[test]
fn drift_in_a_resource_is_reported_and_a_sensitive_attribute_never_is() {
    let Some((repo, _server)) = start(Source::Mirror) else {
        return;
    };
    repo.write("a/main.tf", file("as applied", "first-hunter2"));
    let mut shown = repo.apply().to_string();
    assert_eq!(repo.read("a/managed.txt"), "as applied");
    repo.tfo("drift").success();

    repo.write("a/managed.txt", "edited by someone");
    let drift = repo.tfo("drift --report drift.md");
    snapshot!(summary(&drift), @r"
    exit: 2
    MODULE  RESULT    ADD  CHANGE  DESTROY  TIME
    a       changes     0       1        0  [DURATION]
    ");
    assert!(repo.read("drift.md").contains("demo_file.it"));

    repo.write("a/main.tf", file("as applied", "second-hunter2"));
    for report in ["plan.md", "plan.json"] {
        shown += &repo
            .tfo(&format!("plan --report {report}"))
            .success()
            .to_string();
    }
    let report = repo.read("plan.md");
    assert!(
        report.contains("edited by someone") && report.contains("(sensitive value)"),
        "{report}"
    );
    for text in [
        shown,
        drift.to_string(),
        report,
        repo.read("plan.json"),
        repo.read("drift.md"),
    ] {
        assert!(!text.contains("hunter2"), "{text}");
    }
}

#[test]
fn an_apply_outlives_its_token_while_the_provider_renews_it_with_googles_library() {
    let Some((repo, _server)) = start(Source::Mirror) else {
        return;
    };
    repo.manifest("");
    repo.h.set_lifetime(Endpoint::Iam, Duration::from_secs(12));
    let storage = repo.sandbox.var("GOOGLE_STORAGE_CUSTOM_ENDPOINT");
    let origin = storage.split("/storage/").next().unwrap();
    let url = format!("{origin}/upload/storage/v1/b/uploads/o?uploadType=media&name=progress");
    let upload = format!("resource \"demo_slow_upload\" \"it\" {{\n  url = \"{url}\"\n}}");
    repo.module("a", &(requiring("1.0.0") + &upload));
    repo.apply();

    // The provider sends this only after the bucket has refused its first token, which shows as `nobody`.
    assert_eq!(repo.h.object("uploads", "progress").unwrap(), b"finished");
    assert_eq!(
        repo.bucket_callers(),
        [names::TERRAFORM, "nobody"].map(str::to_owned).into()
    );
    assert_eq!(repo.resources("a"), ["it"]);
    assert!(!repo.is_locked(), "{:?}", repo.h.objects(BUCKET));
}
