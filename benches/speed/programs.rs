//! The workloads that are built from `benches/workloads`.

use std::env;

use crate::measure::Job;
use crate::{Bench, HOOKED, QEMU_SUCCESS, command, qemu, text, tysem};

const COMPILE: &str = "-O2 -g -ffreestanding -fno-pic -fno-stack-protector -fno-strict-aliasing -nostdlib -static \
                       -Wl,-z,noexecstack,--build-id=none,--no-warn-rwx-segments -Itests/cases/support";
const KERNEL: [&str; 2] = ["tests/cases/support/runtime.c", "-Ttests/cases/support/link.ld"];
const LINUX_PROGRAM: [&str; 1] = ["benches/workloads/linux.c"];
const SCHEDULER_ROUNDS: u32 = 10_000_000;
/// The two tools on Unicorn get one in this many rounds.
const SLOW_FRACTION: u32 = 100;

#[derive(Clone, Copy)]
pub struct Target {
    bits: u32,
    flags: &'static str,
}

pub const I386: Target = Target { bits: 32, flags: "-m32 -march=i686" };
pub const SSE: Target = Target { bits: 32, flags: "-m32 -march=i686 -msse2 -mfpmath=sse -mstackrealign" };
/// For this processor gcc copies a structure with `rep movs`.
pub const PENTIUM_4: Target = Target { bits: 32, flags: "-m32 -march=pentium4 -mfpmath=sse -mstackrealign" };
pub const X86_64: Target = Target { bits: 64, flags: "-m64 -mno-red-zone" };

impl Bench {
    /// Without `rounds`, the workload has its own number.
    fn build(&self, name: &str, target: Target, rounds: Option<u32>, runtime: &[&str]) -> String {
        let output = self.folder.join(format!("{name}-{}", self.folder.read_dir().expect("the folder").count()));
        let mut gcc = command("gcc", &[&format!("benches/workloads/{name}.c"), "-o", &text(&output)]);
        gcc.args(COMPILE.split_whitespace().chain(target.flags.split(' '))).args(runtime);
        assert!(
            gcc.args(rounds.map(|rounds| format!("-DROUNDS={rounds}"))).status().expect("gcc").success(),
            "{gcc:?}"
        );
        text(&output)
    }

    pub fn program(&mut self, title: &str, name: &str, target: Target) {
        let kernel = self.build(name, target, None, &KERNEL);
        let theirs = Job::exiting(qemu(target.bits, &kernel, &[]), QEMU_SUCCESS);
        self.table.against(title, Job::exiting(tysem(&["run", &kernel]), 0), "QEMU", theirs);
    }

    /// The scheduler workload on each engine, and under the tools that a checker could be built on.
    pub fn tools(&mut self) {
        let [kernel, linux] = [&KERNEL[..], &LINUX_PROGRAM].map(|runtime| self.build("scheduler", I386, None, runtime));
        let short = self.build("scheduler", I386, Some(SCHEDULER_ROUNDS / SLOW_FRACTION), &KERNEL);
        let memcheck = Job::exiting(command("valgrind", &["-q", "--track-origins=yes", &linux]), 0);
        let ours = Job::exiting(tysem(&["run", &kernel]), 0);
        let [ours, _] = self.table.against("scheduler", ours, "Memcheck with origins", memcheck);
        let mut row = |tool, command, fraction| self.table.row(tool, Job::exiting(command, 0), fraction, ours);
        let mut untranslated = tysem(&["run", &kernel]);
        untranslated.env("TYSEM_TRANSLATE_AFTER", "never");
        row("tysem, with handlers alone", untranslated, 1);
        row("tysem --engine unicorn", tysem(&["run", &short, "--engine", "unicorn"]), SLOW_FRACTION);
        let this = env::current_exe().expect("the benchmark's own path");
        row("Unicorn, empty hook", command(this, &[HOOKED, &short]), SLOW_FRACTION);
        row("Memcheck", command("valgrind", &["-q", &linux]), 1);
        row("native", command(&linux, &[]), 1);
    }

    pub fn tenfold_rounds(&mut self) {
        self.tenfold("ten times the scheduler's rounds", "scheduler", SCHEDULER_ROUNDS, &[]);
    }

    pub fn tenfold_memory(&mut self) {
        self.tenfold("ten times the memory filled", "fill", 100, &["--memory", "1100M"]);
    }

    fn tenfold(&mut self, title: &str, name: &str, rounds: u32, args: &[&str]) {
        let [once, tenfold] = [rounds, 10 * rounds].map(|rounds| {
            Job::exiting(tysem(&[&["run", &self.build(name, I386, Some(rounds), &KERNEL)], args].concat()), 0)
        });
        // A long run cannot dodge the machine's other work as the best short one does, so it meets their mean.
        let [ours, theirs] = self.table.against(title, tenfold, "the mean of ten single runs", once.in_a_row(10));
        self.table.memory_ratio(&format!("{title}: peak memory"), ours, theirs);
    }
}
