//! Short-lived credentials for build tools.
