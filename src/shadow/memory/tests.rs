//! Compares the shadow of memory with a flat array.

use super::*;

#[test]
fn agrees_with_a_flat_array() {
    const SIZE: u32 = 1024;
    let mut random = fastrand::Rng::with_seed(1);
    let mut shadow = Memory::new(SIZE);
    let mut flat = vec![shadow.get(Phys(0)); SIZE as usize];
    for _ in 0..2000 {
        let cell = Cell { tag: Tag(random.u16(..3)), origin: Origin(random.u32(..2)) };
        let (at, len) = (random.u32(..SIZE + 80), if random.bool() { 1 } else { random.u32(..300) });
        if len == 1 {
            shadow.set(Phys::from32(at), cell);
        } else {
            shadow.fill(Phys::from32(at), len, cell);
        }
        shadow.compact(Phys::from32(random.u32(..SIZE)));
        flat.iter_mut().skip(at as usize).take(len as usize).for_each(|byte| *byte = cell);
        assert!((0..SIZE).all(|at| shadow.get(Phys::from32(at)) == flat[at as usize]));
    }
    assert_eq!(shadow.get(Phys::from32(SIZE)), Cell::DEVICE);
}

#[test]
fn equal_chunks_are_merged_and_can_still_be_written_apart() {
    const CHUNKS: u32 = 1000;
    let mut shadow = Memory::new(CHUNKS * CHUNK as u32);
    let cell = |round| Cell { tag: Tag::FILL, origin: Origin(round) };
    let start = |chunk| Phys::from32(chunk * CHUNK as u32);
    for round in 0..50 {
        (0..CHUNKS).for_each(|chunk| shadow.set(start(chunk), cell(round)));
    }
    assert!(shadow.users.len() <= 2 * storage::FEWEST_TO_MERGE, "{}", shadow.users.len());
    shadow.set(start(7), Cell::DEVICE);
    for chunk in 0..CHUNKS {
        assert_eq!(shadow.get(start(chunk)), if chunk == 7 { Cell::DEVICE } else { cell(49) });
        assert_eq!(shadow.uniform_at(start(chunk)), None);
    }
}

#[test]
fn merged_chunks_agree_with_a_flat_array_and_go_with_their_last_user() {
    const SIZE: u32 = 64 * CHUNK as u32;
    let mut random = fastrand::Rng::with_seed(2);
    let mut shadow = Memory::new(SIZE);
    let mut flat = vec![shadow.get(Phys(0)); SIZE as usize];
    let mut has_merged = false;
    for _ in 0..4000 {
        let (at, cell) = (random.u32(..64) * CHUNK as u32, Cell { tag: Tag(random.u16(..3)), origin: Origin(0) });
        let len = if random.u8(..4) == 0 { CHUNK as u32 } else { random.u32(1..3) };
        shadow.fill(Phys::from32(at), len, cell);
        flat[at as usize..][..len as usize].fill(cell);
        has_merged |= shadow.users.iter().any(|users| matches!(users, storage::Users::Count(_)));
    }
    assert!((0..SIZE).all(|at| shadow.get(Phys::from32(at)) == flat[at as usize]));
    assert!(has_merged);
    shadow.fill(Phys(0), SIZE, Cell::UNKNOWN);
    assert_eq!(shadow.unused.len() + shadow.uniform.len() + 1, shadow.users.len());
}

#[test]
fn filled_memory_shares_one_chunk() {
    let mut shadow = Memory::new(1 << 24);
    let junk = Cell { tag: Tag::FILL, origin: Origin::EXTERNAL };
    for _ in 0..3 {
        shadow.fill(Phys(0), 1 << 24, junk);
        shadow.set(Phys(4096), Cell::DEVICE);
    }
    assert_eq!(shadow.users.len(), 3);
}

#[test]
fn pinned_pages_agree_with_a_flat_array_and_lie_in_a_row() {
    const SIZE: u32 = 8 * PAGE_SIZE;
    let mut random = fastrand::Rng::with_seed(3);
    let mut shadow = Memory::new(SIZE);
    let mut flat = vec![shadow.get(Phys(0)); SIZE as usize];
    for round in 0..600 {
        let cell = Cell { tag: Tag(random.u16(..3)), origin: Origin(random.u32(..2)) };
        let (at, most) = (random.u32(..SIZE), [4, 300, 3 * PAGE_SIZE][round % 3]);
        let len = random.u32(..most);
        shadow.fill(Phys::from32(at), len, cell);
        flat.iter_mut().skip(at as usize).take(len as usize).for_each(|byte| *byte = cell);
        shadow.compact(Phys::from32(at));

        let page = random.usize(..8);
        shadow.pin(Phys::from32(page as u32 * PAGE_SIZE + at % PAGE_SIZE));
        let entries = &shadow.table[page * pins::ROW..][..pins::ROW];
        assert!(entries.iter().enumerate().all(|(row, &entry)| chunk_of(entry) == chunk_of(entries[0]) + row));
        assert!((0..SIZE).step_by(7).all(|at| shadow.get(Phys::from32(at)) == flat[at as usize]));
    }
    shadow.pin(Phys::from32(SIZE));
    shadow.fill(Phys(0), SIZE, Cell::UNKNOWN);
    assert!(shadow.table.iter().all(|entry| entry & MARKS == 0));
}
