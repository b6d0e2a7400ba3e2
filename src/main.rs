//! The `faultgate` command.

/// Request threads allocate memory that the store's thread frees. The system's allocator is slow at that.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    faultgate::cli::main()
}
