#include "mdm/views/ledger_pages.h"

#include "base/error.h"
#include "geo/records/shapes.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/policies.h"
#include "mdm/organize/organizer.h"
#include "mdm/organize/parts.h"
#include "proto/segment.h"

enum {
    COMMON_PAGES = 256,
    OWN_PAGES = 32
};

typedef struct {
    Atlas__LedgerSite *site;
    GByteArray *pages[OWN_PAGES];
} SitePages;

typedef struct {
    Manager *manager;
    Atlas__Ledger *ledger;
    Arena *arena;
    GByteArray *common[COMMON_PAGES];
    GHashTable *site_pages; /* by site */
    GHashTable *written;    /* checksums of what is to be written only once */
    uint64_t scope;
    size_t item_count;
} Writer;

static void append(GByteArray **page, const Atlas__LedgerPage *item)
{
    *page = *page ? *page : g_byte_array_new();
    guint size = (*page)->len;
    g_byte_array_set_size(*page, size + (guint)atlas__ledger_page__get_packed_size(item));
    atlas__ledger_page__pack(item, (*page)->data + size);
}

static bool is_new(Writer *writer, uint64_t key)
{
    return !g_hash_table_contains(writer->written, &key) &&
           g_hash_table_add(writer->written, arena_copy(writer->arena, &key, sizeof key));
}

static void write_once(Writer *writer, uint64_t key, const Atlas__LedgerPage *item)
{
    if (is_new(writer, key))
        append(&writer->common[key / 2 % COMMON_PAGES], item);
}

static void write_entry(Writer *writer, const char *path, const Attr *attr, Atlas__LedgerEntry *entry)
{
    Atlas__LedgerPage item = ATLAS__LEDGER_PAGE__INIT;
    entry->path = bytes_of(path);
    entry->mode = attr->mode;
    entry->uid = attr->uid;
    entry->gid = attr->gid;
    item.entries = &entry;
    item.n_entries = 1;
    writer->item_count++;
    write_once(writer, ledger_checksum(path, strlen(path)), &item);
}

static void write_directory(const Visit *visit, const Policy *inside, void *context)
{
    Writer *writer = context;
    Atlas__LedgerEntry entry = MESSAGE(ledger_entry, .ignored = policy_ignores(visit->policy, visit->name),
                                       .scope = policy_has_records(inside) ? writer->scope : 0);
    write_entry(writer, visit->path, &visit->attr, &entry);
}

/* The chunks of one file. */
typedef struct {
    Writer *writer;
    uint64_t ino;
    uint64_t object; /* the chunk under way */
    GArray *sites;   /* that have it, as uint32_t in order */
    Arena *arena;
} FileChunks;

static void write_holders(const FileChunks *chunks)
{
    Atlas__Holders *holders = MESSAGE_NEW(chunks->arena, holders);
    Atlas__LedgerPage item = ATLAS__LEDGER_PAGE__INIT;
    holders->scope = chunks->writer->scope;
    holders->sites = (uint32_t *)chunks->sites->data;
    holders->n_sites = chunks->sites->len;
    item.holders = &holders;
    item.n_holders = 1;
    ProtobufCBinaryData packed = message_bytes(chunks->arena, &item);
    write_once(chunks->writer, ledger_checksum(packed.data, packed.len), &item);
    g_array_set_size(chunks->sites, 0);
}

