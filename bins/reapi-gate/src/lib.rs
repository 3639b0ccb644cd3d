//! Per-tenant authorization and token exchange in front of a Bazel remote cache or executor.
//!
//! ```no_run
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let cx = hallpass_core::Context::from_process();
//! let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
//! let gate = reapi_gate::Gate::start(&cx, "gate.toml".as_ref(), listener)?;
//! println!("--remote_cache=grpc://{}", gate.address());
//! gate.stop();
//! # Ok(())
//! # }
//! ```

mod audit;
mod base;
mod command;
mod config;
mod digest;
mod exchange;
mod metrics;
mod net;
mod policy;
mod proxy;
mod server;
mod store;
mod token;
mod upstream;

#[doc(hidden)]
pub use command::main;
pub use exchange::generate_signing_key;
pub use server::Gate;
