#include "base/paths.h"

#include "base/text.h"

#include <glib.h>
#include <inttypes.h>

#define PACK_TAG_BIT ((uint32_t)1 << 31)

/* Consecutive numbers share a directory, which therefore holds a bounded number of files. */
enum {
    DIRECTORY_BITS = 12
};

ObjectPath object_path(uint64_t object, uint32_t tag)
{
    ObjectPath path;
    g_snprintf(path.text, sizeof(path.text), OBJECTS_DIRECTORY "/%03" PRIx64 "/%" PRIx64 "-%08" PRIx32 "%s",
               object >> DIRECTORY_BITS, object, tag, replica_tag_is_pack(tag) ? PACK_SUFFIX : "");
    return path;
}

ObjectPath chunk_directory_path(uint64_t run, uint32_t tag)
{
    ObjectPath path;
    g_snprintf(path.text, sizeof(path.text), CHUNKS_DIRECTORY "/%" PRIx64 "-%08" PRIx32, run, tag);
    return path;
}

uint32_t replica_new_tag(void)
{
    uint32_t tag = 0;
    while (!tag)
        tag = g_random_int() & ~PACK_TAG_BIT;
    return tag;
}

uint32_t replica_new_pack_tag(void)
{
    return replica_new_tag() | PACK_TAG_BIT;
}

bool replica_tag_is_pack(uint32_t tag)
{
    return tag & PACK_TAG_BIT;
}

/* Reads NUMBER-TAG, in hexadecimal, and returns what follows. */
static const char *parse_numbers(const char *text, uint64_t *number, uint32_t *tag)
{
    char *end = NULL;
    *number = g_ascii_strtoull(text, &end, 16);
    *tag = *end == '-' ? (uint32_t)g_ascii_strtoull(end + 1, &end, 16) : 0;
    return end;
}

bool object_path_parse(const char *path, uint64_t *object, uint32_t *tag)
{
    const char *slash = strrchr(path, '/');
    parse_numbers(slash ? slash + 1 : "", object, tag);
    return g_str_equal(path, object_path(*object, *tag).text);
}

bool chunk_path_parse(const char *path, uint64_t *run, uint32_t *tag)
{
    if (!g_str_has_prefix(path, CHUNKS_DIRECTORY "/"))
        return false;
    const char *rest = parse_numbers(path + sizeof(CHUNKS_DIRECTORY), run, tag);
    return text_path_is_within(path, chunk_directory_path(*run, *tag).text) && *rest && rest[1] &&
           !rest[1 + strspn(rest + 1, G_CSET_DIGITS)];
}

bool path_is_reserved(const char *path)
{
    return text_path_is_within(path, OBJECTS_DIRECTORY) || text_path_is_within(path, BACKUPS_DIRECTORY) ||
           text_path_is_within(path, QUARANTINE_DIRECTORY) || text_path_is_within(path, LEDGER_DIRECTORY) ||
           text_path_is_within(path, AGENT_DIRECTORY) || text_path_is_within(path, ROOT_MARKER);
}

bool path_is_clean(const char *path)
{
    for (;; path++) {
        size_t length = strcspn(path, "/");
        if (length <= 2 && strspn(path, ".") >= length)
            return false;
        path += length;
        if (!*path)
            return true;
    }
}
