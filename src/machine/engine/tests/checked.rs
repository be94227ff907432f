//! Guests that lead translated code to the outcomes that it replays for the checker. All engines must leave one shadow.

use std::rc::Rc;

use fastrand::Rng;

use super::generate::seeds;
use super::rig::{BOUND, ENGINES, assemble, assert_same, boot, results, run_to};
use crate::address::Phys;
use crate::checker::Checker;
use crate::checker::settings::Settings;
use crate::machine::cpu::Model;
use crate::machine::{Machine, Stop};

/// The guests keep their data below this.
const DATA_END: u32 = 0x4_0000;

/// Gives the machine that translates, and how it stopped.
fn run_checked(source: &str) -> (Machine<Checker>, Stop) {
    let image = assemble(source);
    let [translating, handling, (reference, reference_stop)] = ENGINES.map(|engine| {
        let mut machine = boot(&image, Checker::new(Rc::default(), Settings::default(), super::rig::MEMORY), engine);
        machine.cpu.model = Model::MOST;
        let stop = run_to(&mut machine, BOUND);
        machine.settle();
        (machine, stop)
    });
    for (fast, stop) in [&translating, &handling] {
        assert_eq!(*stop, reference_stop);
        assert_same(fast, &reference);
        for at in (0..DATA_END).map(Phys::from32) {
            assert_eq!(fast.observer.shadow(at), reference.observer.shadow(at), "at {at}");
        }
        assert_eq!(fast.observer.findings(), reference.observer.findings());
        assert_eq!(fast.observer.stats(), reference.observer.stats());
    }
    translating
}

#[track_caller]
fn emitted(source: &str) -> Vec<u32> {
    let (mut machine, stop) = run_checked(source);
    assert_eq!(stop, Stop::Exit(0));
    results(&mut machine)
}

/// One line of a function that uses its frame. `%` stands for the first letter of a whole register.
fn stack_line(random: &mut Rng, word: u32) -> String {
    let register = ["%ax", "%bx", "%dx", "%di"][random.usize(..4)];
    let (base, amount) = (["%sp", "%bp"][random.usize(..2)], word * random.u32(1..40));
    let place = format!("[{base} + {}]", random.i32(-20..40) * if random.u8(..8) == 0 { 1 } else { word as i32 });
    let line = match random.u8(..24) {
        0..3 => format!("push {register}"),
        3..6 => format!("pop {register}"),
        6..9 => format!("mov {place}, {register}"),
        9..12 => format!("mov {register}, {place}"),
        12 => format!("mov {place}, dl"),
        13 => format!("add {place}, {register}"),
        14 => format!("push {place}"),
        15 => format!("sub %sp, {amount}"),
        16 => format!("add {base}, {amount}"),
        17 => ["mov %bp, %sp", "xchg %bp, %sp", "lea %bp, [%sp + 4000]", "and %sp, -16"][random.usize(..4)].into(),
        18 => "call 1f; 1:".into(),
        19 => format!("mov {register}, [%si + {amount}]"),
        20 => format!("mov [%si + {amount}], {register}"),
        21 => format!("mov {register}, %dx"),
        22 => "test cl, 4; jz 1f; push 7; 1:".into(),
        _ => format!("mov {register}, %cx"),
    };
    line.replace('%', if word == 8 { "r" } else { "e" })
}

#[test]
fn random_frames_that_wander_over_pages_leave_the_same_shadow() {
    for seed in seeds(24) {
        let (mut random, long) = (Rng::with_seed(seed), seed % 2 == 1);
        let body: Vec<_> = (0..30).map(|_| stack_line(&mut random, if long { 8 } else { 4 })).collect();
        let source = format!(
            "{}; mov ecx, 300; mov esi, 0x3f000
          2: imul esp, ecx, 136; add esp, 0x32000; lea ebp, [esp + 32]
             {}
             dec ecx; jnz 2b; mov esp, STACK",
            if long { "long_mode" } else { "" },
            body.join("\n")
        );
        println!("{source}");
        assert_eq!(run_checked(&source).1, Stop::Exit(0));
    }
}

