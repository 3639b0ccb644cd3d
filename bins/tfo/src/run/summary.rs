//! The closing table, and the same as a JSON or Markdown report.

use std::path::{Path, PathBuf};

use hallpass_core::internal::{files, one_line};
use hallpass_core::{Error, Result};
use serde_json::json;

use super::outcome::Outcome;

const HEADINGS: [&str; 6] = ["Module", "Result", "Add", "Change", "Destroy", "Time"];

pub(super) struct Summary<'a> {
    pub(super) command: &'static str,
    pub(super) rows: Vec<(&'a str, Outcome)>,
    pub(super) exit_status: u8,
}

pub(super) enum Report {
    Json(PathBuf),
    Markdown(PathBuf),
}

impl Report {
    /// Checked before the run, so that a slip doesn't cost a whole plan.
    pub(super) fn new(path: &Path) -> Result<Self> {
        let refuse = |why, next_step| {
            Err(Error::invalid(
                format!("the report {} {why}", path.display()),
                next_step,
            ))
        };
        match path.extension().and_then(|extension| extension.to_str()) {
            _ if !Path::new(".").join(path).parent().is_some_and(Path::is_dir) => {
                refuse("is in a folder that doesn't exist", "create it")
            }
            Some("json") => Ok(Self::Json(path.to_owned())),
            Some("md" | "markdown") => Ok(Self::Markdown(path.to_owned())),
            _ => refuse("has no known extension", "end it in .json or .md"),
        }
    }

    pub(super) fn write(&self, summary: &Summary<'_>) -> Result<()> {
        match self {
            Self::Json(path) => files::write_unshared(path, summary.json().as_bytes()),
            Self::Markdown(path) => files::write_unshared(path, summary.markdown().as_bytes()),
        }
    }
}

fn cells((name, outcome): &(&str, Outcome)) -> [String; 6] {
    let counts = outcome
        .tally
        .map(|tally| [tally.add, tally.change, tally.destroy].map(|count| count.to_string()));
    let [add, change, destroy] = counts.unwrap_or_else(|| ["-"; 3].map(String::from));
    let time = outcome.time.map_or_else(
        || "-".to_owned(),
        |time| format!("{:.1}s", time.as_secs_f64()),
    );
    [
        one_line(name),
        outcome.verdict.name().to_owned(),
        add,
        change,
        destroy,
        time,
    ]
}

impl Summary<'_> {
    pub(super) fn table(&self) -> String {
        let rows: Vec<_> = [HEADINGS.map(str::to_uppercase)]
            .into_iter()
            .chain(self.rows.iter().map(cells))
            .collect();
        let width = |column: usize| {
            rows.iter()
                .map(|row| row[column].chars().count())
                .max()
                .unwrap_or_default()
        };
        let (first, second) = (width(0), width(1));
        let mut text = "\n".to_owned();
        for [module, result, add, change, destroy, time] in &rows {
            text += &format!(
                "{module:<first$}  {result:<second$}  {add:>4}  {change:>6}  {destroy:>7}  {time}\n"
            );
        }
        let notes = self.rows.iter().filter_map(|(name, outcome)| {
            Some(one_line(&format!("{name}: {}", outcome.note.as_ref()?)) + "\n")
        });
        match notes.collect::<String>() {
            notes if notes.is_empty() => text,
            notes => format!("{text}\n{notes}"),
        }
    }

    fn json(&self) -> String {
        let row = |(name, outcome): &(&str, Outcome)| {
            json!({
                "module": name,
                "result": outcome.verdict.name(),
                "add": outcome.tally.map(|tally| tally.add),
                "change": outcome.tally.map(|tally| tally.change),
                "destroy": outcome.tally.map(|tally| tally.destroy),
                "seconds": outcome.time.map(|time| time.as_millis() as f64 / 1000.0),
                "note": outcome.note,
            })
        };
        let modules: Vec<_> = self.rows.iter().map(row).collect();
        format!(
            "{:#}\n",
            json!({"version": 1, "command": self.command, "exit_status": self.exit_status, "modules": modules})
        )
    }

    fn markdown(&self) -> String {
        let mut text = format!(
            "| {} | Note |\n|---|---|--:|--:|--:|--:|---|\n",
            HEADINGS.join(" | ")
        );
        for row in &self.rows {
            let [module, rest @ ..] = cells(row);
            let note = row.1.note.as_deref().map(code).unwrap_or_default();
            text += &format!("| {} | {} | {note} |\n", code(&module), rest.join(" | "));
        }
        text
    }
}

/// A code span, in which text from a module or a server can't be markup, a link or a mention.
fn code(text: &str) -> String {
    format!(
        "`{}`",
        one_line(text)
            .replace('`', "'")
            .replace("\\|", "\\ |")
            .replace('|', "\\|")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outside_text_cant_leave_its_cell() {
        assert_eq!(
            code("a|b\\|c`<img>`\n# @all"),
            "`a\\|b\\ \\|c'<img>' # @all`"
        );
    }
}
