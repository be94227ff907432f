//! Runs random loops on every engine, and compares registers, all flags, memory, accesses and shadow.

use std::fmt::Write;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;
use iced_x86::{FlowControl, InstructionInfoFactory, Mnemonic, OpAccess};

use super::generate::{bytes_of, instruction, register, seeds, value};
use super::rig::{ENGINES, MEMORY, Recorder, assert_same, machine, run_to, state};
use crate::address::{PAGE_SIZE, Phys};
use crate::checker::Checker;
use crate::checker::settings::Settings;
use crate::machine::cpu::decode::{Class, Decoded, Guard, Mode};
use crate::machine::cpu::flags::{DF, STATUS};
use crate::machine::cpu::operands::Operand;
use crate::machine::cpu::{CR0_PE, CR0_PG, CR0_WP, CR4_OSFXSR, CS, Cpu, DS, ES, FS, Model, SS, Segment};
use crate::machine::observer::Observer;
use crate::machine::ram::Ram;
use crate::machine::{Machine, Stop};

const DIRECTORY: u32 = 0x1000;
const TABLE: u32 = 0x2000;
/// The four tables of long mode, from the top.
const LONG_TABLES: u32 = 0x3000;
/// Two pages, mapped to themselves and read-only.
const CODE: u32 = 0xa000;
/// Nearly every other page of the address space is one of these.
const DATA: Range<u32> = 0x1_0000..0x1_4000;
const BODY_LENGTH: usize = 24;
const RUNS_PER_LOOP: usize = 8;
const LOOPS_PER_SEED: usize = 12;

/// A processor that has no IDT, so that each fault stops the run, and memory in which any address is likely to work.
fn machines<O: Observer>(seed: u64, observer: impl Fn() -> O) -> [Machine<O>; 3] {
    ENGINES.map(|engine| {
        let mut random = Rng::with_seed(seed);
        let entry = |page: u32| match random.u8(..64) {
            _ if (CODE..CODE + 2 * PAGE_SIZE).contains(&(page * PAGE_SIZE)) => (page * PAGE_SIZE) | 5,
            0 => 0,
            1 => MEMORY | 7,
            2 => DATA.start | 3,
            _ => random.u32(DATA) & !(PAGE_SIZE - 1) | 7,
        };
        let entries: Vec<_> = (0..1024).map(entry).collect();
        let table: Vec<_> = entries.iter().flat_map(|entry| entry.to_le_bytes()).collect();
        let mut ram = Ram::new(MEMORY).unwrap();
        let upper = (1..4).flat_map(|level| [(LONG_TABLES + level * PAGE_SIZE) | 7; 512]);
        let long: Vec<_> =
            upper.chain(entries).take(4 * 512).flat_map(|entry| u64::from(entry).to_le_bytes()).collect();
        assert!(ram.write_external(Phys::from32(LONG_TABLES), &long));
        assert!(ram.write_external(Phys::from32(DIRECTORY), &(TABLE | 7).to_le_bytes().repeat(1024)));
        assert!(ram.write_external(Phys::from32(TABLE), &table));
        // A checker takes what is written like this as never written.
        let data: Vec<_> = DATA.step_by(4).flat_map(|_| value(&mut random).to_le_bytes()).collect();
        ram.get_mut(Phys::from32(DATA.start), data.len() as u32).unwrap().copy_from_slice(&data);
        assert!(ram.write_external(Phys::from32(DATA.start), &data[..data.len() / 2]));
        machine(Cpu::default(), ram, observer(), engine)
    })
}

fn processor(random: &mut Rng, long: bool) -> Cpu {
    let mut cpu = Cpu::default();
    (cpu.cr0, cpu.cr3, cpu.cr4) = (CR0_PE | CR0_WP | CR0_PG, DIRECTORY.into(), CR4_OSFXSR);
    cpu.set_eflags(random.u32(..) & (STATUS | DF));
    cpu.segments = [Segment::flat(0x10, false); 6];
    cpu.segments[CS] = Segment::flat(0x08, true);
    cpu.segments[FS].base = random.u32(..).into();
    const BIG: u32 = 1 << 22;
    match random.u8(..12) {
        0 => cpu.segments[CS].attributes &= !BIG,
        1 => cpu.segments[SS].attributes &= !BIG,
        2 => [DS, ES, SS].into_iter().for_each(|segment| cpu.segments[segment].base = random.u32(..).into()),
        3 => cpu.segments[DS].limit = random.u32(..),
        _ => {}
    }
    // The loop often crosses into its second page.
    cpu.ip = (CODE + PAGE_SIZE - random.u32(..200)).into();
    if long {
        cpu.model = Model::MOST;
        cpu.assume_long_mode(LONG_TABLES.into());
        // The rest is compatibility mode.
        if random.u8(..6) != 0 {
            cpu.segments[CS] = Segment::long(0x08);
            cpu.ip |= [0, 1 << 40, u64::MAX << 31][random.usize(..3)];
            cpu.segments[FS].base = register(random, &cpu);
        }
    }
    cpu.regs = cpu.regs.map(|_| register(random, &cpu));
    if random.u8(..6) == 0 {
        cpu.assume_user_ring();
    }
    cpu
}

