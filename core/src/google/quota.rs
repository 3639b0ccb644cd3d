//! The project that is billed for an identity's API calls.

use crate::gcloud::Properties;
use crate::{Context, Error, Result, vars};

/// The quota project: from the environment variable, or else from the credentials, or else from
/// gcloud.
pub(super) fn project(cx: &Context, from_credentials: Option<String>) -> Result<Option<String>> {
    // Upper-case values, such as `LEGACY`, are modes of gcloud and not projects.
    let from_gcloud = || {
        let project = Properties::ambient(cx).get("billing/quota_project");
        project.filter(|project| !project.starts_with(char::is_uppercase))
    };
    match cx
        .var(vars::QUOTA_PROJECT)
        .or(from_credentials)
        .or_else(from_gcloud)
    {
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
