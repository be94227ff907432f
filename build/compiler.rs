//! Finds a compiler that can link freestanding i386 code. No 32-bit C library and no libgcc is needed.

use std::path::Path;
use std::process::Command;

/// Names a compiler to use in place of the candidates, with any arguments that it needs.
const OVERRIDE: &str = "TYSEM_GUEST_CXX";

const CANDIDATES: &[&str] = &["g++", "i686-linux-gnu-g++", "clang++ --target=i386-linux-gnu"];

const FREESTANDING: &[&str] =
    &["-m32", "-march=i686", "-ffreestanding", "-fno-pie", "-nostdlib", "-static", "-Wl,--build-id=none"];

/// A C++ compiler driver, which also assembles and links.
pub struct Compiler(String);

impl Compiler {
    /// The first compiler that links an empty program in `scratch`.
    pub fn find(scratch: &Path) -> Result<Self, String> {
        println!("cargo::rerun-if-env-changed={OVERRIDE}");
        let chosen = std::env::var(OVERRIDE).ok();
        let names = chosen.as_deref().map_or(CANDIDATES.to_vec(), |name| vec![name]);

        let probe = scratch.join("probe.cpp");
        std::fs::write(&probe, "extern \"C\" void _start() {}\n").map_err(|e| format!("{}: {e}", probe.display()))?;
        let mut failures = Vec::new();
        for name in names {
            let compiler = Self(name.to_owned());
            match run(compiler.command().arg(&probe).arg("-o").arg(scratch.join("probe"))) {
                Ok(()) => return Ok(compiler),
                Err(failure) => failures.push(failure),
            }
        }
        Err(format!(
            "tysem's build needs a C++ compiler for i386. On Debian, install g++ (or g++-i686-linux-gnu if the host \
             is not x86), or set {OVERRIDE}.\n{}",
            failures.join("\n")
        ))
    }

    /// The compiler with the flags for a freestanding, statically linked i386 program.
    pub fn command(&self) -> Command {
        let mut words = self.0.split_whitespace();
        let mut command = Command::new(words.next().unwrap_or_default());
        command.args(words).args(FREESTANDING);
        command
    }
}

/// Runs a tool to its end. The error holds what it printed.
pub fn run(command: &mut Command) -> Result<(), String> {
    let program = command.get_program().display().to_string();
    let output = command.output().map_err(|error| format!("cannot run {program}: {error}"))?;
    if output.status.success() {
        return Ok(());
    }
    Err(format!("{program} failed:\n{}", String::from_utf8_lossy(&output.stderr)))
}
