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

#[doc(hidden)]
pub mod aws;
mod browser;
#[doc(hidden)]
pub mod cache;
#[doc(hidden)]
pub mod cell;
mod context;
mod error;
mod gcloud;
pub mod google;
#[doc(hidden)]
pub mod home;
mod ini;
#[doc(hidden)]
pub mod internal;
#[doc(hidden)]
pub mod jwt;
#[doc(hidden)]
pub mod login;
#[doc(hidden)]
pub mod platform;
#[doc(hidden)]
pub mod program;
#[doc(hidden)]
pub mod redact;
#[cfg(all(feature = "cli", target_env = "gnu", target_feature = "crt-static"))]
mod resolver;
mod secret;
mod token;
#[doc(hidden)]
pub mod tool;
mod vars;

pub use context::Context;
#[doc(hidden)]
pub use context::refuse_pasted;
pub use error::{Error, ErrorKind, Result};
pub use secret::Secret;
#[doc(hidden)]
pub use token::expiry_after;
pub use token::{Freshness, Token};