static void write_holding(const ChunkMatch *chunk, void *context)
{
    FileChunks *chunks = context;
    Writer *writer = chunks->writer;
    Arena *arena = chunks->arena;
    if (chunks->object && chunks->object != chunk->object)
        write_holders(chunks);
    chunks->object = chunk->object;
    writer->ledger->newest_object = MAX(writer->ledger->newest_object, chunk->object);
    SitePages *own = g_hash_table_lookup(writer->site_pages, GUINT_TO_POINTER(chunk->site));
    if (!own)
        return;
    Atlas__Holding *holding = MESSAGE_NEW(arena, holding);
    *holding = (Atlas__Holding){holding->base,   writer->scope,
                                chunk->object,   objects_path(chunk->path, chunk->object, chunk->tag, arena),
                                chunk->size,     box_to_wire(chunk->box, arena),
                                chunk->time_min, chunk->time_max};
    Atlas__LedgerPage item = MESSAGE(ledger_page, .holdings = &holding, .n_holdings = 1);
    append(&own->pages[chunks->ino % OWN_PAGES], &item);
    own->site->holdings ^= ledger_digest(holding);
    writer->item_count++;
    unsigned at = 0;
    while (at < chunks->sites->len && g_array_index(chunks->sites, uint32_t, at) < chunk->site)
        at++;
    g_array_insert_val(chunks->sites, at, chunk->site);
}

static void write_chunks(Store *store, Writer *writer, uint64_t ino, Arena *arena)
{
    g_autoptr(GArray) sites = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    FileChunks chunks = {.writer = writer, .ino = ino, .sites = sites, .arena = arena};
    chunks_list(store, ino, write_holding, &chunks);
    if (chunks.object)
        write_holders(&chunks);
}

static void describe_rows(Store *store, Writer *writer, uint64_t ino, ProtobufCBinaryData table,
                          Atlas__LedgerEntry *entry, Arena *arena)
{
    Atlas__LedgerPage item = MESSAGE(ledger_page, .tables = &table, .n_tables = 1);
    entry->table = ledger_checksum(table.data, table.len);
    write_once(writer, entry->table, &item);
    chunks_add_ledger_segments(store, ino, entry, arena);
}

static void locate(Store *store, const Writer *writer, const Attr *attr, Atlas__LedgerEntry *entry,
                   Arena *arena)
{
    ObjectInfo object = {0};
    objects_load(store, attr->location.object, &object, arena);
    if ((object.bounded || object.pack) &&
        !parts_find(writer->manager, store, attr->ino, entry->source, arena, NULL))
        return;
    for (size_t i = 0; i < object.live_count; i++) {
        Atlas__LedgerCopy *copy = MESSAGE_NEW(arena, ledger_copy);
        copy->site = object.live[i].site;
        copy->path = object.live[i].path;
        MESSAGE_APPEND(arena, entry, copies, copy);
    }
}

static bool write_file(Store *store, const Visit *visit, void *context, GError **error)
{
    Writer *writer = context;
    g_autoptr(Arena) arena = arena_new();
    /* A view of records takes every file below it for a table, whatever that one's own layout. */
    OrganizeTask task = {visit->attr.ino, visit->name, .hints = chunks_hints(visit->policy, arena)};
    Organization known = organizer_look_up(store, &task, arena);
    Atlas__LedgerEntry *entry = MESSAGE_NEW(arena, ledger_entry);
    entry->ignored = policy_ignores(visit->policy, visit->name);
    entry->code = known.code;
    entry->problem = known.code ? (char *)known.message : entry->problem;
    entry->source = MESSAGE_NEW(arena, table_source);
    entry->source->size = visit->attr.size;
    entry->source->hints = task.hints;
    locate(store, writer, &visit->attr, entry, arena);
    if (known.current && !known.code)
        describe_rows(store, writer, visit->attr.ino, known.table, entry, arena);
    write_entry(writer, visit->path, &visit->attr, entry);
    if (writer->scope && known.chunk_count && !visit->repeated)
        write_chunks(store, writer, visit->attr.ino, arena);
    return writer->item_count <= LEDGER_MAX_ITEMS || fail_code(error, E2BIG);
}

static bool write_tree(Store *store, Writer *writer, const Attr *dir, const char *path, uint64_t scope,
                       GError **error)
{
    Walk walk = {
        .visit = write_file, .context = writer, .arena = writer->arena, .meet_directory = write_directory};
    writer->scope = scope;
    return walk_from(store, &walk, dir, dir->parent, path, error);
}

