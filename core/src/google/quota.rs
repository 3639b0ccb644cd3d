//! The project that is billed for an identity's API calls.

use crate::gcloud::Properties;
use crate::{Context, Error, Result, vars};

/// The variable's, else the credentials' `own`, else gcloud's.
pub(super) fn project(cx: &Context, own: Option<String>) -> Result<Option<String>> {
    // The upper-case values are gcloud's own modes, not projects.
    let gclouds = || {
        let project = Properties::ambient(cx).get("billing/quota_project");
        project.filter(|project| !project.starts_with(char::is_uppercase))
    };
    match cx.var(vars::QUOTA_PROJECT).or(own).or_else(gclouds) {
        Some(id) if !id.bytes().all(|byte| byte.is_ascii_graphic()) => Err(Error::invalid(
            "the quota project has a character that no project's id has",
            format!(
                "correct `quota_project_id`, {} or gcloud's `billing/quota_project`",
                vars::QUOTA_PROJECT
            ),
        )),
        project => Ok(project),
    }
}
