//! gcloud's configuration, read without running gcloud.

mod network;
mod properties;

pub(crate) use network::network;
pub(crate) use properties::{Properties, folder, variable};
