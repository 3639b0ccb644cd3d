//! GitLab CI: the OIDC token that `id_tokens` puts in a job's variable.

use serde_json::json;

use super::issuer::Issuer;
use crate::names;
use crate::plumbing::Issued;

pub(crate) const PROJECT_ID: &str = "42";
/// A job's token lasts as long as the job's timeout. This one is enough for a day of `serve`.
const TIMEOUT_SECONDS: i64 = 24 * 3600;

/// A pipeline of `example/web`, with one job.
pub(crate) struct Pipeline {
    pub(crate) id: &'static str,
    pub(crate) source: &'static str,
    /// For a merge request, its source branch.
    pub(crate) branch: &'static str,
    protected: bool,
}

impl Pipeline {
    pub(crate) const MAIN: Self = Self {
        id: "501",
        source: "push",
        branch: "main",
        protected: true,
    };
    pub(crate) const MERGE_REQUEST: Self = Self {
        id: "502",
        source: "merge_request_event",
        branch: "fix",
        protected: false,
    };

    pub(crate) fn job_id(&self) -> String {
        format!("{}1", self.id)
    }

    /// GitLab sends its ids and its flags as text.
    pub(crate) fn token(&self, issued: &Issued) -> String {
        let branch = self.branch;
        let claims = json!({
            "sub": format!("project_path:example/web:ref_type:branch:ref:{branch}"),
            "aud": names::CELL_AUDIENCE,
            "namespace_id": "7",
            "namespace_path": "example",
            "project_id": PROJECT_ID,
            "project_path": "example/web",
            "user_login": "dev-a",
            "pipeline_id": self.id,
            "pipeline_source": self.source,
            "job_id": self.job_id(),
            "sha": format!("{:0>40}", self.id),
            "ref": branch,
            "ref_type": "branch",
            "ref_path": format!("refs/heads/{branch}"),
            "ref_protected": self.protected.to_string(),
            "ci_config_ref_uri": format!("gitlab.example.com/example/web//.gitlab-ci.yml@refs/heads/{branch}"),
        });
        Issuer::Gitlab.sign(issued, TIMEOUT_SECONDS, claims)
    }
}
