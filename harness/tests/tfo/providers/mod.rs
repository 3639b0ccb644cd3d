//! Modules with a real provider: the provider cache, and what only a provider can show.

mod cache;
mod differential;
mod lock_files;
mod resources;
mod server;
