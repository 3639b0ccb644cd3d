//! Reads the counts from Terraform's closing line, which saves running `show -json` for each module.

use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Tally {
    pub(crate) add: u64,
    pub(crate) change: u64,
    pub(crate) destroy: u64,
}

impl Tally {
    /// The counts in `line`, if it is a closing line. It must have no colour codes.
    pub(super) fn in_line(line: &str) -> Option<Self> {
        if line.starts_with("No changes.") {
            return Some(Self::default());
        }
        let counts = [
            "Plan: ",
            "Apply complete! Resources: ",
            "Destroy complete! Resources: ",
        ]
        .iter()
        .find_map(|start| line.strip_prefix(start))?;
        let mut tally = Self::default();
        for part in counts.trim_end().trim_end_matches('.').split(", ") {
            let (number, what) = part.split_once(' ')?;
            match what {
                "to add" | "added" => tally.add = number.parse().ok()?,
                "to change" | "changed" => tally.change = number.parse().ok()?,
                "to destroy" | "destroyed" => tally.destroy = number.parse().ok()?,
                _ => {}
            }
        }
        Some(tally)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_closing_lines_count() {
        let counts = |line| Tally::in_line(line).map(|t| [t.add, t.change, t.destroy]);
        assert_eq!(
            counts("Plan: 4 to import, 1 to add, 2 to change, 3 to destroy.\n"),
            Some([1, 2, 3])
        );
        assert_eq!(
            counts("Apply complete! Resources: 1 added, 2 changed, 3 destroyed."),
            Some([1, 2, 3])
        );
        assert_eq!(
            counts("Destroy complete! Resources: 3 destroyed."),
            Some([0, 0, 3])
        );
        assert_eq!(counts("  + input = \"Plan: 9 to add\""), None);
    }
}
