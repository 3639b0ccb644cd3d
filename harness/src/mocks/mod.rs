//! The services. Each keeps its own state, and answers the requests that the router hands it.

pub(crate) mod aws;
pub(crate) mod github;
pub(crate) mod gitlab;
pub(crate) mod google;
pub(crate) mod issuer;
