//! The providers that need nothing but Google.

mod file_user;
mod gcloud;
mod gcloud_config;
mod metadata;
mod refresh;
mod service_account;

pub(super) use file_user::FileUser;
pub(super) use gcloud::Gcloud;
pub(super) use gcloud_config::GcloudConfig;
pub(super) use metadata::Metadata;
pub(super) use refresh::{Grant, Refreshing};
pub(super) use service_account::ServiceAccountKey;
