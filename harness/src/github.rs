//! GitHub Actions: jobs, and the OIDC tokens that they can ask for.

use serde_json::json;

use crate::server::{Answer, Reply, Request};
use crate::world::World;
use crate::{Endpoint, Environment, Harness, Issuer};

/// The request URL has a query already, which a client must keep.
pub(crate) const REQUEST_PATH: &str = "/_github/idtoken?api-version=2.0";

/// A job, as its OIDC token describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Job {
    /// `OWNER/NAME`.
    pub repository: String,
    /// The number that stays with a repository when its name doesn't.
    pub repository_id: String,
    /// The ref that it runs on.
    pub git_ref: String,
    /// What started it.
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

    fn token(&self, world: &mut World, audience: &str) -> String {
        let claims = json!({
            "sub": self.subject(),
            "aud": audience,
            "repository": self.repository,
            "repository_id": self.repository_id,
            "repository_owner": self.owner(),
            "ref": self.git_ref,
            "event_name": self.event,
            "runner_environment": "github-hosted",
        });
        let exact = world.behavior.lifetimes.get(&Endpoint::Github).copied();
        world.sign(
            Issuer::Github,
            exact.map_or(300, crate::behavior::seconds),
            claims,
        )
    }
}

pub(crate) fn id_token(world: &mut World, request: &mut Request) -> Answer {
    let refuse = |status, message| Reply::json(status, &json!({"message": message}));
    request.expect("GET")?;
    let job = request
        .bearer()
        .and_then(|token| world.jobs.get(token))
        .cloned();
    let job = job.ok_or_else(|| refuse(401, "The request token is not valid."))?;
    request.call.caller = Some(job.subject());
    if request.query.get("api-version") != Some("2.0") {
        return Err(refuse(400, "No api-version was supplied for the request."));
    }
    let usual = format!("https://github.com/{}", job.owner());
    let audience = request.query.get("audience").map_or(usual, str::to_owned);
    let token = job.token(world, &audience);
    request.call.target = Some(audience);
    Ok(Reply::json(
        200,
        &json!({"count": token.len(), "value": token}),
    ))
}

impl Harness {
    /// A job's OIDC token, without the HTTP call.
    pub fn github_token(&self, job: &Job, audience: &str) -> String {
        job.token(&mut self.world(), audience)
    }

    /// Starts a job, and gives the variables that its runner would set.
    pub fn github_job(&self, job: &Job) -> Environment {
        let token = self.request_token(job);
        let run = self.world().jobs.len();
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

    pub(crate) fn request_token(&self, job: &Job) -> String {
        // Made now, so that no client's deadline has to cover it.
        Issuer::Github.key();
        let mut world = self.world();
        let token = world.secret("ghs_mock_");
        world.jobs.insert(token.clone(), job.clone());
        token
    }
}
