// What the kernel and its user threads agree on.
#pragma once

#include "lib.h"

// The call goes in eax, and its arguments in ebx, ecx and edx. The result comes back in eax.
enum class Syscall : uint32_t {
    Exit,        // (status)
    Send,        // (thread, buffer, size): blocks until the thread has taken the message
    Receive,     // (thread or Anyone, buffer, size): blocks until a message is there, and returns its sender
    Preemptions, // (): returns how many there have been
};

enum Thread_Id : uint32_t { Server, Client, First_Worker, Second_Worker, Thread_Count, Anyone = Thread_Count };

constexpr uint32_t Bad_Call = ~0u;
constexpr unsigned Msg_Words = 4;

struct Msg_Buffer {
    uint32_t words[Msg_Words];
};

// The user threads.
[[noreturn]] void server(unsigned requests);
[[noreturn]] void client(unsigned requests);
[[noreturn]] void worker(unsigned preemptions);
