//! `[exchange]`: whose tokens the gate exchanges, and for what.

mod claims;
mod file;
mod login;
mod merge_queue;
mod review;
mod rules;
mod validate;

pub(crate) use file::Exchange;
pub(crate) use login::LoginOffer;
pub(crate) use rules::Section;
