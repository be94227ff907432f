//! Runs the same work under tysem, Unicorn, QEMU and Memcheck, and prints times, ratios and peak memory.
//!
//! `cargo bench --bench speed -- NAME...` picks workloads. `TYSEM_XV6` and `TYSEM_GNUMACH` add other people's kernels.

mod hooked;
mod measure;
mod table;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

use measure::{Cost, Job};
use table::Table;

/// The benchmark runs itself with this flag and an image, to get a process of its own for Unicorn.
const HOOKED: &str = "--hooked-unicorn";
/// The two tools on Unicorn get one in this many rounds of a workload.
const SLOW_FRACTION: u32 = 20;
/// What QEMU exits with when the guest writes 0 to the exit port.
const QEMU_SUCCESS: i32 = 1;
const HIT_LIMIT: i32 = 3;
const COMPILE: &str = "-m32 -march=i686 -O2 -g -ffreestanding -fno-pic -fno-stack-protector -fno-strict-aliasing \
                       -nostdlib -static -Wl,-z,noexecstack,--build-id=none,--no-warn-rwx-segments -Itests/cases/support";

type Workload = fn(&mut Bench);

fn main() -> ExitCode {
    let args: Vec<_> = env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let [flag, image] = &args[..]
        && flag == HOOKED
    {
        hooked::run(&fs::read(image).expect("the image")).expect("a run of Unicorn");
        return ExitCode::SUCCESS;
    }
    let folder = tempfile::tempdir().expect("a temporary folder");
    let mut bench = Bench { table: Table::default(), folder: folder.path().to_owned() };
    let workloads: [(&str, Workload); 6] = [
        ("scheduler", Bench::scheduler),
        ("copy", |bench| _ = bench.program("copy", 200_000)),
        ("ipc", Bench::ipc),
        ("xv6", |bench| bench.xv6("xv6 to its shell", None, "$ ")),
        ("usertests", |bench| bench.xv6("xv6 usertests", Some(("$ ", "usertests")), "ALL TESTS PASSED")),
        ("gnumach", Bench::gnumach),
    ];
    for (_, run) in workloads.iter().filter(|(name, _)| args.is_empty() || args.iter().any(|arg| arg == name)) {
        run(&mut bench);
    }
    bench.table.finish();
    if bench.table.failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

fn command(program: impl AsRef<OsStr>, args: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(args).current_dir(env!("CARGO_MANIFEST_DIR"));
    command
}

fn tysem(args: &[&str]) -> Command {
    command(env!("CARGO_BIN_EXE_tysem"), args)
}

fn qemu(image: &str, args: &[&str]) -> Command {
    const MACHINE: &str =
        "-accel tcg -nic none -display none -serial stdio -no-reboot -device isa-debug-exit,iobase=0xf4";
    let mut qemu = command("qemu-system-i386", &MACHINE.split(' ').collect::<Vec<_>>());
    qemu.args(["-kernel", image]).args(args);
    qemu
}

fn text(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

/// The file that an environment variable names. Without one, it says that the workload is skipped.
fn kernel_from(variable: &str, workload: &str) -> Option<PathBuf> {
    let path = env::var_os(variable).and_then(|path| std::path::absolute(path).ok());
    if path.is_none() {
        println!("\n{workload}: skipped, as {variable} is not set");
    }
    path
}

struct Bench {
    table: Table,
    folder: PathBuf,
}

impl Bench {
    /// Builds a workload as a Multiboot kernel or as a Linux program.
    fn build(&self, name: &str, rounds: u32, linux: bool) -> String {
        let output = text(&self.folder.join(format!("{name}-{rounds}-{linux}")));
        let runtime: &[_] = match linux {
            true => &["benches/workloads/linux.c"],
            false => &["tests/cases/support/runtime.c", "-Ttests/cases/support/link.ld"],
        };
        let mut gcc =
            command("gcc", &[&format!("-DROUNDS={rounds}"), &format!("benches/workloads/{name}.c"), "-o", &output]);
        assert!(gcc.args(COMPILE.split_whitespace()).args(runtime).status().expect("gcc").success(), "{gcc:?}");
        output
    }

    /// One of `workloads/` under every tool. It gives tysem's cost.
    fn program(&mut self, name: &str, rounds: u32) -> Option<Cost> {
        let (kernel, linux) = (self.build(name, rounds, false), self.build(name, rounds, true));
        let short = self.build(name, rounds / SLOW_FRACTION, false);
        let this = env::current_exe().expect("the benchmark's own path");
        let table = &mut self.table;
        table.begin(&format!("{name}, {rounds} rounds"));
        let ours = table.row("tysem", Job::exiting(tysem(&["run", &kernel]), 0), 1, None);
        let mut row = |tool, command, status, fraction| table.row(tool, Job::exiting(command, status), fraction, ours);
        row("tysem --engine unicorn", tysem(&["run", &short, "--engine", "unicorn"]), 0, SLOW_FRACTION);
        row("Unicorn, empty hook", command(this, &[HOOKED, &short]), 0, SLOW_FRACTION);
        row("QEMU", qemu(&kernel, &[]), QEMU_SUCCESS, 1);
        row("Memcheck", command("valgrind", &["-q", &linux]), 0, 1);
        let memcheck =
            row("Memcheck --track-origins=yes", command("valgrind", &["-q", "--track-origins=yes", &linux]), 0, 1);
        row("native", command(&linux, &[]), 0, 1);
        table.time_ratio(&format!("{name}, against Memcheck with origins"), ours, memcheck);
        ours
    }

    fn scheduler(&mut self) {
        const ROUNDS: u32 = 10_000_000;
        let best = self.program("scheduler", ROUNDS);
        // A long run cannot dodge the machine's other work as the best short one does, so it meets their mean.
        let short = Job::exiting(tysem(&["run", &self.build("scheduler", ROUNDS, false)]), 0).in_a_row(10);
        let once = self.table.row("tysem, the mean of ten runs", short, 1, best);
        let longer = self.build("scheduler", 10 * ROUNDS, false);
        let tenfold = self.table.row("tysem, ten times the rounds", Job::exiting(tysem(&["run", &longer]), 0), 1, best);
        self.table.time_ratio("ten times the rounds: time", tenfold, once);
        self.table.memory_ratio("ten times the rounds: peak memory", tenfold, once);
    }

    /// A whole kernel under both engines and QEMU. It gives tysem's cost and QEMU's.
    fn machine(&mut self, name: &str, args: &[&str], status: i32, qemu: Job, both_engines: bool) -> [Option<Cost>; 2] {
        self.table.begin(name);
        let ours = self.table.row("tysem", Job::exiting(tysem(args), status), 1, None);
        if both_engines {
            let on_unicorn = tysem(&[args, &["--engine", "unicorn"]].concat());
            self.table.row("tysem --engine unicorn", Job::exiting(on_unicorn, status), 1, ours);
        }
        let theirs = self.table.row("QEMU", qemu, 1, ours);
        self.table.time_ratio(&format!("{name}, against QEMU"), ours, theirs);
        [ours, theirs]
    }

    fn ipc(&mut self) {
        const MANY: &str = "messages=100000 preemptions=0";
        const ERRONEOUS: &str = "fault=memcpy messages=2 preemptions=0";
        let guest = concat!(env!("OUT_DIR"), "/guest-O2.elf");
        let many = Job::exiting(qemu(guest, &["-append", MANY]), QEMU_SUCCESS);
        self.machine("IPC, 100000 messages", &["run", guest, "--append", MANY], 0, many, true);
        let erroneous = Job::printing(qemu(guest, &["-append", ERRONEOUS]), None, "panic");
        self.machine("replay ipc-memcpy", &["replay", "ipc-memcpy"], 0, erroneous, true);
    }

    fn xv6(&mut self, name: &str, answer: Option<(&'static str, &'static str)>, until: &'static str) {
        let Some(build) = kernel_from("TYSEM_XV6", name) else { return };
        let image = text(&build.join("kernelmemfs"));
        let mut args = vec!["run", &image, "--memory", "512M", "--until", until];
        args.extend(answer.iter().flat_map(|&(prompt, line)| ["--on", prompt, line]));
        let qemu = Job::printing(qemu(&image, &["-m", "512"]), answer, until);
        let [ours, theirs] = self.machine(name, &args, 0, qemu, answer.is_none());
        self.table.memory_ratio(&format!("{name}: peak memory with 512 MiB, against QEMU"), ours, theirs);
    }

    fn gnumach(&mut self) {
        let Some(image) = kernel_from("TYSEM_GNUMACH", "GNU Mach") else { return };
        let image = text(&image);
        self.table.begin("GNU Mach, start-up");
        let run = |end: &[&str]| tysem(&[&["run", &image, "--append", "console=com0"], end].concat());
        let start = Job::exiting(run(&["--max-instructions", "100000"]), HIT_LIMIT);
        let ours = self.table.row("tysem, 100000 instructions", start, 1, None);
        self.table.row("tysem, to the kernel's first line", Job::exiting(run(&["--until", "GNU Mach"]), 0), 1, ours);
        let gdb = command("gdb", &["-nx", "-batch", "-ex", "ptype struct thread", &image]);
        let theirs = self.table.row("gdb, printing one type", Job::exiting(gdb, 0), 1, ours);
        self.table.time_ratio("start-up on GNU Mach, against gdb", ours, theirs);
    }
}
