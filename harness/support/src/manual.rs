//! The manual, for tests that check what it says against the programs.

use crate::{Sandbox, repository};

/// Every page of the manual, one after another.
pub fn text() -> String {
    let sandbox = Sandbox::empty();
    let files = sandbox.files(repository().join("docs"));
    let pages = (files.iter()).filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    pages.map(|page| sandbox.read(page) + "\n").collect()
}

/// One page, by its path below `docs/`.
#[track_caller]
pub fn page(path: &str) -> String {
    std::fs::read_to_string(repository().join("docs").join(path)).unwrap()
}

/// The text under a second-level heading, which must occur on exactly one page.
#[track_caller]
pub fn section(heading: &str) -> String {
    let (manual, line) = (text(), format!("\n## {heading}\n"));
    assert_eq!(manual.matches(&line).count(), 1, "{heading}");
    let (_, rest) = manual.split_once(&line).unwrap();
    let mut in_code = false;
    let lines = rest.split_inclusive('\n').take_while(|line| {
        in_code ^= line.trim_start().starts_with("```");
        in_code || !(line.starts_with("## ") || line.starts_with("# "))
    });
    lines.collect()
}
