//! What a newcomer meets: the archive, the image, the demo, the README and the walk-throughs.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod archive;
mod client;
mod lint;
mod manual;
mod session;
mod wine;

use hallpass_test_support as support;
