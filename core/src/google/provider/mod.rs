//! The implementations of `Provider`: one for each way to get a Google token.

mod federation;
mod file_user;
mod from_file;
mod gcloud;
mod impersonation;
mod metadata;
mod refresh;
mod service_account;
mod stored_user;

pub(super) use from_file::identity_in;
pub(super) use gcloud::Gcloud;
pub(super) use impersonation::Impersonated;
pub(super) use metadata::Metadata;
pub(super) use stored_user::StoredUser;
