// Parses the command line in place.
#include "options.h"

// What follows `prefix` in `text`, or null if the text starts otherwise.
static const char *after(const char *text, const char *prefix) {
    for (; *prefix; text++, prefix++)
        if (*text != *prefix)
            return nullptr;
    return text;
}

const char *find_option(const char *line, const char *name) {
    for (const char *word = line; *word; word++) {
        const char *rest = word == line || word[-1] == ' ' ? after(word, name) : nullptr;
        if (rest && *rest == '=')
            return rest + 1;
    }
    return nullptr;
}

bool word_is(const char *word, const char *expected) {
    const char *rest = after(word, expected);
    return rest && (!*rest || *rest == ' ');
}

unsigned number_option(const char *line, const char *name, unsigned otherwise) {
    const char *digit = find_option(line, name);
    if (!digit)
        return otherwise;
    unsigned number = 0;
    for (; *digit >= '0' && *digit <= '9'; digit++)
        number = 10 * number + (*digit - '0');
    return number;
}
