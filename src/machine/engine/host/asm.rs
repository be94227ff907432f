//! Encodes the few forms of x86-64 code that surround a guest's instructions.
//!
//! Some twenty of them stand before each access, and a general encoder would take most of a translation's time.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reg(pub u8);

pub const RAX: Reg = Reg(0);
pub const RCX: Reg = Reg(1);
pub const RDX: Reg = Reg(2);
pub const RBX: Reg = Reg(3);
pub const RSP: Reg = Reg(4);
pub const RBP: Reg = Reg(5);
pub const RSI: Reg = Reg(6);
pub const RDI: Reg = Reg(7);

/// What a ModRM byte can name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Reg(Reg),
    /// A base, an index with its scale, and a displacement.
    Memory(Option<Reg>, Option<(Reg, u8)>, i32),
    /// An address within 2 GiB of the code.
    Near(usize),
}

impl From<Reg> for Place {
    fn from(register: Reg) -> Self {
        Self::Reg(register)
    }
}

impl Place {
    pub const fn at(base: Reg, displacement: i32) -> Self {
        Self::Memory(Some(base), None, displacement)
    }

    pub const fn indexed(base: Reg, index: Reg, scale: u8, displacement: i32) -> Self {
        Self::Memory(Some(base), Some((index, scale)), displacement)
    }

    /// The memory that lies `bytes` further on.
    pub fn plus(self, bytes: u32) -> Self {
        match self {
            Self::Memory(base, index, displacement) => Self::Memory(base, index, displacement + bytes as i32),
            Self::Near(address) => Self::Near(address + bytes as usize),
            Self::Reg(_) => unreachable!("a register has no address"),
        }
    }
}

/// The operations of the first opcode group, by their numbers.
#[derive(Clone, Copy)]
pub enum Alu {
    Add = 0,
    Or = 1,
    And = 4,
    Sub = 5,
    Xor = 6,
    Cmp = 7,
}

/// The operations of the second.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shift {
    Rol = 0,
    Ror = 1,
    Rcr = 3,
    Shl = 4,
    Shr = 5,
    Sar = 7,
}

/// A condition, as the low four bits of its `jcc` opcode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct If(pub u8);

impl If {
    pub const OVERFLOW: If = If(0);
    pub const BELOW: If = If(2);
    pub const EQUAL: If = If(4);
    pub const UNEQUAL: If = If(5);
    pub const NOT_ABOVE: If = If(6);
    pub const ABOVE: If = If(7);
    pub const NEGATIVE: If = If(8);

