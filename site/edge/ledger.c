/* In the site's directory, each page is a file named by its checksum. The file "head" has the preamble
 * "ATLE", the packed Ledger and a checksum. Nothing is synced: one that a power cut has damaged is fetched
 * again. */
#include "site/edge/ledger.h"

#include "base/error.h"
#include "base/io.h"
#include "geo/records/codec.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>

#define HEAD "head"
#define INCOMING "incoming"
#define FETCH_TIMEOUT_US (600 * (int64_t)G_USEC_PER_SEC)

static const Format FORMAT = {"ATLE", 1, "ledger"};

/* Reference-counted, and shared by the ledgers that have it. */
typedef struct {
    uint64_t checksum;
    Arena *arena;
    ProtobufCBinaryData packed;
    const Atlas__LedgerPage *items;
} Page;

static void clear_page(void *page)
{
    arena_free(((Page *)page)->arena);
}

static void unref_page(void *page)
{
    g_atomic_rc_box_release_full(page, clear_page);
}

static void clear_ledger(void *data)
{
    Ledger *ledger = data;
    g_hash_table_unref(ledger->entries);
    g_hash_table_unref(ledger->tables);
    g_ptr_array_unref(ledger->holders);
    g_ptr_array_unref(ledger->holdings);
    g_hash_table_unref(ledger->pages);
    arena_free(ledger->arena);
}

void ledger_unref(Ledger *ledger)
{
    g_atomic_rc_box_release_full(ledger, clear_ledger);
}

static Ledger *ledger_new(void)
{
    Ledger ledger = {.entries = g_hash_table_new(g_str_hash, g_str_equal),
                     .tables = g_hash_table_new(g_int64_hash, g_int64_equal),
                     .holders = g_ptr_array_new(),
                     .holdings = g_ptr_array_new(),
                     .arena = arena_new(),
                     .pages = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, unref_page)};
    return g_atomic_rc_box_dup(sizeof ledger, &ledger);
}

static bool add_page(Ledger *ledger, const void *data, size_t size, GError **error)
{
    Page *page = g_atomic_rc_box_new0(Page);
    page->checksum = ledger_checksum(data, size);
    page->arena = arena_new();
    page->packed = bytes_copy(page->arena, data, size);
    page->items = message_unpack(page->arena, &atlas__ledger_page__descriptor, data, size, error);
    g_hash_table_replace(ledger->pages, &page->checksum, page);
    return page->items;
}

static bool index_page(Ledger *ledger, const Atlas__LedgerPage *items)
{
    for (size_t i = 0; i < items->n_entries; i++) {
        Atlas__LedgerEntry *entry = items->entries[i];
        if (*bytes_text(entry->path) != '/' || (S_ISREG(entry->mode) && !entry->source))
            return false;
        g_hash_table_insert(ledger->entries, (void *)bytes_text(entry->path), entry);
    }
    for (size_t i = 0; i < items->n_tables; i++) {
        uint64_t checksum = ledger_checksum(items->tables[i].data, items->tables[i].len);
        g_hash_table_insert(ledger->tables, arena_copy(ledger->arena, &checksum, sizeof checksum),
                            &items->tables[i]);
    }
    for (size_t i = 0; i < items->n_holders; i++)
        g_ptr_array_add(ledger->holders, items->holders[i]);
    for (size_t i = 0; i < items->n_holdings; i++)
        g_ptr_array_add(ledger->holdings, items->holdings[i]);
    return true;
}

static bool complete(Ledger *ledger, const Root *root, const Ledger *known, GError **error)
{
    for (size_t i = 0; i < ledger->head->n_pages; i++) {
        Page *page = g_hash_table_lookup(ledger->pages, &ledger->head->pages[i]);
        if (!page && known && (page = g_hash_table_lookup(known->pages, &ledger->head->pages[i])))
            g_hash_table_replace(ledger->pages, &page->checksum, g_atomic_rc_box_acquire(page));
        if (!page || !index_page(ledger, page->items))
            return format_damaged(&FORMAT, "a page is missing or wrong", error);
    }
    for (size_t i = 0; i < ledger->head->n_sites; i++)
        if (g_str_equal(ledger->head->sites[i]->name, root->site))
            ledger->self = ledger->head->sites[i];
    return true;
}

Ledger *ledger_fetch(RpcChannel *manager, const Root *root, const Ledger *known, GError **error)
{
    g_autoptr(Ledger) ledger = ledger_new();
    Atlas__LedgerRequest request = MESSAGE(ledger_request, .pages = known ? known->head->pages : NULL,
                                           .n_pages = known ? known->head->n_pages : 0);
    g_autoptr(RpcStream) stream = rpc_stream_open(manager, "FetchLedger", FETCH_TIMEOUT_US);
    g_autoptr(GError) cause = NULL;
    rpc_stream_send(stream, &request, true);
    const Atlas__LedgerPiece *piece = rpc_stream_receive(stream, ledger->arena, &cause);
    ledger->head = piece ? piece->ledger : NULL;
    ledger->fetched_bytes = protobuf_c_message_get_packed_size(&request.base) +
                            (piece ? protobuf_c_message_get_packed_size(&piece->base) : 0);
    for (bool more = ledger->head; more;) {
        g_autoptr(Arena) arena = arena_new();
        piece = rpc_stream_receive(stream, arena, &cause);
        more = piece && add_page(ledger, piece->page.data, piece->page.len, &cause);
        ledger->fetched_bytes += piece ? piece->page.len : 0;
    }
    if (!cause && !ledger->head)
        format_damaged(&FORMAT, "it has no head", &cause);
    if (!cause && ledger->head && complete(ledger, root, known, &cause))
        return g_steal_pointer(&ledger);
    error_move(error, &cause);
    return NULL;
}

