//! Logging in to Google and out again.

mod browser;
mod client;
mod existing;
mod logout;

pub use browser::BrowserLogin;
pub use client::OAuthClient;
pub use existing::log_in_with;
pub use logout::{LoggedOut, log_out};
