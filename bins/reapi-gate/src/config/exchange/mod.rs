//! `[exchange]`: whose tokens the gate exchanges, and for what.

mod file;
mod validate;

pub(crate) use file::{Developers, Exchange, GitHub};
