/* Where objects lie below a site's root. This is a stored format: see docs/formats.md. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define OBJECTS_DIRECTORY "atlasfs-objects"
#define CHUNKS_DIRECTORY OBJECTS_DIRECTORY "/chunks"
#define PARTIAL_DIRECTORY OBJECTS_DIRECTORY "/partial"
#define AGENT_DIRECTORY "atlasfs-agent"
#define BACKUPS_DIRECTORY "atlasfs-backups"
#define LEDGER_DIRECTORY "atlasfs-ledger"
#define QUARANTINE_DIRECTORY "atlasfs-quarantine"
#define LEFTOVERS_DIRECTORY QUARANTINE_DIRECTORY "/leftovers"
#define ROOT_MARKER ".atlasfs-site"
#define BACKUP_PREFIX "catalog-"
#define BACKUP_SUFFIX ".zst"
#define PACK_SUFFIX ".pack"

typedef struct {
    char text[80];
} ObjectPath;

/* The usual path of a replica. */
ObjectPath object_path(uint64_t object, uint32_t tag);

/* The directory for the chunks that one run of the organiser writes. */
ObjectPath chunk_directory_path(uint64_t run, uint32_t tag);

/* A tag for a new replica. Never 0. That of a pack has its top bit set, which gives the path its ending: so a
 * pack can be told from a user's file without the catalog, whatever that file holds. */
uint32_t replica_new_tag(void);
uint32_t replica_new_pack_tag(void);
bool replica_tag_is_pack(uint32_t tag);

/* Whether `path` is what object_path() gives, and for which replica. */
bool object_path_parse(const char *path, uint64_t *object, uint32_t *tag);

/* Whether it is that of a chunk, and in the directory of which run. */
bool chunk_path_parse(const char *path, uint64_t *run, uint32_t *tag);

/* Whether it is at or below one of the names above. Any other is a user's, and may be adopted. */
bool path_is_reserved(const char *path);

/* Whether it is relative, and has no empty name, "." or "..". */
bool path_is_clean(const char *path);
