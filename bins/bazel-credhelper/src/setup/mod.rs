//! `setup`: points a workspace at a cell. It only adds lines, and only those that are missing.

mod address;
mod bazelrc_text;
mod command;
mod config;
mod document;
mod flags;
mod other_services;
mod route;

pub(crate) use command::{Arguments, run};
