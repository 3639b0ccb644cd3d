//! IAM Credentials: service accounts, and who may impersonate them.

use std::collections::{HashMap, HashSet};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::scopes::Scopes;
use super::tokens::Grant;
use super::{Google, denial};
use crate::names;
use crate::plumbing::clock::{now, rfc3339};
use crate::plumbing::{Answer, Endpoint, Reply, Request};

/// Each account, with the principals that are its token creators.
pub(crate) struct Accounts(HashMap<String, HashSet<String>>);

impl Accounts {
    pub(super) fn new() -> Self {
        let mut accounts = Self(HashMap::new());
        for email in [
            names::TERRAFORM,
            names::TERRAFORM_DATA,
            names::DELEGATE,
            names::CI,
        ] {
            accounts.set(email, names::IMPERSONATORS);
        }
        accounts.set(names::BEHIND_DELEGATE, &[names::DELEGATE]);
        accounts.set(names::VM, &[]);
        accounts
    }

    pub(crate) fn set(&mut self, email: &str, creators: &[&str]) {
        self.0.insert(
            email.to_owned(),
            creators.iter().map(|&who| who.to_owned()).collect(),
        );
    }

    pub(super) fn exists(&self, email: &str) -> bool {
        self.0.contains_key(email)
    }

    /// Checks each link from the caller, through the delegates, to the target.
    fn check(
        &self,
        caller: &str,
        delegates: Option<Vec<String>>,
        target: &str,
        permission: &str,
    ) -> Result<(), Reply> {
        let delegates = delegates.unwrap_or_default();
        let mut chain = vec![caller];
        for name in &delegates {
            // The reference asks for the prefix, but gcloud sends bare emails.
            let email = name
                .strip_prefix("projects/-/serviceAccounts/")
                .unwrap_or(name);
            if email.contains('/') {
                return Err(invalid_argument());
            }
            chain.push(email);
        }
        chain.push(target);
        if chain.windows(2).all(|link| {
            self.0
                .get(link[1])
                .is_some_and(|creators| creators.contains(link[0]))
        }) {
            return Ok(());
        }
        Err(denial::missing_permission(&format!(
            "iam.serviceAccounts.{permission}"
        )))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AccessTokenBody {
    scope: Vec<String>,
    lifetime: Option<String>,
    delegates: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct IdTokenBody {
    audience: String,
    include_email: Option<bool>,
    delegates: Option<Vec<String>>,
}

pub(crate) fn serve(google: &mut Google, request: &mut Request) -> Answer {
    request.expect("POST")?;
    let segments = request.segments();
    let [_, _, project, _, last] = segments.as_slice() else {
        return Err(Reply::not_found());
    };
    let (target, method) = last.rsplit_once(':').ok_or_else(Reply::not_found)?;
    request.call.target = Some(target.to_owned());
    let caller = google.authenticate(request, &["iam"])?;
    if project != "-" {
        return Err(invalid_argument());
    }
    let reply = match method {
        "generateAccessToken" => {
            let body: AccessTokenBody = parse(request)?;
            let scopes = Scopes::of(body.scope.iter().map(String::as_str));
            let asked = body
                .lifetime
                .as_deref()
                .unwrap_or("3600s")
                .strip_suffix('s');
            let asked = asked
                .and_then(|s| s.parse().ok())
                .filter(|s| (1..=43_200).contains(s));
            let asked = asked
                .filter(|_| scopes.are_valid())
                .ok_or_else(invalid_argument)?;
            google
                .accounts
                .check(&caller, body.delegates, target, "getAccessToken")?;
            if asked > 3600 && !request.behavior.extended_lifetimes {
                return Err(Reply::api_error(
                    400,
                    "A lifetime over 3600s needs constraints/iam.allowServiceAccountCredentialLifetimeExtension.",
                ));
            }
            let seconds = request.behavior.lifetime(Endpoint::Iam, asked);
            let expiry = rfc3339(now() + seconds);
            let token = google.issue_access(request, Grant::new(target, scopes), seconds);
            json!({"accessToken": token, "expireTime": expiry})
        }
        "generateIdToken" => {
            let body: IdTokenBody = parse(request)?;
            google
                .accounts
                .check(&caller, body.delegates, target, "getOpenIdToken")?;
            let seconds = request.behavior.lifetime(Endpoint::Iam, 3600);
            json!({"token": google.issue_account_id(target, body.include_email == Some(true), &body.audience, seconds)})
        }
        _ => return Err(Reply::not_found()),
    };
    Ok(Reply::json(200, &reply))
}

fn parse<T: DeserializeOwned>(request: &Request) -> Result<T, Reply> {
    serde_json::from_slice(&request.body)
        .map_err(|error| Reply::api_error(400, format!("Invalid JSON payload received: {error}")))
}

fn invalid_argument() -> Reply {
    Reply::api_error(400, "Request contains an invalid argument.")
}
