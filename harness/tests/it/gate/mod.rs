//! `reapi-gate`.
