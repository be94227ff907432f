// A circular, doubly linked list. A T is a node by inheritance, and a plain list<T> is the head.
#pragma once

template <typename T> class list {
public:
    list() : prev(this), next(this) {}

    // The neighbours point at this very address, so a copy would be no part of the list.
    list(const list &) = delete;
    list &operator=(const list &) = delete;

    // For a head, whether it has nodes. For a node, whether it is in a list.
    bool linked() const { return next != this; }

    void push_back(T *item) {
        list *node = item;
        node->prev = prev;
        node->next = this;
        prev->next = node;
        prev = node;
    }

    T *pop_front() {
        list *first = next;
        next = first->next;
        next->prev = this;
        first->prev = first->next = first;
        return static_cast<T *>(first);
    }

private:
    list *prev;
    list *next;
};
