//! Google credentials: every flow, with impersonation over any of them.

mod account;
mod acting;
mod advice;
mod claims;
mod credentials;
mod detect;
mod endpoints;
mod federation;
mod file;
mod flow;
mod impersonation;
mod login;
mod oauth;
mod optional;
mod person;
mod provider;
mod quota;
mod scopes;
mod secret_manager;
mod settings;
mod status;
mod token_info;

pub use account::{Impersonation, ServiceAccount};
pub use claims::Claims;
pub use credentials::{Credentials, Options};
pub use flow::Flow;
pub use login::{BrowserLogin, LoggedOut, OAuthClient, Storage, log_in_with, log_out};
#[doc(hidden)]
pub use optional::optional_credentials;
pub(crate) use person::Person;
pub use provider::IdentityType;
pub(crate) use settings::Settings;
pub use status::Status;