#[test]
fn a_stack_follows_its_page_to_another_frame() {
    let words = emitted(
        "paging_on; mov ecx, 40
      1: mov eax, ecx; and eax, 3; shl eax, 12; add eax, 0x30003; mov [TABLE + 4 * 0x200], eax; invlpg [0x200000]
         mov esp, 0x200100; push ecx; push ecx; pop eax; loop 1b
         mov esp, STACK; .irp frame, 0, 1, 2, 3; emit [0x300f8 + 0x1000 * \\frame]; .endr",
    );
    assert_eq!(words, [4, 1, 2, 3]);
}

#[test]
fn a_stack_pointer_wraps_between_two_accesses() {
    let words = emitted(
        "paging_on; mov dword ptr [DIRECTORY + 4092], TABLE + 7; mov dword ptr [TABLE + 4092], 0x30003; mov ecx, 20
      1: xor esp, esp; jmp 2f
      2: push ecx; push ecx; add esp, 8; add [esp - 4], ecx; mov ebx, [esp - 4]; loop 1b
         mov esp, STACK; emit ebx; emit [0x30ffc]",
    );
    assert_eq!(words, [2, 2]);
}

#[test]
fn bytes_in_transit_take_the_same_way() {
    let words = emitted(
        "mov edi, 0x30000; mov ecx, 300; mov al, 5; rep stosb; mov dword ptr [0x30050], 0
         mov esi, 0x30000; mov edi, 0x31003; mov ecx, 400
      1: movsb; loop 1b
         mov esi, 0x31000; mov ecx, 400
      2: movzx eax, byte ptr [esi]; mov edx, eax; push edx; pop ebx; mov [esi + 0x1000], bl; inc esi; loop 2b
         mov ecx, 100
      3: mov eax, [0x30000 + 4 * ecx]; push eax; push [esp]; pop edx; pop eax; mov [0x33000 + 4 * ecx], edx; loop 3b
         emit [0x32052]; emit [0x33004]",
    );
    assert_eq!(words, [5, 0x0505_0505]);
}

#[test]
fn a_search_stops_at_its_byte_or_at_its_count() {
    let words = emitted(
        "mov edi, 0x30000; mov ecx, 300; mov al, 5; rep stosb; mov byte ptr [0x300c8], 0
         .irp search, \"mov al, 0; repne scasb\", \"mov al, 9; repne scasb\", \"mov eax, 0x05050505; repe scasd\"
         mov edi, 0x30000; mov ecx, 250; \\search; setz bl; movzx ebx, bl; emit ebx; emit ecx; emit edi
         .endr",
    );
    assert_eq!(words, [1, 49, 0x300c9, 0, 0, 0x300fa, 0, 199, 0x300cc]);
}

#[test]
fn the_time_stamp_and_the_processors_number_are_read_in_a_loop() {
    let words = emitted(
        "mov ecx, 100; xor ebx, ebx
      1: rdtsc; mov esi, eax; lock or dword ptr [esp], 0; add ebx, [0xfee00020]; rdtsc; sub eax, esi
         cmp ecx, 4; jne 2f; mov dword ptr [0xfee00020], 1 << 24
      2: loop 1b
         emit eax; emit ebx",
    );
    assert_eq!(words, [4 * 20, 3 << 24]);
}

#[test]
fn a_retpoline_keeps_its_callers_and_uses_its_register() {
    let source = |target| {
        format!(
            "mov ecx, 20
          1: {target}; call thunk; loop 1b; jmp 3f
      thunk: call 2f; ud2
          2: mov [esp], eax; ret
     callee: mov [0x30000], ecx; ret
          3:"
        )
    };
    let (machine, stop) = run_checked(&source("mov eax, offset callee"));
    assert_eq!((stop, machine.observer.findings().len()), (Stop::Exit(0), 0));
    assert_eq!(machine.observer.shadow(Phys(0x30000)).unwrap().1.backtrace.len(), 2);
    let (machine, _) = run_checked(&source("mov eax, [0x38000]; add eax, offset callee"));
    assert_eq!(machine.observer.findings().len(), 1);
}
