//! Terraform's language: its two syntaxes, and the values that can be known without running it.
//!
//! It knows nothing of modules or states. Nesting, the size of a file's tree, the size of a value
//! and the work of evaluation each have a bound, so no input exhausts the stack or the memory.

mod budget;
mod convert;

mod evaluate;
mod functions;
mod json;
mod operators;
mod parse;
mod syntax;
mod template;
#[cfg(test)]
mod tests;
mod unify;
mod value;

pub(crate) use budget::Budget;
pub(crate) use convert::convert;
pub(crate) use evaluate::{Scope, constant, evaluate};
pub(crate) use json::{json_file, json_values};
pub(crate) use parse::{SyntaxError, expression, file, is_identifier, template};
pub(crate) use syntax::{Block, Body, Call, Expr, Step};
pub(crate) use value::{HOLE, Value, could_be_equal};

use hallpass_core::{Error, ErrorKind, Result};

/// Runs `work` on a thread whose stack is large enough for the deepest recursion that the limits
/// allow.
pub(crate) fn on_deep_stack<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T> {
    let thread = std::thread::Builder::new().stack_size(64 << 20);
    std::thread::scope(|scope| match thread.spawn_scoped(scope, work) {
        Ok(worker) => Ok(worker
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))),
        Err(error) => Err(Error::new(
            ErrorKind::Io,
            format!("can't start a thread: {error}"),
            "raise the memory limit",
        )),
    })
}
