//! `tfo` and `tfo-plan`.