static char *name_of_page(uint64_t checksum)
{
    return g_strdup_printf("%016" PRIx64, checksum);
}

static bool write_file(int directory, const char *name, Span bytes, GError **error)
{
    g_auto(Fd) fd = root_open_beneath(directory, INCOMING, O_WRONLY | O_CREAT | O_TRUNC);
    if (fd >= 0 && !io_write(fd, bytes.data, bytes.size, error))
        return false;
    return (fd >= 0 && renameat(directory, INCOMING, directory, name) == 0) ||
           fail_errno(error, "write " LEDGER_DIRECTORY "/%s", name);
}

static bool write_ledger(int directory, const Ledger *ledger, GHashTable *unused, GError **error)
{
    for (size_t i = 0; i < ledger->head->n_pages; i++) {
        g_autofree char *name = name_of_page(ledger->head->pages[i]);
        if (g_hash_table_remove(unused, name))
            continue;
        const Page *page = g_hash_table_lookup(ledger->pages, &ledger->head->pages[i]);
        if (!write_file(directory, name, (Span){bytes_text(page->packed), page->packed.len}, error))
            return false;
    }
    g_autoptr(GBytes) packed = message_pack(ledger->head);
    g_autoptr(GString) head = g_string_new(NULL);
    encode_preamble(head, &FORMAT);
    string_append(head, span_of_bytes(packed));
    encode_seal(head);
    g_hash_table_remove(unused, HEAD);
    return write_file(directory, HEAD, span_of_string(head), error);
}

bool ledger_save(const Root *root, const Ledger *ledger, GError **error)
{
    g_auto(Fd) directory = root_open_directory(root, LEDGER_DIRECTORY, ledger, ledger ? error : NULL);
    g_autoptr(GPtrArray) names = directory < 0 ? NULL : io_list_directory(directory, error);
    if (!names)
        return directory < 0 && !ledger;
    g_autoptr(GHashTable) unused = g_hash_table_new(g_str_hash, g_str_equal);
    for (guint i = 0; i < names->len; i++)
        g_hash_table_add(unused, names->pdata[i]);
    bool written = !ledger || write_ledger(directory, ledger, unused, error);
    /* An older one is better gone than taken for the last. */
    if (!written)
        unlinkat(directory, HEAD, 0);
    for (guint i = 0; i < names->len; i++)
        if (g_hash_table_contains(unused, names->pdata[i]))
            unlinkat(directory, names->pdata[i], 0);
    return written;
}

static GBytes *read_file(int directory, const char *name, GError **error)
{
    g_auto(Fd) fd = root_open_beneath(directory, name, O_RDONLY);
    off_t size = fd < 0 ? -1 : lseek(fd, 0, SEEK_END);
    if (size < 0) {
        (void)fail_errno(error, "read " LEDGER_DIRECTORY "/%s", name);
        return NULL;
    }
    size = MIN(size, MESSAGE_MAX_BYTES);
    g_autofree char *bytes = g_malloc((size_t)size + 1);
    size = io_read_at(fd, bytes, (size_t)size, 0, error);
    return size < 0 ? NULL : g_bytes_new_take(g_steal_pointer(&bytes), (size_t)size);
}

Ledger *ledger_load(const Root *root, GError **error)
{
    g_auto(Fd) directory = root_open_directory(root, LEDGER_DIRECTORY, false, error);
    g_autoptr(GBytes) head = directory < 0 ? NULL : read_file(directory, HEAD, error);
    Decoder in = {.rest = head ? span_of_bytes(head) : span_of("")};
    if (!head || !decode_sealed(&in, &FORMAT, error))
        return NULL;
    g_autoptr(Ledger) ledger = ledger_new();
    ledger->head =
        message_unpack(ledger->arena, &atlas__ledger__descriptor, in.rest.data, in.rest.size, error);
    for (size_t i = 0; ledger->head && i < ledger->head->n_pages; i++) {
        g_autofree char *name = name_of_page(ledger->head->pages[i]);
        g_autoptr(GBytes) page = read_file(directory, name, error);
        if (!page || !add_page(ledger, g_bytes_get_data(page, NULL), g_bytes_get_size(page), error))
            return NULL;
    }
    return ledger->head && complete(ledger, root, NULL, error) ? g_steal_pointer(&ledger) : NULL;
}

const Atlas__LedgerSite *ledger_site(const Ledger *ledger, uint32_t id)
{
    for (size_t i = 0; i < ledger->head->n_sites; i++)
        if (ledger->head->sites[i]->id == id)
            return ledger->head->sites[i];
    return NULL;
}
