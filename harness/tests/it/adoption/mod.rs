//! The gate among programs that we didn't write, set up as the manual and `deploy/` say.

mod alerts;
mod balancing;
mod kubernetes;
mod manual;
mod programs;
mod recc;
mod rollout;
mod services;
mod team;
