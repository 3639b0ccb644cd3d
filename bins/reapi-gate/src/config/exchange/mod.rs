//! `[exchange]`: whose tokens the gate exchanges, and for what.

mod branches;
mod claims;
mod file;
mod login;
mod review;
mod rules;
mod systems;
mod validate;

pub(crate) use file::Exchange;
pub(crate) use login::LoginOffer;
pub(crate) use rules::Section;
