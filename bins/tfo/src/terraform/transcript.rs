//! Picks the changes, errors and warnings out of Terraform's output, be that text or `-json`.
//!
//! This saves running `terraform show` for each module.

use serde_json::Value;

use super::{Action, Change, Changes, Tally};

const MAX_DETAIL: usize = 8 << 10;
/// The summary of the warning for a `check` block that fails.
const FAILED_CHECK: &str = "Check block assertion failed";

/// The words that follow the address in a resource's heading, for each action.
const HEADINGS: [(&str, Action); 9] = [
    ("will be created", Action::Create),
    ("will be updated", Action::Update),
    ("will be destroyed", Action::Delete),
    ("must be replaced", Action::Replace),
    ("will be replaced", Action::Replace),
    ("will be imported", Action::Import),
    ("has moved to ", Action::Move),
    ("will no longer be managed", Action::Forget),
    ("will be removed from", Action::Forget),
];
const DRIFT_HEADINGS: [(&str, Action); 2] = [
    ("has changed", Action::Update),
    ("has been deleted", Action::Delete),
];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stream {
    Out,
    Err,
}

/// One of the errors that Terraform reported.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Problem {
    pub(crate) summary: String,
    /// The rest, as one line.
    pub(crate) detail: String,
}

impl Problem {
    pub(crate) fn mentions(&self, words: &str) -> bool {
        self.summary.contains(words) || self.detail.contains(words)
    }

    /// The start of the detail, as in `with a.b, on main.tf line 3, in resource "a" "b"`.
    fn origin(&self) -> &str {
        self.detail.split(": ").next().unwrap_or_default()
    }

    /// Whether it points at a line of code, unlike an error about a lock or a backend.
    pub(crate) fn is_in_code(&self) -> bool {
        let mut parts = self.origin().split(", ");
        parts.any(|part| part.starts_with("on ") && part.contains(" line "))
    }

    /// Whether a provider reported it. Terraform then names the resource or the provider.
    pub(crate) fn is_from_provider(&self) -> bool {
        self.origin().starts_with("with ")
    }

    /// Whether it says that the state which the `terraform_remote_state` `block` reads doesn't exist.
    pub(crate) fn lacks_state(&self, block: &str) -> bool {
        self.summary == "Unable to find remote state"
            && self.mentions(&format!("\"terraform_remote_state\" \"{block}\""))
    }
}

#[derive(Default)]
pub(crate) struct Transcript {
    planned: Changes,
    drifted: Vec<Change>,
    /// Whether the output had a plan that could be recognised.
    has_plan: bool,
    /// The counts to add, change and destroy in the last line such as `Plan: 1 to add, …`.
    closing: Option<[usize; 3]>,
    is_in_outputs: bool,
    /// Whether the plan removes an output, or a part of one.
    pub(crate) removes_output_values: bool,
    /// Whether the last warning was for a failed `check` block, whose name is yet to come.
    is_in_failed_check: bool,
    /// A sentence for each `check` block that failed. It leaves out the message, which may hold a secret.
    pub(crate) failed_checks: Vec<String>,
    pub(crate) problems: Vec<Problem>,
}

impl Transcript {
    pub(super) fn note(&mut self, stream: Stream, line: &str) {
        let plain = without_colour(line);
        match stream {
            Stream::Out if plain.starts_with("{\"@level\"") => {
                self.note_message(&serde_json::from_str(&plain).unwrap_or_default())
            }
            Stream::Out => self.note_text(plain.trim_end()),
            Stream::Err => self.note_error(plain.trim_start_matches(['│', ' ']).trim_end()),
        }
    }

    /// The planned changes, if their counts agree with Terraform's closing line.
    pub(crate) fn changes(&self) -> Option<Changes> {
        let adds_up = |closing| {
            self.planned.tally().0[..Tally::USUAL] == Tally::usual(closing).0[..Tally::USUAL]
        };
        (self.has_plan && self.closing.is_none_or(adds_up)).then(|| self.planned.clone())
    }

    /// The changes made outside Terraform, if the output could be recognised.
    pub(crate) fn drift(&self) -> Option<Changes> {
        let changes = Changes {
            resources: self.drifted.clone(),
            outputs: self.planned.outputs.clone(),
        };
        (self.has_plan || changes != Changes::default()).then_some(changes)
    }

    pub(crate) fn closing_tally(&self) -> Tally {
        self.closing.map(Tally::usual).unwrap_or_default()
    }