fn suits(decoded: &Decoded) -> bool {
    use Mnemonic::*;
    match decoded.class {
        Class::System => {
            matches!(decoded.instruction.mnemonic(), Cli | Sti | Pushad | Popad | Enter | Popfd | Popfq | Rdtsc)
        }
        _ => decoded.guard != Guard::Port,
    }
}

/// Whether a loop of such instructions keeps its stack and its addresses, so that outcomes repeat and are replayed.
fn is_tame(decoded: &Decoded, factory: &mut InstructionInfoFactory) -> bool {
    let instruction = &decoded.instruction;
    let is_pointer = |number: usize| number % 8 >= 4;
    let keeps_pointers = instruction.is_stack_instruction() && instruction.mnemonic() != Mnemonic::Pop
        || factory.info(instruction).used_registers().iter().all(|used| {
            matches!(used.access(), OpAccess::Read | OpAccess::CondRead)
                || !used.register().is_gpr()
                || !is_pointer(used.register().full_register().number())
        });
    let is_steady = |operand: &Operand| {
        operand.scale == 0
            && operand.base.is_none_or(|base| is_pointer(base.into()))
            && operand.displacement.is_multiple_of(u64::from(operand.size).min(4))
    };
    suits(decoded)
        && keeps_pointers
        && decoded.class != Class::System
        && !matches!(
            instruction.flow_control(),
            FlowControl::Return | FlowControl::IndirectBranch | FlowControl::IndirectCall
        )
        && decoded.operands.iter().all(is_steady)
}

/// The code of a loop, and the offset of each of its instructions.
fn program(random: &mut Rng, cpu: &Cpu, tame: bool) -> (Vec<u8>, Vec<u32>) {
    const PUSH_FLAGS: u8 = 0x9c;
    const JUMP: u8 = 0xe9;
    let (mut code, mut starts, mut factory) = (Vec::new(), Vec::new(), InstructionInfoFactory::new());
    for _ in 0..BODY_LENGTH {
        let wants_coprocessor = tame && random.u8(..5) == 0;
        let decoded = instruction(random, cpu, |decoded| match tame {
            true => (decoded.guard != Guard::None) == wants_coprocessor && is_tame(decoded, &mut factory),
            false => suits(decoded),
        });
        let mut bytes = bytes_of(&decoded).to_vec();
        if decoded.instruction.near_branch_target() != 0 {
            // It skips the `pushf` that follows.
            let width =
                if decoded.instruction.is_jcc_short() || bytes.len() < 3 { 1 } else { distance_width(&decoded) };
            bytes.splice(bytes.len() - width.., 1u32.to_le_bytes()[..width].iter().copied());
        }
        if decoded.instruction.flow_control() != FlowControl::Next || random.u8(..if tame { 8 } else { 2 }) == 0 {
            bytes.push(PUSH_FLAGS);
        }
        starts.push(code.len() as u32);
        code.extend(bytes);
    }
    starts.push(code.len() as u32);
    let width = if Mode::of(cpu).big_code() { 4 } else { 2 };
    let back = -((code.len() + 1 + width) as i32);
    code.push(JUMP);
    code.extend(&back.to_le_bytes()[..width]);
    (code, starts)
}

/// The size of the distance that ends a direct jump or call.
fn distance_width(decoded: &Decoded) -> usize {
    let instruction = &decoded.instruction;
    match instruction.op0_kind() {
        _ if !instruction.is_jcc_near() && !instruction.is_jmp_near() && !instruction.is_call_near() => 1,
        iced_x86::OpKind::NearBranch16 => 2,
        _ => 4,
    }
}

