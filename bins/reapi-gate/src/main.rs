//! The `reapi-gate` command.

/// A call makes dozens of small allocations, and a blob many large ones. The C library's allocator
/// is slower at small allocations. It also keeps returning large ones to the system, so that
/// reusing the memory causes page faults.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    reapi_gate::main()
}
