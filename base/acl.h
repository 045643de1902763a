/* Access control lists, reduced to the mode that gives nobody more than they do. Pure functions. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Whether the extended attribute is such a list: POSIX's, its default for a directory, or NFSv4's. */
bool acl_is_named(const char *name);

/* Takes from the group's and others' bits of `mode` whatever the list `name` withholds from anybody who falls
 * in that class once the list is gone. A class that could not read a directory's new files loses the
 * directory. A list that cannot be understood leaves only the owner's bits. `owner` is the file's. */
uint32_t acl_narrow_mode(uint32_t mode, uint32_t owner, const char *name, const uint8_t *list, size_t size);
