//! The sources of credentials for downloads. Each turns a login that the user already has into a
//! request's headers.
//!
//! A source that finds no login fails with `ErrorKind::NotAuthenticated`.

pub(crate) mod azure;
pub(crate) mod github;
pub(crate) mod header;
pub(crate) mod netrc;
pub(crate) mod oci;
pub(crate) mod s3;
