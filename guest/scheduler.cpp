// Chooses the next thread. The running thread is never in a ready list.
#include "scheduler.h"

#include "faults.h"
#include "ipc.h"

unsigned preemptions;

static list<TCB> prio_list[Max_Prio];

// With nothing left to run, the threads have either all ended or wait for each other.
[[noreturn]] static void shut_down() {
    for (uint32_t id = 0; id < Thread_Count; id++)
        if (TCB::by_id(id)->state != TCB::State::Inactive)
            panic("a thread waits for ever");
    print("done: ");
    print(preemptions);
    print(" preemptions, ");
    print(messages);
    print(" messages\n");
    power_off(0);
}

static TCB *pick_next() {
    for (unsigned p = Max_Prio; p-- > 0;)
        if (prio_list[p].linked())
            return prio_list[p].pop_front();
    shut_down();
}

static void switch_to(TCB *next, Switch_Frame **save) {
    next->ticks = 0;
    set_kernel_stack(next->stack_top());
    switch_stacks(save, next->saved_esp);
}

static void schedule(TCB *current) {
    TCB *next = pick_next();
    if (next == current)
        return;
    switch_to(next, &current->saved_esp);
    if (kernel_stack() != current->stack_top())
        panic("resumed in place of another thread");
}

void run_first_thread() {
    Switch_Frame *boot_esp;
    switch_to(pick_next(), &boot_esp);
    panic("back on the boot stack");
}

void wake(TCB *thread) {
    thread->state = TCB::State::Ready;
    if (!thread->linked())
        prio_list[thread->priority].push_back(thread);
}

void block(TCB::State reason) {
    TCB *current = TCB::current();
    current->state = reason;
    schedule(current);
}

static void preempt() {
    TCB *current = injected(Fault::Printed_Mask) ? current_as_printed() : TCB::current();
    unsigned char p = current->priority;
    prio_list[p].push_back(current);
    preemptions++;
    schedule(current);
}

void timer_tick() {
    TCB *current = TCB::current();
    inject_at_tick(current);
    if (current->policy.preemptible && ++current->ticks >= current->policy.quantum)
        preempt();
}
