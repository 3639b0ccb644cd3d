//! Strict mock endpoints.
