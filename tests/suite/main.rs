//! The integration tests. They are one binary, so that the emulator is linked once.

mod support;

mod configuration;
mod csmith;
mod drop_in;
mod fuzz;
mod gdb;
mod kernels;
mod pc;
mod replay;
mod reports;
mod run;
mod terminal;
mod trace;
