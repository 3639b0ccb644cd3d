//! The service accounts that exist, and who may impersonate each.

use std::collections::{HashMap, HashSet};

use super::denial;
use crate::names;
use crate::plumbing::Reply;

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
    pub(super) fn check(
        &self,
        caller: &str,
        delegates: Option<Vec<String>>,
        target: &str,
        permission: &str,
    ) -> Result<(), Reply> {
        let delegates = delegates.unwrap_or_default();
        let mut chain = vec![caller];
        for name in &delegates {
            // The API reference requires the prefix, but gcloud sends bare emails.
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

pub(super) fn invalid_argument() -> Reply {
    Reply::api_error(400, "Request contains an invalid argument.")
}
