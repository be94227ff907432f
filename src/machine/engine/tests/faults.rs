//! Exceptions, rings and gates.

use super::rig::{emitted, run};
use crate::machine::Stop;

#[test]
fn an_interrupt_from_ring_3_switches_to_the_stack_of_the_task_state() {
    let words = emitted(
        "gate IDT+8*0x80, 0x08, service, 0xee
         to_ring3
         int 0x80
   back: emit eax
         mov eax, cs; emit eax
         hlt
service: emit esp
         mov eax, ss; emit eax
         mov eax, [esp]; sub eax, offset back; emit eax
         emit [esp + 4]; emit [esp + 12]; emit [esp + 16]
         mov eax, 42
         iretd",
    );
    assert_eq!(words, [0x8000 - 20, 0x10, 0, 0x1b, 0x7800, 0x23, 42, 0x1b, 13, 0]);
}

#[test]
fn repeated_division_errors_never_become_a_double_fault_and_keep_the_x87_state() {
    let words = emitted(
        "fld1; fadd st, st; xor ebx, ebx
         .rept 4; try div bl; try div ebx; .endr
         fistp dword ptr [SCRATCH]; emit [SCRATCH]",
    );
    assert_eq!(words, [0, 0, 0, 0, 0, 0, 0, 0, 2]);
}

#[test]
fn a_triple_fault_gives_its_chain_of_causes() {
    let (_, stop) = run("lidt [SCRATCH]; ud2");
    let Stop::TripleFault(chain) = stop else { panic!("{stop:?}") };
    assert_eq!(chain.iter().map(|link| link.vector).collect::<Vec<_>>(), [6, 13, 13, 8, 13]);
    assert_eq!(chain[1].cause, "the IDT ends before vector 6");
    assert_eq!(chain[1].error_code, Some(6 << 3 | 3));
}
