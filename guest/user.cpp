// The threads of ring 3: a server that adds numbers, its client, and workers that only use up time.
#include "abi.h"

#define USER_CODE [[gnu::section(".user")]]

USER_CODE static uint32_t syscall(Syscall call, uint32_t argument = 0, Msg_Buffer *message = nullptr) {
    uint32_t result;
    asm volatile("int $47" : "=a"(result) : "a"(call), "b"(argument), "c"(message), "d"(sizeof *message) : "memory");
    return result;
}

[[noreturn]] USER_CODE static void exit(uint32_t status) {
    syscall(Syscall::Exit, status);
    __builtin_unreachable();
}

USER_CODE void server(unsigned requests) {
    while (requests--) {
        Msg_Buffer message;
        const uint32_t sender = syscall(Syscall::Receive, Anyone, &message);
        message.words[0] = message.words[1] + message.words[2] + message.words[3];
        syscall(Syscall::Send, sender, &message);
    }
    exit(0);
}

USER_CODE void client(unsigned requests) {
    for (uint32_t n = 0; n < requests; n++) {
        Msg_Buffer message{{0, n, 2 * n, 3 * n}};
        syscall(Syscall::Send, Server, &message);
        syscall(Syscall::Receive, Server, &message);
        if (message.words[0] != 6 * n)
            exit(1);
    }
    exit(0);
}

USER_CODE void worker(unsigned preemptions) {
    while (syscall(Syscall::Preemptions) < preemptions)
        for (unsigned spin = 0; spin < 1000; spin++)
            asm volatile("");
    exit(0);
}
