/// An exchange makes hundreds of small allocations, on which glibc's allocator spends a sixth of its instructions.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    airs_extproc::cli::main()
}
