//! The integration tests. They are one binary, so that the emulator is linked once.

mod support;

mod allocators;
mod cases;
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
mod stacks;
mod terminal;
mod trace;
