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

/* It has certainly taken it, as after truncate(2). */
void sizes_set(uint64_t ino, uint64_t size);

/* For an open with O_TRUNC, which `opened` says has been through sizes_open(). The kernel takes the size 0
 * only after the reply, and holds no lock meanwhile. So if there are other opens, their writes may have any
 * size from before or after it. */
void sizes_empty(uint64_t ino, bool opened);

/* Returns whether the file is followed. If so it stays so until sizes_close(). */
bool sizes_open(uint64_t ino);
void sizes_close(uint64_t ino);
/* One of its opens is being closed, so that open has returned, and the kernel has taken what it did. */
void sizes_flush(uint64_t ino);

/* Whether `offset` can be the end of a followed file, which has `size` bytes as far as this client knows. If
 * the append may come `in_parts`, as under O_DIRECT, an offset beyond that first waits for the earlier parts.
 */
bool sizes_may_end_at(uint64_t ino, uint64_t offset, uint64_t size, bool in_parts);

/* Call these around every write(2). `end` is 0 if it has failed. */
void sizes_begin_write(uint64_t ino);
void sizes_end_write(uint64_t ino, uint64_t end);
