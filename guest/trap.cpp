// Everything that enters the kernel: the timer, system calls and exceptions.
#include "ipc.h"
#include "paging.h"
#include "scheduler.h"

static bool valid_message(uintptr_t buffer, size_t size) {
    return size <= sizeof(Msg_Buffer) && user_owns(buffer, size);
}

static uint32_t sys_send(uint32_t to, uintptr_t buffer, size_t size) {
    TCB *dest = TCB::by_id(to);
    if (!dest || !valid_message(buffer, size))
        return Bad_Call;
    memcpy(&TCB::current()->mr, reinterpret_cast<const void *>(buffer), size);
    send(dest, size);
    return 0;
}

static uint32_t sys_receive(uint32_t from, uintptr_t buffer, size_t size) {
    if (from > Anyone || !valid_message(buffer, size))
        return Bad_Call;
    const TCB *sender = receive(TCB::by_id(from));
    const TCB *current = TCB::current();
    memcpy(reinterpret_cast<void *>(buffer), &current->mr, size < current->mr_size ? size : current->mr_size);
    return sender->id();
}

static uint32_t system_call(const Trap_Frame *frame) {
    switch (static_cast<Syscall>(frame->eax)) {
    case Syscall::Exit:
        if (frame->ebx != 0)
            panic("a thread failed");
        block(TCB::State::Inactive);
        break;
    case Syscall::Send:
        return sys_send(frame->ebx, frame->ecx, frame->edx);
    case Syscall::Receive:
        return sys_receive(frame->ebx, frame->ecx, frame->edx);
    case Syscall::Preemptions:
        return preemptions;
    }
    return Bad_Call;
}

extern "C" void handle_trap(Trap_Frame *frame) {
    switch (frame->vector) {
    case Timer_Vector:
        acknowledge_timer();
        timer_tick();
        break;
    case Spurious_Vector:
        break;
    case Syscall_Vector:
        frame->eax = system_call(frame);
        break;
    default:
        print("exception ");
        print(frame->vector);
        print("\n");
        panic("unexpected trap");
    }
}
