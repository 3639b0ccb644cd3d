//! Simulates the start of a GitHub Actions job.

use super::{Environment, Harness};
use crate::mocks::github::{Job, REQUEST_PATH};
use crate::mocks::issuer::Issuer;

impl Harness {
    /// A job's OIDC token, without the HTTP call.
    pub fn github_token(&self, job: &Job, audience: &str) -> String {
        let world = self.world();
        job.token(
            world.github.jobs.len(),
            &world.issued,
            &world.behavior,
            audience,
        )
    }

    /// Starts a job, and gives the variables that its runner would set.
    pub fn github_job(&self, job: &Job) -> Environment {
        let token = self.request_token(job);
        let run = self.world().github.jobs.len();
        let mut vars = Environment::default();
        vars.set("ACTIONS_ID_TOKEN_REQUEST_URL", self.url(REQUEST_PATH));
        vars.set("ACTIONS_ID_TOKEN_REQUEST_TOKEN", token);
        vars.set("GITHUB_ACTIONS", "true");
        vars.set("GITHUB_REPOSITORY", &job.repository);
        vars.set("GITHUB_REPOSITORY_ID", &job.repository_id);
        vars.set("GITHUB_REF", &job.git_ref);
        vars.set("GITHUB_EVENT_NAME", &job.event);
        vars.set("GITHUB_RUN_ID", run.to_string());
        vars
    }

    pub(super) fn request_token(&self, job: &Job) -> String {
        // Generating the key is slow, so do it now and not while a client waits for a reply.
        Issuer::Github.key();
        self.world().github.start(job)
    }
}
