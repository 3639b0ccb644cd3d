//! The closing table, and the reports that say the same and more.

mod markdown;
mod mask;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use hallpass_core::internal::{files, one_line};
use hallpass_core::{Error, Result};
pub(super) use mask::Diff;
use mask::Mask;
use serde_json::{Value, json};

use super::outcome::{Outcome, exit_status};
use crate::repo::Module;
use crate::request::Task;
use crate::terraform::Tally;

#[derive(Default)]
pub(super) struct Reports<'a> {
    json: Option<&'a Path>,
    markdown: Option<&'a Path>,
    step_summary: Option<&'a Path>,
}

impl<'a> Reports<'a> {
    /// Checked before the run, so that a slip doesn't cost a whole plan.
    pub(super) fn new(task: &'a Task) -> Result<Self> {
        let reports = Self {
            step_summary: task.step_summary.as_deref(),
            ..Self::default()
        };
        let Some(path) = task.report.as_deref() else {
            return Ok(reports);
        };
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
            Some("json") => Ok(Self {
                json: Some(path),
                ..reports
            }),
            Some("md" | "markdown") => Ok(Self {
                markdown: Some(path),
                ..reports
            }),
            _ => refuse("has no known extension", "end it in .json or .md"),
        }
    }

    pub(super) fn are_wanted(&self) -> bool {
        self.json.or(self.markdown).or(self.step_summary).is_some()
    }

    pub(super) fn write(&self, summary: &Summary<'_>) -> Result<()> {
        let mask = Mask::new(
            summary
                .rows
                .iter()
                .filter_map(|row| row.outcome.diff.as_ref()),
        )?;
        let markdown = if self.markdown.or(self.step_summary).is_some() {
            markdown::render(summary, &mask)
        } else {
            String::new()
        };
        if let Some(path) = self.step_summary {
            let file = std::fs::OpenOptions::new()
                .create(true)
                .append(true)
                .open(path);
            if let Err(error) =
                file.and_then(|mut file| file.write_all(format!("\n{markdown}").as_bytes()))
            {
                crate::warnings::warn(files::unwritable(path, &error));
            }
        }
        self.markdown.map_or(Ok(()), |path| {
            files::write_unshared(path, markdown.as_bytes())
        })?;
        self.json.map_or(Ok(()), |path| {
            files::write_unshared(path, summary.json(&mask).as_bytes())
        })
    }
}

pub(super) struct Row<'a> {
    name: &'a str,
    workspace: &'a str,
    outcome: Outcome,
}

pub(super) struct Summary<'a> {
    command: &'static str,
    pub(super) rows: Vec<Row<'a>>,
    pub(super) exit_status: u8,
    warnings: Vec<String>,
}

struct Column {
    heading: String,
    is_number: bool,
    cells: Vec<String>,
}

impl<'a> Summary<'a> {
    pub(super) fn new(task: &Task, outcomes: Vec<(&'a Module, Outcome)>) -> Self {
        let verdicts: Vec<_> = outcomes
            .iter()
            .map(|(_, outcome)| outcome.verdict)
            .collect();
        let rows = outcomes.into_iter().map(|(module, outcome)| Row {
            name: &module.name,
            workspace: &module.workspace,
            outcome,
        });
        Self {
            command: task.name,
            rows: rows.collect(),
            exit_status: exit_status(&verdicts, task.detailed_exitcode),
            warnings: crate::warnings::all(),
        }
    }

    /// The rarer counts and the workspace are there only when some row has one to show.
    fn columns(&self) -> Vec<Column> {
        let column = |heading: &str, is_number, cell: &dyn Fn(&Row<'_>) -> Option<String>| Column {
            heading: heading[..1].to_uppercase() + &heading[1..],
            is_number,
            cells: self
                .rows
                .iter()
                .map(|row| cell(row).map_or("-".to_owned(), |text| one_line(&text)))
                .collect(),
        };
        let mut columns = vec![
            column("module", false, &|row| Some(row.name.to_owned())),
            column("result", false, &|row| {
                Some(row.outcome.verdict.name().to_owned())
            }),
        ];
        for (place, name) in Tally::NAMES.iter().enumerate() {
            if place < Tally::USUAL
                || self
                    .rows
                    .iter()
                    .any(|row| row.outcome.tally.0[place] > Some(0))
            {
                columns.push(column(name, true, &|row| {
                    row.outcome.tally.0[place].map(|count| count.to_string())
                }));
            }
        }
        if self.command != "check" && self.rows.iter().any(|row| row.workspace != "default") {
            columns.push(column("workspace", false, &|row| {
                Some(row.workspace.to_owned())
            }));
        }
        columns.push(column("time", true, &|row| {
            row.outcome
                .time
                .map(|time| format!("{:.1}s", time.as_secs_f64()))
        }));
        columns
    }

    pub(super) fn table(&self) -> String {
        let (columns, mut lines) = (self.columns(), vec![String::new(); self.rows.len() + 1]);
        for (place, column) in columns.iter().enumerate() {
            let heading = column.heading.to_uppercase();
            let cells = || [&heading].into_iter().chain(&column.cells);
            let width = cells().map(|cell| cell.chars().count()).fold(4, usize::max);
            for (line, cell) in lines.iter_mut().zip(cells()) {
                *line += &match column.is_number {
                    _ if place + 1 == columns.len() => format!("{cell}\n"),
                    true => format!("{cell:>width$}  "),
                    false => format!("{cell:<width$}  "),
                };
            }
        }
        let notes = self.rows.iter().filter_map(|row| {
            Some(one_line(&format!("{}: {}", row.name, row.outcome.note.as_ref()?)) + "\n")
        });
        match notes.collect::<String>() {
            notes if notes.is_empty() => format!("\n{}", lines.concat()),
            notes => format!("\n{}\n{notes}", lines.concat()),
        }
    }

    /// What `output --json` prints. A module that failed is left out.
    pub(super) fn outputs(&self) -> String {
        let outputs: BTreeMap<_, _> = self
            .rows
            .iter()
            .filter_map(|row| Some((row.name, row.outcome.outputs.as_ref()?)))
            .collect();
        format!("{:#}", json!(outputs))
    }

    fn json(&self, mask: &Mask) -> String {
        let row = |Row {
                       name,
                       workspace,
                       outcome,
                   }: &Row<'_>| {
            let resources = outcome.changes.as_ref().map(|changes| changes.resources.iter().map(|change| json!({"address": mask.address(&change.address), "action": change.action})).collect::<Value>());
            let mut row = json!({
                "module": name,
                "workspace": workspace,
                "result": outcome.verdict.name(),
                "resources": resources,
                "seconds": outcome.time.map(|time| time.as_millis() as f64 / 1000.0),
                "note": outcome.note.as_deref().map(|note| mask.text(note)),
            });
            Tally::NAMES
                .iter()
                .zip(outcome.tally.0)
                .for_each(|(name, count)| row[name] = json!(count));
            row
        };
        let modules: Vec<_> = self.rows.iter().map(row).collect();
        format!(
            "{:#}\n",
            json!({"version": 1, "command": self.command, "exit_status": self.exit_status, "modules": modules, "warnings": self.warnings})
        )
    }
}
