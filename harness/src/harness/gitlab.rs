//! Simulates the start of a GitLab job.

use super::{Environment, Harness};
use crate::mocks::gitlab::{PROJECT_ID, Pipeline};

impl Harness {
    /// Sets the variables that a runner would, for a job that lists `GF_REAPI_ID_TOKEN` in its
    /// `id_tokens`.
    pub(super) fn gitlab_job(&self, pipeline: &Pipeline, vars: &mut Environment) {
        let issued = self.world().issued.clone();
        vars.set("GF_REAPI_ID_TOKEN", pipeline.token(&issued));
        vars.set("GITLAB_CI", "true");
        vars.set("CI_COMMIT_REF_NAME", pipeline.branch);
        vars.set("CI_JOB_ID", pipeline.job_id());
        vars.set("CI_PIPELINE_SOURCE", pipeline.source);
        vars.set("CI_PROJECT_ID", PROJECT_ID);
    }
}
