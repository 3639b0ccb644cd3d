//! Google credentials. A *flow* is one way to get a Google identity, such as a key file or the
//! metadata server. The identity of any flow can impersonate a service account.

mod account;
mod act_as;
mod advice;
mod claims;
mod cloud_api;
mod credential_file;
mod credentials;
mod detect;
mod endpoints;
mod flow;
mod identity;
mod login;
mod login_record;
mod oauth;
mod optional;
mod options;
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
pub use credentials::Credentials;
pub use flow::Flow;
pub use identity::IdentityType;
pub use login::{BrowserLogin, LoggedOut, OAuthClient, log_in_with, log_out};
#[doc(hidden)]
pub use optional::optional_credentials;
pub use options::Options;
pub(crate) use person::Person;
pub(crate) use settings::Settings;
pub use status::Status;

pub use crate::login::Storage;
