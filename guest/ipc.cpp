// The rendezvous of a sender and a receiver. The sender always makes the copy.
#include "ipc.h"

#include "faults.h"
#include "scheduler.h"

unsigned messages;

static void copy(TCB *dest, unsigned long cnt) {
    TCB *src = TCB::current();
    if (injected(Fault::Memcpy))
        memcpy(dest, src, cnt); // wrong: the control blocks in place of their message buffers
    else if (injected(Fault::Memcpy_As_Printed))
        memcpy(src, dest, cnt); // wrong in the same way, and towards the sender
    else
        memcpy(&dest->mr, &src->mr, cnt);
}

static bool waits_for(const TCB *receiver, const TCB *sender) {
    return receiver->state == TCB::State::Receiving && (!receiver->partner || receiver->partner == sender);
}

void send(TCB *dest, size_t size) {
    TCB *current = TCB::current();
    dest = inject_at_send(dest);
    while (!waits_for(dest, current)) {
        dest->senders.push_back(current);
        block(TCB::State::Sending);
    }
    copy(dest, size);
    dest->mr_size = size;
    dest->partner = current;
    messages++;
    wake(dest);
}

TCB *receive(TCB *source) {
    TCB *current = TCB::current();
    current->partner = source;
    // Those that this thread does not wait for will queue up again.
    while (current->senders.linked())
        wake(current->senders.pop_front());
    block(TCB::State::Receiving);
    return current->partner;
}
