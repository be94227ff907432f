//! Guests that several groups of tests use.

/// One `memcpy` over a node that may not be copied. The copy is then read on two lines, on one of them three times.
pub const COPIED_NODE: &str = r#"struct Node {
    Node *prev, *next;
    unsigned char priority;
    Node() : prev(this), next(this), priority(3) {}
    Node(const Node &) = delete;
};
Node *nodes[2];

void forward(Node *node) {
    if (node->next != node)
        note();
}

void backward(Node *node) {
    if (node->prev != node)
        note();
}

void clone(Node *to, Node *from) {
    memcpy(to, from, sizeof(Node));
}

void case_main() {
    for (Node *&node : nodes)
        node = new (fresh(sizeof(Node))) Node;
    clone(nodes[1], nodes[0]);
    for (int i = 0; i < 3; i++)
        forward(nodes[1]);
    backward(nodes[1]);
}
"#;

/// A pool with a read after a free.
pub const USE_AFTER_FREE: &str = r#"struct buffer { int length; char *data; };

void *pool_alloc(size_t size) {
    return fresh(size);
}

void pool_free(void *block) {
}

void case_main(void) {
    struct buffer *buffer = pool_alloc(sizeof *buffer);
    buffer->length = 4;
    pool_free(buffer);
    if (buffer->length)
        note();
}
"#;

/// Prompts, and answers each line in capitals. A full stop ends it.
pub const SHOUTER: &str = r#"char last;

void case_main(void) {
    print("> ");
    while ((last = read_char()) != '.') {
        outb(0x3f8, last >= 'a' && last <= 'z' ? last - 'a' + 'A' : last);
        if (last == '\n')
            print("> ");
    }
}
"#;

/// Writes to the screen alone, and shows the code of each key that goes down.
pub const SCREEN_ONLY: &str = r#"static volatile uint16_t *next = (uint16_t *)0xb8000;
static void show(const char *text) { while (*text) *next++ = 0x0700 | *text++; }

void case_main(void) {
    show("press a key:");
    while (!(inb(0x64) & 1)) {}
    if (inb(0x60) == 0x1e)
        show(" that was A");
    for (;;) note();
}
"#;
