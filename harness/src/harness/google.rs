//! The `Harness` methods that set up and inspect Google's mocks.

use super::Harness;

impl Harness {
    /// The email or federated subject that an access token belongs to, while it works.
    pub fn token_owner(&self, access_token: &str) -> Option<String> {
        Some(
            self.world()
                .google
                .tokens
                .grant(access_token)?
                .principal
                .clone(),
        )
    }

    /// An access token's scopes, sorted, while it works.
    pub fn token_scopes(&self, access_token: &str) -> Option<Vec<String>> {
        Some(
            self.world()
                .google
                .tokens
                .grant(access_token)?
                .scopes
                .to_vec(),
        )
    }

    /// The refresh tokens of `principal` that still work, in no order.
    pub fn refresh_tokens(&self, principal: &str) -> Vec<String> {
        self.world().google.tokens.refresh_tokens(principal)
    }

    /// Kills every access and refresh token of `principal`, as an administrator can.
    pub fn revoke_all(&self, principal: &str) {
        self.world().google.tokens.revoke_all(principal);
    }

    /// Returns a `rapt_token`, Google's proof of reauthentication. `principal` needs one to refresh
    /// a token when a session policy requires reauthentication.
    pub fn reauthenticate(&self, principal: &str) -> String {
        self.world().google.reauthenticate(principal)
    }

    /// Adds a service account, or replaces the list of who may impersonate one.
    pub fn set_service_account(&self, email: &str, impersonators: &[&str]) {
        self.world().google.accounts.set(email, impersonators);
    }

    /// Adds a version to a secret, and says who may read the secret.
    pub fn set_secret(&self, project: &str, name: &str, value: impl AsRef<[u8]>, readers: &[&str]) {
        self.world()
            .google
            .set_secret(project, name, value.as_ref(), readers);
    }

    /// Stores an object. It downloads from `/BUCKET/NAME`.
    pub fn set_object(&self, bucket: &str, name: &str, data: impl Into<Vec<u8>>) {
        self.world()
            .google
            .storage
            .put(bucket, name, data.into().into());
    }

    /// An object's contents.
    pub fn object(&self, bucket: &str, name: &str) -> Option<Vec<u8>> {
        self.world().google.storage.object(bucket, name)
    }

    /// The names of a bucket's objects, sorted.
    pub fn objects(&self, bucket: &str) -> Vec<String> {
        self.world().google.storage.objects(bucket)
    }

    /// Sets who may access a bucket. By default every service account may, and after this only
    /// `members` may.
    pub fn set_bucket_members(&self, bucket: &str, members: &[&str]) {
        self.world().google.storage.set_members(bucket, members);
    }
}
