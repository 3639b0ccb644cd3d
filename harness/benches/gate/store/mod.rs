//! The gate's own store, beside BuildBox's cache and nginx's file serving.

mod calls;
mod scale;
mod servers;
mod speed;
mod whole_build;

pub(crate) use scale::run as scale;
pub(crate) use speed::run as speed;
pub(crate) use whole_build::run as whole_build;
