/* What the kernel may take each file's size to be. Thread-safe.
 *
 * The kernel sends an append with the offset where it believes the file ends, which another client may have
 * made wrong, so the offset is ignored. But pwritev2(RWF_NOAPPEND) looks exactly the same, and the parts of a
 * large asynchronous append arrive in any order. Both show as an offset that cannot be the kernel's size.
 *
 * Only a fixed number of files is followed. For any other, every offset may be the size. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* The kernel is being told this size, which it may or may not take. */
void sizes_tell(uint64_t ino, uint64_t size);

/* It has certainly taken it, as after a truncation. */
void sizes_set(uint64_t ino, uint64_t size);

/* Returns whether the file is followed. If so it stays so until sizes_close(). */
bool sizes_open(uint64_t ino);
void sizes_close(uint64_t ino);

/* Whether `offset` can be the end of a followed file, which has `size` bytes as far as this client knows. For
 * an offset beyond that, it first waits for the earlier parts of the same append. */
bool sizes_may_end_at(uint64_t ino, uint64_t offset, uint64_t size);

/* Call these around every write(2). `end` is 0 if it has failed. */
void sizes_begin_write(uint64_t ino);
void sizes_end_write(uint64_t ino, uint64_t end);
