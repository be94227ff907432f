//! Runs a workload on plain Unicorn with an empty memory hook: the least that a checker built on hooks costs.

use goblin::elf::Elf;
use goblin::elf::program_header::PT_LOAD;
use unicorn_engine::{Arch, HookType, Mode, Prot, Unicorn, uc_error};

const MEMORY: u64 = 16 << 20;

pub fn run(image: &[u8]) -> Result<(), uc_error> {
    let elf = Elf::parse(image).map_err(|_| uc_error::ARG)?;
    let mut unicorn = Unicorn::new(Arch::X86, Mode::MODE_32)?;
    unicorn.mem_map(0, MEMORY, Prot::ALL)?;
    for segment in elf.program_headers.iter().filter(|segment| segment.p_type == PT_LOAD) {
        unicorn.mem_write(segment.p_paddr, &image[segment.file_range()])?;
    }
    unicorn.add_mem_hook(HookType::MEM_READ | HookType::MEM_WRITE, 1, 0, |_, _, _, _, _| true)?;
    // The workload ends in `hlt`.
    unicorn.emu_start(elf.entry, 0, 0, 0)
}
