//! Our own programs, which are built before the first test uses one.
//!
//! Cargo builds only a package's own programs for its tests, and these tests run the programs of
//! every package. Building them here means that no way of starting the tests runs a stale one.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// Names a folder of programs to test instead, such as those of a release. Nothing is then built.
pub const PROGRAMS: &str = "HALLPASS_TEST_PROGRAMS";

/// The root of the checkout.
pub fn repository() -> &'static Path {
    let this_crate = Path::new(env!("CARGO_MANIFEST_DIR"));
    this_crate.ancestors().nth(2).unwrap()
}

/// The folder that holds our programs.
pub fn binaries() -> PathBuf {
    static FOLDER: LazyLock<Result<PathBuf, String>> =
        LazyLock::new(|| std::env::var_os(PROGRAMS).map_or_else(build, |folder| Ok(folder.into())));
    FOLDER.clone().unwrap_or_else(|error| panic!("{error}"))
}

/// One of our programs.
pub fn binary(name: &str) -> PathBuf {
    let path = binaries().join(name);
    assert!(path.exists(), "{} doesn't exist", path.display());
    path
}

/// Brings the programs up to date, and returns their folder.
fn build() -> Result<PathBuf, String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(repository());
    cargo.args(["build", "--workspace", "--bins", "--quiet"]);
    cargo.arg("--message-format=json-render-diagnostics");
    // Naming this test's own target gives the dependencies the features that they have just been
    // built with. Without it they would all be built a second time.
    let test = std::env::current_exe().unwrap();
    let file_name = test.file_name().unwrap().to_str().unwrap();
    cargo.args(["--test", file_name.rsplit_once('-').unwrap().0]);
    if !cfg!(debug_assertions) {
        cargo.arg("--release");
    }
    // Cargo describes the test's package in these, and a build script that sees them runs again.
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    let output = cargo.output().unwrap();
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let folder = messages.flatten().find_map(|message: serde_json::Value| {
        let program = Path::new(message["executable"].as_str()?);
        (message["target"]["kind"][0] == "bin").then(|| program.parent().unwrap().to_owned())
    });
    let errors = String::from_utf8_lossy(&output.stderr);
    (folder.filter(|_| output.status.success()))
        .ok_or_else(|| format!("the programs don't build:\n{errors}"))
}
