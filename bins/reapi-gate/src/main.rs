//! The `reapi-gate` command.

/// A call makes dozens of small allocations, and a blob many large ones. The C library's allocator
/// is slower at the first, and keeps returning the second to the system only to fault them in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    reapi_gate::main()
}
