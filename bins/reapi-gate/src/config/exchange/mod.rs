//! The `[exchange]` table: which jobs and developers can get a token, and what it lets them do.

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