    pub fn not(self) -> If {
        If(self.0 ^ 1)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Label(u32);

/// Code that is to lie at `origin`.
pub struct Asm {
    origin: usize,
    bytes: Vec<u8>,
    addresses: Vec<Option<usize>>,
    /// Where the distance to a label is still to be written.
    gaps: Vec<(usize, Label)>,
}

impl Asm {
    pub fn new(origin: usize) -> Self {
        Self { origin, bytes: Vec::with_capacity(1 << 14), addresses: Vec::new(), gaps: Vec::new() }
    }

    pub fn here(&self) -> usize {
        self.origin + self.bytes.len()
    }

    pub fn label(&mut self) -> Label {
        self.addresses.push(None);
        Label(self.addresses.len() as u32 - 1)
    }

    pub fn label_at(&mut self, address: usize) -> Label {
        self.addresses.push(Some(address));
        Label(self.addresses.len() as u32 - 1)
    }

    pub fn bind(&mut self, label: Label) {
        self.addresses[label.0 as usize] = Some(self.here());
    }

    pub fn address_of(&self, label: Label) -> Option<usize> {
        self.addresses[label.0 as usize]
    }

    pub fn finish(mut self) -> Vec<u8> {
        for &(at, label) in &self.gaps {
            let target = self.addresses[label.0 as usize].expect("every label in use is bound");
            self.bytes[at..at + 4].copy_from_slice(&distance(self.origin + at + 4, target));
        }
        self.bytes
    }

    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// An instruction with a ModRM byte, on operands of `size` bytes. `field` is a register or part of the opcode.
    pub fn encode(&mut self, size: u32, opcode: &[u8], field: u8, place: Place, immediate: &[u8]) {
        let (base, index) = match place {
            Place::Reg(register) => (register.0, 0),
            Place::Memory(base, index, _) => (base.map_or(0, |base| base.0), index.map_or(0, |(index, _)| index.0)),
            Place::Near(_) => (0, 0),
        };
        if size == 2 {
            self.bytes.push(0x66);
        }
        let rex = u8::from(size == 8) << 3 | field >> 3 << 2 | index >> 3 << 1 | base >> 3;
        // Without the prefix, bytes 4 to 7 would be `ah` to `bh`.
        if rex != 0 || size == 1 && (field >= 4 || base >= 4) {
            self.bytes.push(0x40 | rex);
        }
        self.raw(opcode);
        let field = (field % 8) << 3;
        match place {
            Place::Reg(_) => self.bytes.push(0xc0 | field | (base % 8)),
            Place::Near(address) => {
                self.bytes.push(field | 5);
                self.raw(&distance(self.here() + 4 + immediate.len(), address));
            }
            Place::Memory(base, index, displacement) => self.memory(field, base, index, displacement),
        }
        self.raw(immediate);
    }

    fn memory(&mut self, field: u8, base: Option<Reg>, index: Option<(Reg, u8)>, displacement: i32) {
        const NO_INDEX: u8 = 4;
        const NO_BASE: u8 = 5;
        let low = base.map_or(NO_BASE, |base| base.0 % 8);
        let (form, len) = match displacement {
            _ if base.is_none() => (0, 4),
            0 if low != NO_BASE => (0, 0),
            -128..128 => (0x40, 1),
            _ => (0x80, 4),
        };
        match index {
            None if base.is_some() && low != NO_INDEX => self.bytes.push(form | field | low),
            None => self.raw(&[form | field | 4, NO_INDEX << 3 | low]),
            Some((index, scale)) => {
                self.raw(&[form | field | 4, (scale.ilog2() as u8) << 6 | (index.0 % 8) << 3 | low])
            }
        }
        self.raw(&displacement.to_le_bytes()[..len]);
    }

    /// One of a pair of opcodes, of which the first is for bytes.
    fn sized(&mut self, size: u32, opcode: u8, field: u8, place: impl Into<Place>, immediate: &[u8]) {
        self.encode(size, &[opcode + u8::from(size > 1)], field, place.into(), immediate);
    }

    /// Loads `size` bytes, and clears the rest of the register.
    pub fn load(&mut self, size: u32, to: Reg, from: impl Into<Place>) {
        match size {
            1 => self.encode(1, &[0x0f, 0xb6], to.0, from.into(), &[]),
            2 => self.encode(4, &[0x0f, 0xb7], to.0, from.into(), &[]),
            _ => self.sized(size, 0x8a, to.0, from, &[]),
        }
    }

    /// Loads 2, 4 or 8 bytes, and spreads their sign.
    pub fn load_signed(&mut self, size: u32, to: Reg, from: Place) {
        let opcode: &[u8] = match size {
            2 => &[0x0f, 0xbf],
            4 => &[0x63],
            _ => &[0x8b],
        };
        self.encode(8, opcode, to.0, from, &[]);
    }

    pub fn store(&mut self, size: u32, to: impl Into<Place>, from: Reg) {
        self.sized(size, 0x88, from.0, to, &[]);
    }

    /// It leaves the flags alone.
    pub fn constant(&mut self, to: Reg, value: u64) {
        match (u32::try_from(value), i32::try_from(value as i64)) {
            (Ok(value), _) => self.store_constant(4, to, value as i32),
            (_, Ok(value)) => self.store_constant(8, to, value),
            _ => {
                self.raw(&[0x48 | to.0 >> 3, 0xb8 + to.0 % 8]);
                self.raw(&value.to_le_bytes());
            }
        }
    }

    pub fn store_constant(&mut self, size: u32, to: impl Into<Place>, value: i32) {
        self.sized(size, 0xc6, 0, to, &value.to_le_bytes()[..size.min(4) as usize]);
    }

    pub fn lea(&mut self, size: u32, to: Reg, place: Place) {
        self.encode(size, &[0x8d], to.0, place, &[]);
    }

    pub fn alu(&mut self, operation: Alu, size: u32, to: Reg, from: impl Into<Place>) {
        self.sized(size, operation as u8 * 8 + 2, to.0, from, &[]);
    }

    pub fn alu_to(&mut self, operation: Alu, size: u32, to: Place, from: Reg) {
        self.sized(size, operation as u8 * 8, from.0, to, &[]);
    }

    pub fn alu_constant(&mut self, operation: Alu, size: u32, to: impl Into<Place>, value: i32) {
        match i8::try_from(value) {
            Ok(value) if size > 1 => self.encode(size, &[0x83], operation as u8, to.into(), &[value as u8]),
            _ => self.sized(size, 0x80, operation as u8, to, &value.to_le_bytes()[..size.min(4) as usize]),
        }
    }

    pub fn test(&mut self, size: u32, left: impl Into<Place>, right: Reg) {
        self.sized(size, 0x84, right.0, left, &[]);
    }

    pub fn test_constant(&mut self, size: u32, left: impl Into<Place>, value: u32) {
        self.sized(size, 0xf6, 0, left, &value.to_le_bytes()[..size.min(4) as usize]);
    }

    /// Without a count, it shifts by `cl`.
    pub fn shift(&mut self, operation: Shift, size: u32, place: impl Into<Place>, count: Option<u8>) {
        match count {
            None => self.sized(size, 0xd2, operation as u8, place, &[]),
            Some(1) => self.sized(size, 0xd0, operation as u8, place, &[]),
            Some(count) => self.sized(size, 0xc0, operation as u8, place, &[count]),
        }
    }

    pub fn multiply(&mut self, to: Reg, by: Reg) {
        self.encode(8, &[0x0f, 0xaf], to.0, by.into(), &[]);
    }

    pub fn multiply_constant(&mut self, size: u32, to: Reg, from: impl Into<Place>, by: i32) {
        self.encode(size, &[0x69], to.0, from.into(), &by.to_le_bytes());
    }

    pub fn exchange(&mut self, left: Reg, right: Reg) {
        self.sized(8, 0x86, left.0, right, &[]);
    }

    pub fn set_if(&mut self, condition: If, to: Reg) {
        self.encode(1, &[0x0f, 0x90 + condition.0], 0, to.into(), &[]);
    }

    pub fn move_if(&mut self, condition: If, size: u32, to: Reg, from: Reg) {
        self.encode(size, &[0x0f, 0x40 + condition.0], to.0, from.into(), &[]);
    }

    pub fn load_vector(&mut self, to: u8, from: Place) {
        self.encode(4, &[0x0f, 0x10], to, from, &[]);
    }

    /// Loads the first 4, 8 or 16 bytes of an SSE register.
    pub fn load_vector_part(&mut self, size: u32, to: u8, from: Place) {
        match size {
            4 => self.bytes.push(0xf3),
            8 => self.bytes.push(0xf2),
            _ => {}
        }
        self.load_vector(to, from);
    }

    /// Loads a word of 32 bits into all four places of an SSE register.
    pub fn splat_vector(&mut self, to: u8, from: Place) {
        self.load_vector_part(4, to, from);
        self.encode(4, &[0x0f, 0xc6], to, Reg(to).into(), &[0]);
    }

    /// Stores the first 4, 8 or 16 bytes of an SSE register.
    pub fn store_vector(&mut self, size: u32, to: Place, from: u8) {
        if size == 4 {
            self.bytes.push(0xf3);
        }
        self.encode(4, &[0x0f, if size == 8 { 0x13 } else { 0x11 }], from, to, &[]);
    }

    pub fn load_mxcsr(&mut self, from: Place) {
        self.encode(4, &[0x0f, 0xae], 2, from, &[]);
    }

    pub fn save_mxcsr(&mut self, to: Place) {
        self.encode(4, &[0x0f, 0xae], 3, to, &[]);
    }

    /// Loads the x87 and SSE registers from an image of `fxsave`.
    pub fn load_coprocessor(&mut self, image: Place) {
        self.encode(4, &[0x0f, 0xae], 1, image, &[]);
    }

    /// Saves them, and leaves the x87 as the host's calling convention wants it.
    pub fn give_back_x87(&mut self, image: Place) {
        const FNINIT: [u8; 2] = [0xdb, 0xe3];
        self.encode(4, &[0x0f, 0xae], 0, image, &[]);
        self.raw(&FNINIT);
    }

    /// Copies all status flags but OF to `ah`.
    pub fn lahf(&mut self) {
        self.bytes.push(0x9f);
    }

    /// Copies the status flags to `ax`.
    pub fn save_flags(&mut self) {
        self.lahf();
        self.set_if(If::OVERFLOW, RAX);
    }

    pub fn restore_flags(&mut self) {
        const SAHF: u8 = 0x9e;
        // This overflows just if `al` is 1.
        self.alu_constant(Alu::Cmp, 1, RAX, -127);
        self.bytes.push(SAHF);
    }

    pub fn push(&mut self, register: Reg) {
        self.encode(4, &[0xff], 6, register.into(), &[]);
    }

    pub fn pop(&mut self, register: Reg) {
        self.encode(4, &[0x8f], 0, register.into(), &[]);
    }

    fn relative(&mut self, opcode: &[u8], target: Label) {
        self.raw(opcode);
        self.gaps.push((self.bytes.len(), target));
        self.raw(&[0; 4]);
    }

    pub fn jump(&mut self, target: Label) {
        self.relative(&[0xe9], target);
    }

    pub fn jump_if(&mut self, condition: If, target: Label) {
        self.relative(&[0x0f, 0x80 + condition.0], target);
    }

    pub fn call(&mut self, target: Label) {
        self.relative(&[0xe8], target);
    }

    pub fn jump_through(&mut self, place: impl Into<Place>) {
        self.encode(4, &[0xff], 4, place.into(), &[]);
    }

    pub fn call_through(&mut self, place: impl Into<Place>) {
        self.encode(4, &[0xff], 2, place.into(), &[]);
    }

    pub fn ret(&mut self) {
        self.bytes.push(0xc3);
    }
}

fn distance(from: usize, to: usize) -> [u8; 4] {
    i32::try_from(to.wrapping_sub(from) as isize).expect("code and cells share one mapping").to_le_bytes()
}