/// Runs one loop. After a fault, or a jump out of the loop, it goes on with some other instruction.
fn compare<O: Observer>(machines: &mut [Machine<O>; 3], random: &mut Rng, long: bool) {
    let (mut cpu, tame) = (processor(random, long), random.bool());
    if tame {
        // The pointers are aligned, and near enough to each other for a load to meet a store.
        cpu.regs.iter_mut().for_each(|value| *value = u64::from(DATA.start + PAGE_SIZE) + (*value & 0x30));
    }
    let (code, starts) = program(random, &cpu, tame);
    for machine in machines.iter_mut() {
        machine.cpu = cpu.clone();
        assert!(machine.ram.write_external(Phys(cpu.ip & 0xffff), &code));
    }
    for _ in 0..RUNS_PER_LOOP {
        let before = state(&machines[0]);
        let bound = machines[0].instructions() + random.u64(50..200);
        let stops = machines.each_mut().map(|machine| run_to(machine, bound));
        let [.., reference] = &*machines;
        for (index, machine) in machines[..2].iter().enumerate() {
            let [fast, slow] =
                [machine, reference].map(|machine| format!("alert {:x} {}", machine.observer.alert(), state(machine)));
            let [data, wanted] = [machine, reference].map(|machine| machine.ram.get(Phys(0), DATA.end).unwrap());
            let wrong = (data != wanted)
                .then(|| (0..).zip(data.iter().zip(wanted)).find(|(_, (found, wanted))| found != wanted));
            let agree = fast == slow && wrong.is_none();
            assert!(
                agree,
                "{:?} from {before}\nthrough {}\nto {fast}\nor {slow}\nbytes {wrong:x?}",
                ENGINES[index],
                listing(&code, &cpu)
            );
            assert_eq!(stops[index], stops[2]);
        }
        if stops[0] != Stop::Bound || machines[0].cpu.ip.wrapping_sub(cpu.ip) >= code.len() as u64 {
            let ip = cpu.ip + u64::from(starts[random.usize(..starts.len())]);
            for machine in machines.iter_mut() {
                (machine.cpu.ip, machine.cpu.segments, machine.cpu.halted) = (ip, cpu.segments, false);
            }
        }
    }
    machines[..2].iter().for_each(|machine| assert_same(machine, &machines[2]));
}

fn listing(code: &[u8], cpu: &Cpu) -> String {
    let bits = 8 * Mode::of(cpu).code_width();
    iced_x86::Decoder::with_ip(bits, code, cpu.ip, 0).into_iter().fold(String::new(), |mut text, instruction| {
        write!(text, "\n{:x}: {instruction}", instruction.ip()).unwrap();
        text
    })
}

#[test]
fn random_loops_give_the_same_registers_flags_memory_and_accesses() {
    let mut steps = [0; 3];
    for seed in seeds(240) {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let mut machines = machines(seed, || Recorder { refusal_period: seed as usize % 3 * 7, ..Recorder::default() });
        (0..LOOPS_PER_SEED).for_each(|_| compare(&mut machines, &mut random, seed % 2 == 1));
        let reference = &machines[2].observer;
        for (fast, steps) in machines.iter().map(|machine| &machine.observer).zip(&mut steps) {
            assert_eq!(fast.log.iter().zip(&reference.log).find(|(left, right)| left != right), None);
            assert_eq!(fast.log.len(), reference.log.len());
            *steps += fast.steps;
        }
    }
    assert!(steps[0].max(steps[1]) * 4 < steps[2] * 3, "too little ran on the quick path: {steps:?}");
}

#[test]
fn random_loops_leave_the_same_shadow_and_findings() {
    let mut findings = 0;
    for seed in seeds(90) {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let mut machines = machines(seed, || Checker::new(Rc::default(), Settings::default(), MEMORY));
        (0..LOOPS_PER_SEED).for_each(|_| compare(&mut machines, &mut random, seed % 2 == 1));
        machines.iter_mut().for_each(Machine::settle);
        let [translating, handling, reference] = machines.each_ref().map(|machine| &machine.observer);
        for fast in [translating, handling] {
            for at in DATA.map(Phys::from32) {
                assert_eq!(fast.shadow(at), reference.shadow(at), "at {at}");
            }
            assert_eq!(fast.findings(), reference.findings());
            assert_eq!(fast.stats(), reference.stats());
        }
        findings += reference.findings().len();
    }
    assert!(findings > 0);
}
