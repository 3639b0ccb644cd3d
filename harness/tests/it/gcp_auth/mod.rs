//! `gcp-auth`.
