//! The report files that a run was asked for.

use std::io::Write;
use std::path::Path;

use hallpass_core::internal::files;
use hallpass_core::{Error, Result};

use super::mask::Mask;
use super::summary::Summary;
use super::{markdown, secrets};
use crate::repo::{Inventory, Module};
use crate::request::Task;
use crate::run::outcome::Outcome;
use crate::run::session::Session;

#[derive(Default)]
pub(in crate::run) struct Reports<'a> {
    json: Option<&'a Path>,
    markdown: Option<&'a Path>,
    step_summary: Option<&'a Path>,
}

impl<'a> Reports<'a> {
    /// Checks the report's path. This happens before the run, so that a typo doesn't waste a whole
    /// plan.
    pub(in crate::run) fn new(task: &'a Task) -> Result<Self> {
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

    pub(in crate::run) fn are_wanted(&self) -> bool {
        self.json.or(self.markdown).or(self.step_summary).is_some()
    }

    /// The mask that hides secrets in the reports. Finding the secrets may run Terraform, so that
    /// is skipped when no report was asked for.
    pub(in crate::run) fn mask(
        &self,
        session: &Session<'_>,
        inventory: &Inventory,
        outcomes: &[(&Module, Outcome)],
    ) -> Result<Mask> {
        secrets::mask(
            session,
            inventory,
            if self.are_wanted() { outcomes } else { &[] },
        )
    }

    pub(in crate::run) fn write(&self, mut summary: Summary<'_>, mask: &Mask) -> Result<()> {
        for warning in &mut summary.warnings {
            *warning = mask.text(warning);
        }
        let markdown = if self.markdown.or(self.step_summary).is_some() {
            markdown::render(&summary, mask)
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
            files::write_unshared(path, summary.json(mask).as_bytes())
        })
    }
}