    fn note_error(&mut self, line: &str) {
        match (line.strip_prefix("Error: "), self.problems.last_mut()) {
            (Some(summary), _) => self.problems.push(Problem {
                summary: summary.to_owned(),
                detail: String::new(),
            }),
            (None, Some(problem)) if problem.detail.len() < MAX_DETAIL && !line.is_empty() => {
                problem.detail.extend([line, " "])
            }
            _ => {}
        }
    }

    /// Reads a line of stdout. Values are indented further than headings, so none is taken for one.
    fn note_text(&mut self, line: &str) {
        let unindented = line.trim_start_matches(['│', ' ']);
        if let Some(summary) = unindented.strip_prefix("Warning: ") {
            self.is_in_failed_check = summary == FAILED_CHECK;
        } else if self.is_in_failed_check && unindented.starts_with("on ") {
            self.is_in_failed_check = false;
            self.note_failed_check(unindented);
        }
        self.removes_output_values |=
            self.is_in_outputs && (unindented.starts_with("- ") || line.ends_with("-> null"));
        if let Some(heading) = line.strip_prefix("  # ").or(line.strip_prefix(" # ")) {
            return self.note_heading(heading);
        }
        if let Some(output) = ["  + ", "  ~ ", "  - "]
            .iter()
            .find_map(|mark| line.strip_prefix(mark))
            .filter(|_| self.is_in_outputs)
        {
            return self
                .planned
                .outputs
                .extend(output.split_whitespace().next().map(str::to_owned));
        }
        if line.starts_with(|c: char| c.is_ascii_alphabetic()) {
            self.is_in_outputs = line == "Changes to Outputs:";
            self.has_plan |=
                self.is_in_outputs || line.starts_with("No changes.") || line.starts_with("Plan: ");
            self.closing = closing(line).or(self.closing);
        }
    }

    /// Records a failed check. `context` is the warning's source line, which ends in
    /// `check "name"`.
    fn note_failed_check(&mut self, context: &str) {
        let name = context.rsplit('"').nth(1).unwrap_or_default();
        self.failed_checks.push(format!("check.{name} failed"));
    }

