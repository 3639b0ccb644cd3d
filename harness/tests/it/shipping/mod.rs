//! What a newcomer meets: the archive, the image, the demo, the README and the walk-throughs.

mod archive;
mod client;
mod lint;
mod manual;
mod session;
