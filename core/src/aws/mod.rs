//! AWS credentials: the chain in which AWS's own tools look for an access key, and request
//! signatures made with that key. The chain follows botocore, the library behind `aws`.

mod access_key;
mod chain;
mod cli;
mod config;
mod container;
mod endpoint;
mod instance;
mod region;
mod source;
mod sts;

pub use access_key::{AccessKey, Signed};
pub use config::Profiles;
pub(crate) use instance::MetadataSession;
pub use region::{check_region, region};
pub use source::Source;