    fn note_heading(&mut self, heading: &str) {
        let resources = &mut self.planned.resources;
        let added = [
            ("(moved from ", Action::Move),
            ("(imported from ", Action::Import),
        ]
        .into_iter()
        .find(|(start, _)| heading.starts_with(start));
        if let (Some((_, action)), Some(last)) = (added, resources.last()) {
            let address = last.address.clone();
            return resources.extend((last.action != action).then_some(Change { address, action }));
        }
        let (address, rest) = split_address(heading);
        let find = |headings: &[(&'static str, Action)]| {
            headings
                .iter()
                .copied()
                .filter_map(|(words, action)| Some((rest.find(words)?, words.len(), action)))
                .min_by_key(|found| found.0)
        };
        match (find(&HEADINGS), find(&DRIFT_HEADINGS)) {
            _ if heading.starts_with('(') => {}
            (Some((at, length, Action::Move)), _) => resources.push(Change {
                address: rest[at + length..].to_owned(),
                action: Action::Move,
            }),
            (Some((.., action)), _) => resources.push(Change {
                address: address.to_owned(),
                action,
            }),
            (None, Some((.., action))) => self.drifted.push(Change {
                address: address.to_owned(),
                action,
            }),
            (None, None) => {}
        }
    }

    fn note_message(&mut self, message: &Value) {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        match message["type"].as_str().unwrap_or_default() {
            "planned_change" => self
                .planned
                .resources
                .extend(changes_in(&message["change"])),
            "resource_drift" => self.drifted.extend(changes_in(&message["change"])),
            "change_summary" => {
                let counts = &message["changes"];
                self.has_plan |= counts["operation"] == "plan";
                self.closing = Some(
                    ["add", "change", "remove"]
                        .map(|name| counts[name].as_u64().unwrap_or_default() as usize),
                );
            }
            "outputs" => {
                let outputs = message["outputs"].as_object().into_iter().flatten();
                let changed = outputs.filter(|(_, output)| {
                    output["action"]
                        .as_str()
                        .is_some_and(|action| action != "noop")
                });
                self.planned
                    .outputs
                    .extend(changed.map(|(name, _)| name.clone()));
            }
            "diagnostic" if message["diagnostic"]["summary"] == FAILED_CHECK => {
                self.note_failed_check(&text(&message["diagnostic"]["snippet"]["context"]));
            }
            "diagnostic" if message["diagnostic"]["severity"] == "error" => {
                self.problems.push(problem_in(&message["diagnostic"]));
            }
            _ => {}
        }
    }
}

/// An error in `-json` output, laid out as Terraform does in text.
fn problem_in(diagnostic: &Value) -> Problem {
    let (range, snippet) = (&diagnostic["range"], &diagnostic["snippet"]);
    let mut detail = String::new();
    if let Some(address) = diagnostic["address"].as_str() {
        detail += &format!("with {address}, ");
    }
    if let Some(file) = range["filename"].as_str() {
        detail += &format!("on {file} line {}", range["start"]["line"]);
        detail.extend(
            snippet["context"]
                .as_str()
                .map(|block| format!(", in {block}")),
        );
        detail += ": ";
    }
    Problem {
        summary: diagnostic["summary"]
            .as_str()
            .unwrap_or_default()
            .to_owned(),
        detail: detail + diagnostic["detail"].as_str().unwrap_or_default(),
    }
}

fn changes_in(change: &Value) -> impl Iterator<Item = Change> {
    let action = match change["action"].as_str().unwrap_or_default() {
        "create" => Some(Action::Create),
        "update" => Some(Action::Update),
        "delete" => Some(Action::Delete),
        "replace" => Some(Action::Replace),
        "remove" | "forget" => Some(Action::Forget),
        _ => None,
    };
    let added = [
        ("importing", Action::Import),
        ("previous_resource", Action::Move),
    ];
    let added = added
        .into_iter()
        .filter(|(key, _)| !change[key].is_null())
        .map(|(_, action)| action);
    let address = change["resource"]["addr"].as_str().unwrap_or_default();
    action.into_iter().chain(added).map(|action| Change {
        address: address.to_owned(),
        action,
    })
}

/// An address ends at the first space that isn't in a quoted key.
fn split_address(heading: &str) -> (&str, &str) {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let end = heading.find(|c| {
        is_quoted ^= c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        c == ' ' && !is_quoted
    });
    heading.split_at(end.unwrap_or(heading.len()))
}

fn closing(line: &str) -> Option<[usize; 3]> {
    let starts = [
        "Plan: ",
        "Apply complete! Resources: ",
        "Destroy complete! Resources: ",
    ];
    let mut counts = [0; 3];
    for part in starts
        .iter()
        .find_map(|start| line.strip_prefix(start))?
        .trim_end_matches('.')
        .split(", ")
    {
        let (number, what) = part.split_once(' ')?;
        match what {
            "to add" | "added" => counts[0] = number.parse().ok()?,
            "to change" | "changed" => counts[1] = number.parse().ok()?,
            "to destroy" | "destroyed" => counts[2] = number.parse().ok()?,
            _ => {}
        }
    }
    Some(counts)
}

fn without_colour(line: &str) -> String {
    let mut parts = line.split("\u{1b}[");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |plain, part| {
        plain + part.split_once('m').map_or(part, |(_, rest)| rest)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Transcript {
        let mut transcript = Transcript::default();
        text.lines()
            .for_each(|line| transcript.note(Stream::Out, line));
        transcript
    }

    #[test]
    fn only_closing_lines_count() {
        assert_eq!(
            closing("Plan: 4 to import, 1 to add, 2 to change, 3 to destroy."),
            Some([1, 2, 3])
        );
        assert_eq!(
            closing("Apply complete! Resources: 1 added, 2 changed, 3 destroyed."),
            Some([1, 2, 3])
        );
        assert_eq!(
            closing("Destroy complete! Resources: 3 destroyed."),
            Some([0, 0, 3])
        );
        assert_eq!(closing("  + input = \"Plan: 9 to add\""), None);
    }

    #[test]
    fn neither_a_key_nor_a_value_can_pass_for_a_heading() {
        let plan = "  # a.b[\"x\\\" will be destroyed\"] will be created\n      + input = <<-EOT\n            # a.c will be destroyed\nPlan: 1 to add, 0 to change, 0 to destroy.";
        let expected = Change {
            address: "a.b[\"x\\\" will be destroyed\"]".to_owned(),
            action: Action::Create,
        };
        assert_eq!(read(plan).changes().unwrap().resources, [expected]);
    }

    #[test]
    fn words_that_we_dont_know_leave_the_rest_unknown() {
        let transcript =
            read("  # a.b will be conjured\nPlan: 1 to add, 0 to change, 0 to destroy.");
        assert_eq!(
            (transcript.changes(), transcript.closing_tally()),
            (None, Tally::usual([1, 0, 0]))
        );
        assert_eq!(read("something else").closing_tally(), Tally::default());
    }
}