/* The directories from the root down to `dir`. Empty if one above it has a layout. */
static GArray *lineage_of(Store *store, Attr dir, Arena *arena)
{
    GArray *lineage = g_array_new(FALSE, FALSE, sizeof(Attr));
    for (g_array_append_val(lineage, dir); dir.ino != ROOT_INO; g_array_prepend_val(lineage, dir)) {
        Policy above = policies_load(store, dir.parent, arena);
        if (!dir.nlink || policy_has_records(&above) || !inode_load(store, dir.parent, &dir, NULL))
            return g_array_set_size(lineage, 0);
    }
    return lineage;
}

/* Those above it are there for their rights, and for their shapes. */
static bool write_scope(Store *store, Writer *writer, const Attr *top, GError **error)
{
    g_autoptr(GArray) lineage = lineage_of(store, *top, writer->arena);
    const char *path = "/";
    for (guint i = 1; i < lineage->len; i++) {
        const Attr *above = &g_array_index(lineage, Attr, i - 1);
        g_autofree char *shapes_path = g_build_filename(path, SHAPES_DIRECTORY, NULL);
        Attr shapes = {0};
        write_entry(writer, path, above, MESSAGE_NEW(writer->arena, ledger_entry));
        if (inode_load_directory(store, entry_find(store, above->ino, bytes_of(SHAPES_DIRECTORY)), &shapes,
                                 NULL) &&
            !write_tree(store, writer, &shapes, shapes_path, 0, error))
            return false;
        path = arena_take(writer->arena, inode_path(store, g_array_index(lineage, Attr, i).ino));
    }
    return !lineage->len || write_tree(store, writer, top, path, top->ino, error);
}

static bool write_all(Store *store, void *context, GError **error)
{
    Writer *writer = context;
    g_autoptr(GArray) tops = walk_list_layout_roots(store, "records", "records");
    for (unsigned i = 0; i < tops->len; i++) {
        Attr top = {0};
        if (inode_load(store, g_array_index(tops, uint64_t, i), &top, NULL) &&
            !write_scope(store, writer, &top, error))
            return false;
    }
    return true;
}

static GPtrArray *finish_pages(GByteArray **pages, size_t count, bool keep)
{
    GPtrArray *finished = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    for (size_t i = 0; i < count; i++)
        if (pages[i])
            g_ptr_array_add(finished, g_byte_array_free_to_bytes(pages[i]));
    if (!keep)
        g_ptr_array_set_size(finished, 0);
    return finished;
}

bool ledger_pages_write(Manager *manager, Atlas__Ledger *ledger, LedgerPages *pages, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GHashTable) site_pages = g_hash_table_new(NULL, NULL);
    g_autoptr(GHashTable) written = g_hash_table_new(g_int64_hash, g_int64_equal);
    Writer writer = {manager, ledger, arena, .site_pages = site_pages, .written = written};
    SitePages *all = arena_alloc(arena, ledger->n_sites * sizeof(SitePages));
    for (size_t i = 0; i < ledger->n_sites; i++) {
        all[i].site = ledger->sites[i];
        g_hash_table_insert(site_pages, GUINT_TO_POINTER(all[i].site->id), &all[i]);
    }
    g_autoptr(GError) cause = NULL;
    bool whole = catalog_read(manager->catalog, write_all, &writer, &cause);
    *pages = (LedgerPages){finish_pages(writer.common, COMMON_PAGES, whole),
                           g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)g_ptr_array_unref)};
    for (size_t i = 0; i < ledger->n_sites; i++)
        g_hash_table_insert(pages->own, GUINT_TO_POINTER(all[i].site->id),
                            finish_pages(all[i].pages, OWN_PAGES, whole));
    if (writer.item_count > LEDGER_MAX_ITEMS)
        ledger->problem = (char *)"the directories with a layout have more than " G_STRINGIFY(
            LEDGER_MAX_ITEMS) " files and replicas of chunks";
    return whole || *ledger->problem || error_move(error, &cause);
}

void ledger_pages_clear(LedgerPages *pages)
{
    g_clear_pointer(&pages->common, g_ptr_array_unref);
    g_clear_pointer(&pages->own, g_hash_table_unref);
}
