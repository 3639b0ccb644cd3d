//! Routes say which source of credentials to use for which URI. They come from the workspace's
//! `.hallpass.toml` and from a built-in table.

mod built_in;
mod entry;
mod file;
mod pattern;
mod route;
mod source;
mod table;

pub(crate) use file::{FILE_NAME, RouteFile};
pub(crate) use pattern::{Host, Pattern};
pub(crate) use route::Route;
pub(crate) use source::{CellRoute, HeaderRoute, HeaderValue, S3Route, Source};
pub(crate) use table::Routes;
