//! GitHub Actions: jobs, and the OIDC tokens that they can ask for.

use std::collections::HashMap;

use serde_json::json;

use super::issuer::Issuer;
use crate::plumbing::behavior::{self, Behavior};
use crate::plumbing::{Answer, Endpoint, Issued, Reply, Request};

/// The query that the token request URL already has, which a client must keep.
pub(crate) const REQUEST_PATH: &str = "/_github/idtoken?api-version=2.0";

/// A job, as its OIDC token describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Job {
    /// `OWNER/NAME`.
    pub repository: String,
    /// The repository's numeric id, which survives a rename.
    pub repository_id: String,
    /// The ref that it runs on.
    pub git_ref: String,
    /// The event that started it, such as `push`.
    pub event: String,
}

impl Job {
    /// A push to `main` of `example/web`.
    pub fn main() -> Self {
        Self {
            repository: "example/web".to_owned(),
            repository_id: "1001".to_owned(),
            git_ref: "refs/heads/main".to_owned(),
            event: "push".to_owned(),
        }
    }

    /// A pull request to `example/web`.
    pub fn pull_request() -> Self {
        Self {
            git_ref: "refs/pull/7/merge".to_owned(),
            event: "pull_request".to_owned(),
            ..Self::main()
        }
    }

    /// A push to `main` of `example/data`.
    pub fn data_main() -> Self {
        Self {
            repository: "example/data".to_owned(),
            repository_id: "1002".to_owned(),
            ..Self::main()
        }
    }

    fn owner(&self) -> &str {
        self.repository.split('/').next().unwrap_or_default()
    }

    fn subject(&self) -> String {
        match self.event.as_str() {
            "pull_request" => format!("repo:{}:pull_request", self.repository),
            _ => format!("repo:{}:ref:{}", self.repository, self.git_ref),
        }
    }

    pub(crate) fn token(
        &self,
        run: usize,
        issued: &Issued,
        behavior: &Behavior,
        audience: &str,
    ) -> String {
        let workflow = ".github/workflows/build.yml";
        let claims = json!({
            "sub": self.subject(),
            "aud": audience,
            "repository": self.repository,
            "repository_id": self.repository_id,
            "repository_owner": self.owner(),
            "ref": self.git_ref,
            "event_name": self.event,
            "run_id": run.to_string(),
            "sha": format!("{run:040x}"),
            "actor": "dev-a",
            "workflow_ref": format!("{}/{workflow}@{}", self.repository, self.git_ref),
            "runner_environment": "github-hosted",
        });
        let exact = behavior.lifetimes.get(&Endpoint::Github).copied();
        Issuer::Github.sign(issued, exact.map_or(300, behavior::seconds), claims)
    }
}

/// The jobs that are running.
pub(crate) struct Github {
    issued: Issued,
    /// Each job and its run number, keyed by the job's request token.
    pub(crate) jobs: HashMap<String, (Job, usize)>,
}

impl Github {
    pub(crate) fn new(issued: Issued) -> Self {
        Self {
            issued,
            jobs: HashMap::new(),
        }
    }

    /// Starts a job, and gives its request token.
    pub(crate) fn start(&mut self, job: &Job) -> String {
        let token = self.issued.secret("ghs_mock_");
        let run = self.jobs.len() + 1;
        self.jobs.insert(token.clone(), (job.clone(), run));
        token
    }
}

pub(crate) fn id_token(github: &Github, request: &mut Request) -> Answer {
    let refuse = |status, message| Reply::json(status, &json!({"message": message}));
    request.expect("GET")?;
    let job = request
        .bearer()
        .and_then(|token| github.jobs.get(token))
        .cloned();
    let (job, run) = job.ok_or_else(|| refuse(401, "The request token is not valid."))?;
    request.call.caller = Some(job.subject());
    if request.query.get("api-version") != Some("2.0") {
        return Err(refuse(400, "No api-version was supplied for the request."));
    }
    let usual = format!("https://github.com/{}", job.owner());
    let audience = request.query.get("audience").map_or(usual, str::to_owned);
    let token = job.token(run, &github.issued, &request.behavior, &audience);
    request.call.target = Some(audience);
    Ok(Reply::json(
        200,
        &json!({"count": token.len(), "value": token}),
    ))
}
