//! The `cacheway` binary.

/// The system's allocator hands each large buffer back to the kernel at once, and then pays page
/// faults for the next.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cacheway::main()
}
