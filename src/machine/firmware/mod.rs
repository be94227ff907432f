//! Stands in for the BIOS and the boot loader: sets up memory and devices as they would leave them.

mod spec;

use super::board::Board;
use super::cpu::Cpu;
use super::ram::Ram;
pub use spec::{BootError, BootSpec, DEFAULT_MEMORY, DiskSpec, Loader, MAX_MEMORY, MIN_MEMORY, Module};

/// A machine whose next instruction is the firmware's first.
pub fn power_on(spec: &BootSpec) -> Result<(Cpu, Ram, Board), BootError> {
    todo!()
}
