// The kernel's command line: words of the form NAME=VALUE.
#pragma once

// The text after `name=`, up to the next space, or null.
const char *find_option(const char *line, const char *name);

bool word_is(const char *word, const char *expected);

unsigned number_option(const char *line, const char *name, unsigned otherwise);
