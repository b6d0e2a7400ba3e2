//! The `faultgate` command.

/// Requests allocate on one thread what the store frees on another, which the system's allocator handles slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    faultgate::cli::main()
}
