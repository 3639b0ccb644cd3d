//! The summary table at the end of a run, and the reports in JSON and Markdown.

mod files;
mod markdown;
mod mask;
mod origins;
mod secrets;
mod summary;

pub(super) use files::Reports;
pub(super) use summary::Summary;
