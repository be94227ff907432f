//! `tysem init`: writes a first configuration, and never over another one.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use clap::Args;

use super::{Status, diagnostics, write_stdout};
use crate::checker::HeapSummary;
use crate::config::{self, guess};
use crate::debuginfo::Program;
use crate::error::{Error, Result};
use crate::files::{self, cannot_write};
use crate::image;
use crate::session::{Run, Session};

#[derive(Args)]
#[command(after_help = "Examples:\n  tysem init kernel.elf\n  tysem init kernel.elf --output - | diff tysem.toml -")]
pub struct InitArgs {
    /// The kernel's ELF file, built with -g
    image: PathBuf,
    /// The file to create, or - for standard output
    #[arg(short, long, value_name = "FILE", default_value = config::FILE_NAME)]
    output: PathBuf,
}

/// How long the kernel is run, to see which allocators it really has.
const TRIAL_INSTRUCTIONS: u64 = 30_000_000;

impl InitArgs {
    /// The guesses stay untested if the file does not boot by itself.
    fn try_allocators(&self, program: &Program) -> Vec<HeapSummary> {
        let guessed = guess::allocators(program, &[]);
        let trial = Run::image(&self.image).max_instructions(TRIAL_INSTRUCTIONS);
        match Session::start(&trial).ok().filter(|_| !guessed.is_empty()) {
            Some(mut session) => {
                session.run_quietly();
                session.machine.observer.heaps()
            }
            None => guessed.into_iter().map(HeapSummary::untried).collect(),
        }
    }

    pub fn run(self) -> Result<Status> {
        let mut program = Program::default();
        let elf = image::read_symbol_file(&self.image).map_err(Error::new)?;
        program.add(&self.image.to_string_lossy(), elf.into()).map_err(|cause| Error::in_file(&self.image, cause))?;
        if !program.has_types() {
            diagnostics::warning("the image has no DWARF types to guess from; build it with -g");
        }
        let image = files::relative(&self.image, &self.output).map_err(|cause| cannot_write(&self.output, &cause))?;
        let text = guess::first_configuration(&program, &image, &self.try_allocators(&program));
        if program.lost_file().is_some() {
            return Err(Error::in_file(&self.image, "its types are lost, so nothing was guessed"));
        }
        if self.output == Path::new("-") {
            return write_stdout(text.as_bytes()).map(|()| Status::Clean);
        }
        let written = File::create_new(&self.output).and_then(|mut file| file.write_all(text.as_bytes()));
        written.map_err(|cause| match cause.kind() {
            ErrorKind::AlreadyExists => {
                Error::in_file(&self.output, "exists already, and is left as it is; see --output")
            }
            _ => cannot_write(&self.output, &cause),
        })?;
        diagnostics::note(format_args!("wrote {}; check its guesses against the source", self.output.display()));
        Ok(Status::Clean)
    }
}
