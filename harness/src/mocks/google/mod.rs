//! Mocks of Google's services, one in each file, and the state that they share.

mod accounts;
mod assertion;
mod buckets;
pub(crate) mod consent;
mod denial;
pub(crate) mod iam;
pub(crate) mod info;
mod issuing;
pub(crate) mod metadata;
mod multipart;
pub(crate) mod oauth;
pub(crate) mod scopes;
pub(crate) mod secret_manager;
pub(crate) mod storage;
pub(crate) mod sts;
pub(crate) mod tokens;

use std::collections::HashMap;

pub(crate) use assertion::ACCOUNT_KEY;

use crate::plumbing::Issued;

pub(crate) struct Google {
    /// `http://127.0.0.1:PORT`
    base: String,
    issued: Issued,
    pub(crate) client_secret: String,
    /// The account of each key that was handed out, by key id.
    pub(crate) key_ids: HashMap<String, String>,
    codes: HashMap<String, tokens::Code>,
    /// The principal that each reauthentication proof (`rapt_token`) was issued to.
    proofs: HashMap<String, String>,
    pub(crate) tokens: tokens::Tokens,
    pub(crate) accounts: accounts::Accounts,
    /// The metadata server's cached access tokens, with the lifetime in seconds that each was
    /// given.
    vm_tokens: HashMap<scopes::Scopes, (String, i64)>,
    secrets: HashMap<String, StoredSecret>,
    pub(crate) storage: buckets::Storage,
}

/// One secret in Secret Manager.
#[derive(Default)]
struct StoredSecret {
    versions: Vec<Vec<u8>>,
    readers: Vec<String>,
}

impl Google {
    pub(crate) fn new(base: String, issued: Issued) -> Self {
        Self {
            base,
            client_secret: issued.secret("mock-client-secret-"),
            issued,
            key_ids: HashMap::new(),
            codes: HashMap::new(),
            proofs: HashMap::new(),
            tokens: tokens::Tokens::default(),
            accounts: accounts::Accounts::new(),
            vm_tokens: HashMap::new(),
            secrets: HashMap::new(),
            storage: buckets::Storage::new(),
        }
    }
}
