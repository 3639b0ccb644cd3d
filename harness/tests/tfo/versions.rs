//! The main tests again, with the oldest and the newest Terraform that we claim.

use std::process::Command;

use super::OTHER_TERRAFORM;
use crate::support::{PROGRAMS, Ran, binaries, tool};

const MAIN: [&str; 7] = [
    "apply",
    "example::the_estate",
    "guards",
    "manifest",
    "order",
    "plans",
    "reports",
];

fn again_with(terraform: &str, more: &[&str]) {
    if tool(terraform).is_none() {
        return;
    }
    let mut tests = Command::new(std::env::current_exe().unwrap());
    tests
        .args(
            MAIN.iter()
                .chain(more)
                .map(|module| format!("{module}{}", if module.contains("::") { "" } else { "::" })),
        )
        .args(["--skip", "ten_thousand", "--test-threads=2"]);
    tests.env(PROGRAMS, binaries());
    let ran = Ran::from(tests.env(OTHER_TERRAFORM, terraform).output().unwrap()).success();
    assert!(ran.stdout.matches("... ok").count() > 30, "{ran}");
}

#[test]
fn terraform_1_6() {
    again_with("terraform-1.6", &[]);
}

#[test]
fn terraform_1_15() {
    again_with("terraform-1.15", &["secrets", "evaluation::known_values"]);
}
