//! A run's results, as the final summary table and as the JSON report.

use std::collections::BTreeMap;

use hallpass_core::internal::one_line;
use serde_json::{Value, json};

use super::mask::Mask;
use crate::repo::Module;
use crate::request::Task;
use crate::run::outcome::{Outcome, exit_status};
use crate::terraform::Tally;

pub(in crate::run) struct Row<'a> {
    pub(super) name: &'a str,
    pub(super) workspace: &'a str,
    pub(super) outcome: Outcome,
}

pub(in crate::run) struct Summary<'a> {
    pub(super) command: &'static str,
    pub(in crate::run) rows: Vec<Row<'a>>,
    pub(in crate::run) exit_status: u8,
    pub(super) warnings: Vec<String>,
}

pub(super) struct Column {
    pub(super) heading: String,
    pub(super) is_number: bool,
    pub(super) cells: Vec<String>,
}

impl<'a> Summary<'a> {
    pub(in crate::run) fn new(task: &Task, outcomes: Vec<(&'a Module, Outcome)>) -> Self {
        let verdicts: Vec<_> = outcomes
            .iter()
            .map(|(_, outcome)| outcome.verdict)
            .collect();
        // Terraform has printed the failed checks already, so they only go into the reports. They
        // aren't shortened here, since a secret that was cut in two couldn't be masked.
        let failed_checks = outcomes.iter().flat_map(|(module, outcome)| {
            let checks = outcome.failed_checks.iter();
            checks.map(|check| format!("{}: {check}", module.name))
        });
        let warnings = crate::warnings::all()
            .into_iter()
            .chain(failed_checks)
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
            warnings,
        }
    }

    /// The table's columns. The workspace, and the counts other than add, change and destroy,
    /// appear only when some row has a value for them.
    pub(super) fn columns(&self) -> Vec<Column> {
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

    pub(in crate::run) fn table(&self) -> String {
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
    pub(in crate::run) fn outputs(&self) -> String {
        let outputs: BTreeMap<_, _> = self
            .rows
            .iter()
            .filter_map(|row| Some((row.name, row.outcome.outputs.as_ref()?)))
            .collect();
        format!("{:#}", json!(outputs))
    }

    pub(super) fn json(&self, mask: &Mask) -> String {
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
