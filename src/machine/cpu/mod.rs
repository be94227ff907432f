//! The processor's architectural state.

pub const EAX: usize = 0;
pub const ECX: usize = 1;
pub const EDX: usize = 2;
pub const EBX: usize = 3;
pub const ESP: usize = 4;
pub const EBP: usize = 5;
pub const ESI: usize = 6;
pub const EDI: usize = 7;

pub const ES: usize = 0;
pub const CS: usize = 1;
pub const SS: usize = 2;
pub const DS: usize = 3;
pub const FS: usize = 4;
pub const GS: usize = 5;

/// A segment register with its hidden descriptor cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    pub selector: u16,
    pub base: u32,
    pub limit: u32,
    /// The descriptor's upper word, of which the access byte and the flags count.
    pub attributes: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Cpu {
    /// The general registers, in encoding order.
    pub regs: [u32; 8],
    pub eip: u32,
    pub segments: [Segment; 6],
    pub cr0: u32,
    pub cr2: u32,
    pub cr3: u32,
    pub cr4: u32,
    eflags: u32,
}

impl Cpu {
    /// Real mode with interrupts off, about to execute `cs:ip`.
    pub fn real_mode(cs: u16, ip: u16) -> Self {
        todo!()
    }

    pub fn eflags(&self) -> u32 {
        self.eflags
    }

    pub fn set_eflags(&mut self, value: u32) {
        self.eflags = value;
    }

    /// The current privilege level.
    pub fn cpl(&self) -> u8 {
        todo!()
    }
}
