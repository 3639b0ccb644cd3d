//! Short-lived credentials for build tools.
//!
//! [`google::Credentials`] finds whatever Google identity a laptop, VM, pod or CI job has, and
//! turns it into tokens. Tokens are cached on disk, so any number of processes that need the same
//! one cause a single request.
//!
//! ```no_run
//! use hallpass_core::Context;
//! use hallpass_core::google::{Credentials, Options};
//!
//! let credentials = Credentials::resolve(&Context::from_process(), &Options::default())?;
//! let mut request = http::Request::new(());
//! credentials.authorize(request.headers_mut())?;
//! # Ok::<(), hallpass_core::Error>(())
//! ```
//!
//! Calls block while they mint. From async code, make them in `spawn_blocking`.

mod aws;
mod cache;
mod cell;
mod context;
mod download;
mod error;
mod gcloud;
pub mod google;
mod home;
mod ini;
#[doc(hidden)]
pub mod internal;
mod jwt;
mod login;
mod program;
mod redact;
mod secret;
mod settings;
mod token;
mod tool;
mod vars;

pub use context::Context;
pub use error::{Error, ErrorKind, Result};
pub use secret::Secret;
pub use token::{Freshness, Token};
