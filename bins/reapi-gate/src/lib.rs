//! Per-tenant authorization in front of a remote cache.
