//! Runs the same work under tysem and under other tools, and prints times, peak memory and their ratios.
//!
//! `cargo bench --bench speed -- NAME...` picks workloads, or those that start with a name. Environment variables add
//! other people's kernels: see docs/performance.md.

mod hooked;
mod kernels;
mod measure;
mod programs;
mod table;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

use programs::{I386, PENTIUM_4, SSE, X86_64};
use table::Table;

/// The benchmark runs itself with this flag and an image, to get a process of its own for Unicorn.
const HOOKED: &str = "--hooked-unicorn";
/// What QEMU exits with when the guest writes 0 to the exit port.
const QEMU_SUCCESS: i32 = 1;

type Workload = (&'static str, fn(&mut Bench));

const WORKLOADS: &[Workload] = &[
    ("scheduler-32", |bench| bench.program("scheduler, 32-bit", "scheduler", I386)),
    ("scheduler-64", |bench| bench.program("scheduler, 64-bit", "scheduler", X86_64)),
    ("floats-x87", |bench| bench.program("floats, x87", "floats", I386)),
    ("floats-sse", |bench| bench.program("floats, SSE", "floats", SSE)),
    ("floats-rep", |bench| bench.program("floats, SSE, for a Pentium 4", "floats", PENTIUM_4)),
    ("floats-64", |bench| bench.program("floats, SSE, 64-bit", "floats", X86_64)),
    ("copy", |bench| bench.program("copy", "copy", I386)),
    ("messages", Bench::messages),
    ("replay", Bench::replay),
    ("xv6", |bench| bench.xv6("xv6 to its shell", None, "$ ")),
    ("usertests", |bench| bench.xv6("xv6's usertests", Some(("$ ", "usertests")), "ALL TESTS PASSED")),
    ("linux-686", |bench| bench.linux("Linux 686", "TYSEM_LINUX_686", 32)),
    ("linux-amd64", |bench| bench.linux("Linux amd64", "TYSEM_LINUX_AMD64", 64)),
    ("init", Bench::init),
    ("gnumach", Bench::gnumach),
    ("tenfold-rounds", Bench::tenfold_rounds),
    ("tenfold-memory", Bench::tenfold_memory),
    ("tools", Bench::tools),
];

fn main() -> ExitCode {
    let args: Vec<_> = env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let [flag, image] = &args[..]
        && flag == HOOKED
    {
        hooked::run(&fs::read(image).expect("the image")).expect("a run of Unicorn");
        return ExitCode::SUCCESS;
    }
    let names = || WORKLOADS.iter().map(|(name, _)| *name);
    if let Some(unknown) = args.iter().find(|arg| !names().any(|name| name.starts_with(*arg))) {
        eprintln!("there is no workload `{unknown}`; there are {}", names().collect::<Vec<_>>().join(", "));
        return ExitCode::FAILURE;
    }
    let folder = tempfile::tempdir().expect("a temporary folder");
    let mut bench = Bench { table: Table::default(), folder: folder.path().to_owned() };
    for (_, run) in WORKLOADS.iter().filter(|(name, _)| args.is_empty() || args.iter().any(|arg| name.starts_with(arg)))
    {
        run(&mut bench);
    }
    bench.table.finish();
    if bench.table.failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

struct Bench {
    table: Table,
    folder: PathBuf,
}

fn command(program: impl AsRef<OsStr>, args: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(args).current_dir(env!("CARGO_MANIFEST_DIR"));
    command
}

fn tysem(args: &[&str]) -> Command {
    command(env!("CARGO_BIN_EXE_tysem"), args)
}

fn qemu(bits: u32, image: &str, args: &[&str]) -> Command {
    const MACHINE: &str =
        "-accel tcg -nic none -display none -serial stdio -no-reboot -device isa-debug-exit,iobase=0xf4";
    let program = if bits == 64 { "qemu-system-x86_64" } else { "qemu-system-i386" };
    let mut qemu = command(program, &MACHINE.split(' ').collect::<Vec<_>>());
    qemu.args(["-kernel", image]).args(args);
    qemu
}

fn text(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}
