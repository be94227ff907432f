//! Compiles the guest-side code that the binary embeds.

mod compiler;
mod firmware;
mod guest;

use std::path::PathBuf;
use std::process::ExitCode;

use compiler::Compiler;

fn build() -> Result<(), String> {
    let out = PathBuf::from(std::env::var_os("OUT_DIR").ok_or("OUT_DIR is not set; build with cargo")?);
    let compiler = Compiler::find(&out)?;
    firmware::build(&compiler, &out)?;
    guest::build(&compiler, &out)
}

fn main() -> ExitCode {
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("error: {message}");
            ExitCode::FAILURE
        }
    }
}
